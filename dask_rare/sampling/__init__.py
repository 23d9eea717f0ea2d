"""What several methods share and needs a run."""
