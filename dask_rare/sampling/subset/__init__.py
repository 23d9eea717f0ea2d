"""Subset simulation (Au and Beck, 2001), a level at a time."""
