"""Importance sampling of Markov chains, close to the change of measure with zero variance."""

from dask_rare.methods.zero_variance.chains.method import ChainSampler

__all__ = ["ChainSampler"]
