"""Weighted ensembles of a process: several routes kept alive, and draws with stretched tails."""
