"""The last particle algorithm."""

from dask_rare.methods.last_particle.method import LastParticle

__all__ = ["LastParticle"]
