"""The failure modes and the sensitivities of a finished run, at no further calls."""
