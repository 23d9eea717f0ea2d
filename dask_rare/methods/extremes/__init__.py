"""Extreme quantiles and the last particle."""

from dask_rare.methods.extremes.last_particle import LastParticle

__all__ = ["LastParticle"]
