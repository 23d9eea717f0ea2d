"""The result, and what it holds: estimates and intervals, the tail curve, samples and paths."""
