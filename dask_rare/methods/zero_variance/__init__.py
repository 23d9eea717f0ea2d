"""Importance sampling that imitates the zero-variance law, from a rough guess of the value."""

from dask_rare.methods.zero_variance.method import ZeroVariance

__all__ = ["ZeroVariance"]
