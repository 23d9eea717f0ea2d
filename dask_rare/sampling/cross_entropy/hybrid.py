"""The default family: normal laws, except that coarse discrete inputs are twisted.

A normal law can only make a value likelier by favouring one end of its cell in standard space. With
dozens of Bernoulli inputs that alone makes the weights degenerate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.inputs import Inputs, Marginal
from dask_rare.models.inputs.independent import Independent
from dask_rare.sampling.cross_entropy.mixtures import ComponentFamily
from dask_rare.sampling.cross_entropy.normals import Normals
from dask_rare.sampling.cross_entropy.twists import Twists
from dask_rare.stats.tilting import CellTilts, tilts_of

_COARSE_MASS = 0.1


def default_family(inputs: Inputs) -> ComponentFamily:
    marginals = inputs.marginals or ()
    coarse = np.array([_is_coarse(marginal) for marginal in marginals])
    if not coarse.any():
        return Normals()
    twists = Twists(Independent([marginals[i] for i in np.flatnonzero(coarse)]), strict=False)
    return twists if coarse.all() else Product(((Normals(), ~coarse), (twists, coarse)))


def _is_coarse(marginal: Marginal) -> bool:
    if not marginal.discrete or not isinstance(tilts := tilts_of(marginal), CellTilts):
        return False
    return not any(tilts.heavy) and tilts.log_masses.max() > math.log(_COARSE_MASS)


@dataclass(frozen=True)
class Product(ComponentFamily):
    """Independent families, each with a mask of its columns. A part has one entry for each."""

    factors: tuple[tuple[ComponentFamily, Array], ...]

    def fit(self, points: Floats, weights: Floats, before: Sequence[Any], arrived: bool) -> Any:
        return tuple(
            family.fit(
                points[:, mask], weights, [component[index] for component in before], arrived
            )
            for index, (family, mask) in enumerate(self.factors)
        )

    def draw(self, component: Any, n: int, rng: np.random.Generator) -> Floats:
        points = np.empty((n, len(self.factors[0][1])))
        for (family, mask), factor in zip(self.factors, component, strict=True):
            points[:, mask] = rng.permutation(family.draw(factor, n, rng))
        return points

    def log_ratios(self, components: Sequence[Any], points: Floats) -> list[Floats]:
        ratios = [
            family.log_ratios([component[index] for component in components], points[:, mask])
            for index, (family, mask) in enumerate(self.factors)
        ]
        return list(np.sum(ratios, axis=0))

    def details(self, component: Any) -> dict[str, Any]:
        return {}
