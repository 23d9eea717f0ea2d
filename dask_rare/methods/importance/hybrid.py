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
from dask_rare.methods.importance.gaussian import Normals
from dask_rare.methods.importance.mixtures import Members
from dask_rare.methods.importance.tilts import CellTilts, tilts_of
from dask_rare.methods.importance.twisting import Twists
from dask_rare.models.inputs import Inputs, Marginal
from dask_rare.models.inputs.independent import Independent

_COARSE_MASS = 0.1


def default_members(inputs: Inputs) -> Members:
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
class Product(Members):
    """Independent families, each with a mask of its columns. A part has one entry for each."""

    factors: tuple[tuple[Members, Array], ...]

    def fit(self, points: Floats, weights: Floats, before: Sequence[Any], arrived: bool) -> Any:
        return tuple(
            members.fit(points[:, mask], weights, [part[index] for part in before], arrived)
            for index, (members, mask) in enumerate(self.factors)
        )

    def draw(self, part: Any, n: int, rng: np.random.Generator) -> Floats:
        points = np.empty((n, len(self.factors[0][1])))
        for (members, mask), factor in zip(self.factors, part, strict=True):
            points[:, mask] = rng.permutation(members.draw(factor, n, rng))
        return points

    def log_ratios(self, parts: Sequence[Any], points: Floats) -> list[Floats]:
        ratios = [
            members.log_ratios([part[index] for part in parts], points[:, mask])
            for index, (members, mask) in enumerate(self.factors)
        ]
        return list(np.sum(ratios, axis=0))

    def details(self, part: Any) -> dict[str, Any]:
        return {}
