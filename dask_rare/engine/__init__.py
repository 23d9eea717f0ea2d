"""The only place that builds Dask graphs: populations, reductions and the run loop."""
