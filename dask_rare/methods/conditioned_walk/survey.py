"""Evaluate a term along the standard normal line, more closely where it changes abruptly."""

from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.errors import ModelError
from dask_rare.models import usercode
from dask_rare.models.inputs.base import unheard
from dask_rare.models.mean import SampleMean

# Uneven, so that a term which is evenly spaced here is so everywhere.
_EDGES = 8 * np.sinh(np.arange(-4580, 4581) / 2048)
_FINEST = 2.0**-44
_MOST_CELLS = 40_000


@dataclass(frozen=True)
class Survey:
    """The ``terms`` at rising normal ``points``, which are edges and middles of cells by turns."""

    model: SampleMean
    points: Floats
    terms: Floats

    @classmethod
    def of(cls, model: SampleMean) -> "Survey":
        """With cells that close in on the jumps, kinks and poles that the first ones show."""
        low, high = model.law.quantiles.reach
        edges = _EDGES[(low <= _EDGES) & (high >= _EDGES)]
        points = np.sort(np.r_[edges, (edges[1:] + edges[:-1]) / 2])
        survey = cls(model, points, terms_at(model, physical(model, points)))
        while finer := survey.halved(survey._bent(), share=0.25):
            survey = finer
        return survey

    @property
    def is_finest(self) -> Array:
        """Which cells cannot be halved again."""
        return np.diff(self.points[::2]) <= _FINEST

    def halved(self, cells: Array, share: float = 1.0) -> "Survey | None":
        """With the first of these cells halved, using this share of the room. None if none is."""
        room = int(share * (_MOST_CELLS - len(self.points) // 2))
        cells = cells[~self.is_finest[cells]][:room]
        if not len(cells):
            return None
        places = np.r_[2 * cells + 1, 2 * cells + 2]
        added = (self.points[places - 1] + self.points[places]) / 2
        terms = np.insert(self.terms, places, terms_at(self.model, physical(self.model, added)))
        return Survey(self.model, np.insert(self.points, places, added), terms)

    def _bent(self) -> Array:
        """The cells on which the term is far from straight, those nearest the median first."""
        left, middle, right = self.terms[:-1:2], self.terms[1::2], self.terms[2::2]
        with np.errstate(all="ignore"):
            bend = np.abs(left + right - 2 * middle)
            is_bent = bend > np.maximum(0.2 * np.abs(right - left), 1e-9 * np.abs(middle))
        cells = np.flatnonzero(is_bent | (np.isfinite([left, middle, right]).sum(axis=0) % 3 > 0))
        return cells[np.argsort(np.abs(self.points[2 * cells + 1]), kind="stable")]


def physical(model: SampleMean, points: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return model.law.from_normal(points, unheard)


def terms_at(model: SampleMean, x: Floats) -> Floats:
    """The terms at values of the law, many of them too far out for any plain draw."""
    try:
        with np.errstate(all="ignore"):
            return model.values(x.copy()).copy()
    except ModelError:
        raise
    except Exception as error:
        context = f"It must take an array of any values of the law, here {x.min()} to {x.max()}."
        raise usercode.raised("The transform", error, context) from error
