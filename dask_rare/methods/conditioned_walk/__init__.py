"""Rare values of the mean of many independent terms."""

from dask_rare.methods.conditioned_walk.method import ConditionedWalk

__all__ = ["ConditionedWalk"]
