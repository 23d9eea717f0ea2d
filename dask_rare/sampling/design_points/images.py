"""Find modes by symmetry: a maximum over years or time steps has many, each an image of one.

A design point is shifted or swapped among inputs of one law. A call on each image
shows whether it is in the event, where a search would cost one for every input.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.models.inputs import Inputs
from dask_rare.models.inputs.base import unheard
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.proposals.refining import Mode
from dask_rare.proposals.tuning import MOST_MODES
from dask_rare.sampling.design_points import tuning
from dask_rare.sampling.design_points.lockstep import Asking
from dask_rare.stats.geometry import unit_rows

_STRIDES = np.array([0.8, 0.88, 0.94, 1.001, 1.04, 1.1, 1.2])  # beyond, the share is negligible


def of(
    inputs: Inputs, point: Floats, mode: Mode, known: Floats, limit: float, rng: np.random.Generator
) -> Asking[list[tuple[Floats, Mode]]]:
    """The design points and modes among the images of this one, other than those ``known``."""
    found: list[tuple[Floats, Mode]] = []
    for orders in _permutations(inputs, point):
        orders = _distinct(orders, point, [*known, *(x for x, _ in found)])
        trials = rng.permutation(len(orders))[: tuning.IMAGE_TRIALS]
        far = (_STRIDES[-1] * point[orders]).clip(-limit, limit)
        if not len(orders) or np.count_nonzero((yield far[trials]) >= 0) <= len(trials) / 4:
            continue
        orders = orders[(yield far) >= 0]
        low, high = np.zeros(len(orders), int), np.full(len(orders), len(_STRIDES) - 1)
        while len(rows := np.flatnonzero(low < high)):  # bisect each ray
            middle = (low + high)[rows] // 2
            images = _STRIDES[middle, None] * point[orders[rows]]
            inside = (yield images.clip(-limit, limit)) >= 0
            high[rows[inside]], low[rows[~inside]] = middle[inside], middle[~inside] + 1
        strides = np.where(high > 0, (_STRIDES[high] + _STRIDES[high - 1]) / 2, _STRIDES[0])
        found += [_moved(point, mode, *pair) for pair in zip(orders, strides, strict=True)]
    return found


def _permutations(inputs: Inputs, point: Floats) -> list[Array]:
    """Rows of indices: swaps of the leading input with those of its law, and shifts among those."""
    lead, places = int(np.abs(point).argmax()), np.arange(len(point))
    columns = np.asarray(inputs.coordinate_columns)
    values = inputs.to_physical(np.outer([-1.0, 2.0], np.ones(len(point))), unheard)[:, columns]
    group = np.flatnonzero((values == values[:, [lead]]).all(axis=0))
    swaps, shifts = np.tile(places, (2, len(group), 1))
    swaps[np.arange(len(group)), group], swaps[:, lead] = lead, group
    shifts[:, group] = group[(np.arange(len(group))[:, None] + np.arange(len(group))) % len(group)]
    return [swaps, shifts] if abs(point[lead]) > np.linalg.norm(point) / 2 else [shifts]


def _distinct(orders: Array, point: Floats, others: list[Floats]) -> Array:
    """Those whose images are no two alike; fewer still, if there would be too many modes."""
    known = unit_rows(np.array([point, *others]))
    images = unit_rows(point[orders])
    cosines, bound = images @ images.T, tuning.SAME_FACE
    while True:
        free, kept = (images @ known.T).max(axis=1) < bound, []
        while free.any():
            kept.append(first := free.argmax())
            free &= cosines[first] < bound
        if len(kept) < MOST_MODES or bound < 0.5:
            return orders[kept[:MOST_MODES]]
        bound -= 0.02


def _moved(point: Floats, mode: Mode, order: Array, stride: float) -> tuple[Floats, Mode]:
    one, beta = mode.component, np.linalg.norm(point)
    assert isinstance(one, Gaussian)
    # The stride is known only roughly, so the component is no narrower than half a deviation.
    moved = Gaussian(one.axes[order], stride * one.offsets, np.maximum(one.spreads, 0.5))
    gain = special.log_ndtr(-stride * beta) - special.log_ndtr(-beta)
    basis = None if mode.basis is None else np.ascontiguousarray(mode.basis[:, order])
    return stride * point[order], replace(
        mode, component=moved, ess=tuning.IMAGE_ESS + len(point) / 10, log_mass=mode.log_mass + gain, basis=basis
    )
