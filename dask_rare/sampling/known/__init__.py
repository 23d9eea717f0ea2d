"""Calls made before a run, read from a log or a table as points and outputs."""

from dask_rare.sampling.known.calls import Known, read_known

__all__ = ["Known", "read_known"]
