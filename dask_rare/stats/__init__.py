"""Estimators as plain NumPy. Nothing here knows of a run."""
