"""Importance sampling with a given or a fitted proposal."""

from dask_rare.engine.method import Method
from dask_rare.methods.importance.family import Family
from dask_rare.methods.importance.fitted import CrossEntropy, VarianceMinimization
from dask_rare.methods.importance.given import ImportanceSampling
from dask_rare.methods.importance.twisting import Twisting
from dask_rare.methods.monte_carlo import MonteCarlo
from dask_rare.models.events import Static
from dask_rare.models.subject import Question

__all__ = ["CrossEntropy", "Family", "ImportanceSampling", "Twisting", "VarianceMinimization"]


def automatic(question: Question) -> Method | None:
    """What `Auto` runs for an expectation. It falls back on plain draws where they do as well."""
    subject = question.subject
    is_standard = isinstance(subject, Static) and subject.inputs.standard
    return VarianceMinimization() if is_standard else MonteCarlo()
