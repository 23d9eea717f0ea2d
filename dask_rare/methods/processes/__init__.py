"""Rare events of Markov processes."""

from dask_rare.engine.method import Method
from dask_rare.methods.processes.interacting import InteractingParticles
from dask_rare.methods.processes.splitting import PathSplitting
from dask_rare.models.process import Process
from dask_rare.models.subject import Question

__all__ = ["InteractingParticles", "PathSplitting", "Process"]

_AUTO_PATHS = 20


def automatic(question: Question) -> Method | None:
    """What `Auto` runs for an event of a process. Both are plain Monte Carlo on a common event."""
    for method in (PathSplitting, InteractingParticles):
        if method.fits(question):
            return method(n=None, paths=_AUTO_PATHS)
    return None
