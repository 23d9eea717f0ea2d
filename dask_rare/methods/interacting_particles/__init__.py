"""Interacting particle systems, for an event at the horizon."""

from dask_rare.methods.interacting_particles.method import InteractingParticles

__all__ = ["InteractingParticles"]
