"""The probability that a network's terminals are disconnected."""
