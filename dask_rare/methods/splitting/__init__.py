"""Multilevel splitting of static models, also known as subset simulation."""

from dask_rare.methods.splitting.method import Splitting

__all__ = ["Splitting"]
