"""Extreme quantiles and the last particle."""

from dask_rare.engine.method import Method
from dask_rare.methods.extremes.last_particle import LastParticle
from dask_rare.methods.extremes.search import QuantileSearch
from dask_rare.models.subject import Question

__all__ = ["LastParticle"]


def automatic(question: Question) -> Method | None:
    """What `Auto` runs for a quantile."""
    return QuantileSearch() if QuantileSearch.fits(question) else None
