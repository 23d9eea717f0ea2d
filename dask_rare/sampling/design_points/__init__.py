"""The search for a design point: the likeliest point of one failure mode."""
