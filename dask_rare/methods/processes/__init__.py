"""Rare events of Markov processes."""

from dask_rare.engine.method import Method
from dask_rare.models.subject import Question

__all__: list[str] = []


def automatic(question: Question) -> Method | None:
    """What `Auto` runs for an event of a process."""
    return None
