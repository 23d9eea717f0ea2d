"""The mathematics of each method, as block functions and a short step."""
