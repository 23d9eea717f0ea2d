"""Laws to draw from in standard normal space, and their fitting."""
