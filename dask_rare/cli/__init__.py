"""The command line: ``dask-rare``, also mounted as ``dask rare``."""

from dask_rare.cli.commands import main

__all__ = ["main"]
