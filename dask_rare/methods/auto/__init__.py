"""The default method."""

from dask_rare.methods.auto.method import Auto

__all__ = ["Auto"]
