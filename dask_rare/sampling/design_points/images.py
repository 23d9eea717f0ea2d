"""Find modes by symmetry: a maximum over years or time steps has many, each an image of one.

A design point is shifted or swapped among inputs of one law. A call on each image
shows whether it is in the event, where a search would cost one for every input.
"""

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.models.inputs import Inputs
from dask_rare.models.inputs.base import unheard
from dask_rare.proposals.half_spaces import HalfSpaces
from dask_rare.proposals.refining import Mode
from dask_rare.sampling.design_points import tuning
from dask_rare.sampling.design_points.lockstep import Asking
from dask_rare.stats.geometry import log_sum, squared_norms, unit_rows


def of(
    inputs: Inputs, point: Floats, known: Floats, limit: float, rng: np.random.Generator
) -> Asking[Mode | None]:
    """One mode for those images of a design point that are in the event, and not ``known``."""
    found, strides = known[:0], np.array(tuning.IMAGE_STRIDES)
    for family in _families(inputs, point):
        images = _distinct(family, np.vstack([known, found]))
        far = (strides[-1] * images).clip(-limit, limit)
        trials = rng.permutation(len(far))[: tuning.IMAGE_TRIALS]
        if not len(far) or np.mean((yield far[trials]) >= 0) <= 1 / 8:
            continue
        images = images[(yield far) >= 0]
        low, high = np.zeros(len(images), int), np.full(len(images), len(strides) - 1)
        while len(rows := np.flatnonzero(low < high)):  # bisect each ray
            middle = (low + high)[rows] // 2
            inside = (yield (strides[middle, None] * images[rows]).clip(-limit, limit)) >= 0
            high[rows[inside]], low[rows[~inside]] = middle[inside], middle[~inside] + 1
        between = (strides[high] + strides[np.maximum(high - 1, 0)]) / 2
        found = np.vstack([found, between[:, None] * images])
    if not len(found):
        return None
    log_masses = special.log_ndtr(-np.sqrt(squared_norms(found)))
    return Mode(HalfSpaces(found, special.softmax(log_masses)), float(log_sum(log_masses)))


def _families(inputs: Inputs, point: Floats) -> list[Floats]:
    """The point with its leading input swapped for each of that law, and shifted among those.

    What a shift moves past the first or the last input is lost, as it is in time.
    """
    lead, beta = int(np.abs(point).argmax()), np.linalg.norm(point)
    columns = np.asarray(inputs.coordinate_columns)
    values = inputs.to_physical(np.outer([-1.0, 2.0], np.ones(len(point))), unheard)[:, columns]
    group = np.flatnonzero((values == values[:, [lead]]).all(axis=0))
    swaps, shifts = np.tile(point, (len(group), 1)), np.tile(point, (2 * len(group) - 1, 1))
    swaps[np.arange(len(group)), group], swaps[:, lead] = point[lead], point[group]
    padded = np.pad(point[group], len(group) - 1)
    shifts[:, group] = np.lib.stride_tricks.sliding_window_view(padded, len(group))
    shifts = beta * unit_rows(shifts[squared_norms(shifts) > beta**2 / 2])
    return [swaps, shifts] if abs(point[lead]) > beta / 2 else [shifts]


def _distinct(images: Floats, known: Floats) -> Floats:
    """Those that are like no other, nor a ``known`` point; fewer still, if there are too many."""
    rays, bound = unit_rows(images), tuning.SAME_IMAGE
    cosines, nearest = rays @ rays.T, (rays @ unit_rows(known).T).max(axis=1)
    while True:
        free, kept = nearest < bound, []
        while free.any():
            kept.append(first := free.argmax())
            free &= cosines[first] < bound
        if len(kept) * images.shape[1] <= tuning.MOST_VALUES / 3:
            return images[kept]
        bound -= 1 - tuning.SAME_IMAGE
