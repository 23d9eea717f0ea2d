"""Directional sampling and stratification."""

__all__: list[str] = []
