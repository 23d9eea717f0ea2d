"""Rare events of Markov processes."""

from dask_rare.methods.processes.interacting import InteractingParticles
from dask_rare.methods.processes.splitting import PathSplitting

__all__ = ["InteractingParticles", "PathSplitting"]
