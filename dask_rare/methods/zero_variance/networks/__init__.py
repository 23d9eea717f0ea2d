"""The probability that a network falls apart."""

from dask_rare.methods.zero_variance.networks.method import NetworkSampler

__all__ = ["NetworkSampler"]
