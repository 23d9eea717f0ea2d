"""What is random: inputs, models, processes and events. NumPy and SciPy only."""
