"""Directional sampling, with or without strata."""
