"""Markov chains with listed transitions."""
