"""The automatic method for events of static models."""

from dask_rare.engine.method import Method
from dask_rare.methods.mixture.method import AdaptiveMixture
from dask_rare.models.subject import Question


def automatic(question: Question) -> Method | None:
    """What `Auto` runs for the probability of a static event."""
    return AdaptiveMixture()
