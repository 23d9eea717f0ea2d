"""The default method, and `Surrogate`, which hands over to it."""

from dask_rare.methods.auto.method import Auto
from dask_rare.methods.auto.surrogate import Surrogate

__all__ = ["Auto", "Surrogate"]
