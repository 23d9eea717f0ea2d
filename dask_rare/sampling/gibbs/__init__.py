"""Gibbs sampling from a user's full conditional laws."""
