"""Importance sampling proposals in standard normal space, and their fitting."""
