"""The automatic method for events of static models."""
