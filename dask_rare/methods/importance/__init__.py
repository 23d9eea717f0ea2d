"""Importance sampling with a given or a fitted proposal."""

from dask_rare.methods.importance.family import Family
from dask_rare.methods.importance.fitted import CrossEntropy, VarianceMinimization
from dask_rare.methods.importance.given import ImportanceSampling
from dask_rare.methods.importance.twisting import Twisting

__all__ = ["CrossEntropy", "Family", "ImportanceSampling", "Twisting", "VarianceMinimization"]
