"""Methods that work from a user's full conditional laws."""

from dask_rare.methods.markov_chain_is.chib import Chib
from dask_rare.methods.markov_chain_is.method import MarkovChainIS

__all__ = ["Chib", "MarkovChainIS"]
