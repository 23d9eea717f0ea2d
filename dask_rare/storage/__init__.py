"""The only place that imports zarr: the layout of a checkpoint, and its safe writing."""
