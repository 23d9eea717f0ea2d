"""Learn a cheap model of the score, find the event on it, and correct it with real calls."""
