"""Tiny probabilities on Dask."""
