"""The default family: normal laws, except that coarse discrete inputs are twisted.

A normal law can only make a value likelier by favouring one end of its cell in standard space. With
dozens of Bernoulli inputs that alone makes the weights degenerate.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.inputs import Inputs, Marginal
from dask_rare.models.inputs.independent import Independent
from dask_rare.sampling.cross_entropy import tuning
from dask_rare.sampling.cross_entropy.mixtures import Normals
from dask_rare.sampling.cross_entropy.twists import Twists
from dask_rare.stats.geometry import squared_norms
from dask_rare.stats.tilting import CellTilts, tilts_of


def default_family(inputs: Inputs) -> Normals:
    marginals = inputs.marginals or ()
    coarse = np.array([_is_coarse(marginal) for marginal in marginals])
    if not coarse.any():
        return Normals()
    twists = Twists(Independent([marginals[i] for i in np.flatnonzero(coarse)]), strict=False)
    return twists if coarse.all() else Product(((Normals(), ~coarse), (twists, coarse)))


def _is_coarse(marginal: Marginal) -> bool:
    if not marginal.discrete or not isinstance(tilts := tilts_of(marginal), CellTilts):
        return False
    return not any(tilts.heavy) and tilts.log_masses.max() > math.log(tuning.COARSE_MASS)


@dataclass(frozen=True)
class Product(Normals):
    """Independent families, each with a mask of its columns. A component has an entry for each."""

    factors: tuple[tuple[Normals, Array], ...]

    def fit(self, points: Floats, weights: Floats, at_target: bool) -> Any:
        return tuple(one.fit(points[:, mask], weights, at_target) for one, mask in self.factors)

    def law(self, component: Any) -> "_Independent":
        pairs = zip(self.factors, component, strict=True)
        laws = tuple((family.law(one), mask) for (family, mask), one in pairs)
        return _Independent(laws, len(laws[0][1]))

    def details(self, component: Any) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class _Independent:
    laws: tuple[tuple[Any, Array], ...]
    dim: int

    def draw_defended(self, n: int, rng: np.random.Generator) -> Floats:
        points = np.empty((n, self.dim))
        for law, mask in self.laws:
            points[:, mask] = rng.permutation(law.draw_defended(n, rng))
        return points

    def log_ratio(self, points: Floats, norms: Floats) -> Floats:
        columns = ((law, points[:, mask]) for law, mask in self.laws)
        return np.sum([law.log_ratio(x, squared_norms(x)) for law, x in columns], axis=0)
