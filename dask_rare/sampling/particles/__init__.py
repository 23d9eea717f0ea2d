"""Particle systems for the rare events of Markov processes."""
