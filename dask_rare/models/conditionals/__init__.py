"""The laws behind `dask_rare.truncated`."""
