"""The first- and second-order reliability methods."""

from dask_rare.methods.form.method import FORM, SORM

__all__ = ["FORM", "SORM"]
