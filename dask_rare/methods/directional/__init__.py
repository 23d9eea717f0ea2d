"""Directional sampling and stratification."""

from dask_rare.methods.directional.method import Directional
from dask_rare.methods.directional.stratified import DirectionalStratification

__all__ = ["Directional", "DirectionalStratification"]
