"""Markov chain importance sampling."""

from dask_rare.methods.markov_chain_is.method import MarkovChainIS

__all__ = ["MarkovChainIS"]
