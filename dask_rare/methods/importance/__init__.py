"""Importance sampling with a given or a fitted proposal."""

from dask_rare.engine.method import Method
from dask_rare.methods.monte_carlo import MonteCarlo
from dask_rare.models.subject import Question

__all__: list[str] = []


def automatic(question: Question) -> Method | None:
    """What `Auto` runs for an expectation."""
    return MonteCarlo()
