"""Problems for importance sampling, with their exact answers.

>>> import dask_rare as dr
>>> from dask_rare.examples import importance
>>> result = dr.estimate(importance.bit_error, dr.Twisting(), rel_error=0.02, seed=1)
>>> abs(result.value / importance.bit_error_rate() - 1) < 0.08
True
"""

from functools import reduce
from typing import Any

import numpy as np
from scipy import special, stats

from dask_rare.arrays import Array, Floats
from dask_rare.models.model import Model
from dask_rare.sampling.cross_entropy.family import Family

NOISE = 0.1
PULSE_CHANCE = 1 / 512
#: The heights of 40 pulses from each of 9 interferers are whole multiples of this.
PULSE_UNIT = 1e-3
_PEAKS = np.array([900, 300, 450, 500, 800, 600, 750, 650, 400])
_PULSES = np.rint(_PEAKS[:, None] * np.linspace(0.025, 1, 40) ** 1.5).astype(int)


def _pulse_masses(heights: Array) -> Floats:
    """The law of one interferer, on the whole numbers up to ``max(heights)`` either way."""
    peak = heights.max()
    masses = PULSE_CHANCE * np.bincount(np.r_[peak - heights, peak + heights]).astype(float)
    masses[peak] += 1 - masses.sum()
    return masses


def _interferer(heights: Array) -> Any:
    masses = _pulse_masses(heights)
    possible = np.flatnonzero(masses)
    return stats.rv_discrete(values=(PULSE_UNIT * (possible - heights.max()), masses[possible]))


def _total(x: Floats) -> Floats:
    return x.sum(axis=1)


#: Thermal noise plus impulsive interferers, each silent or sending one pulse of either sign.
disturbance = Model(_total, [stats.norm(0, NOISE), *map(_interferer, _PULSES)])
bit_error = disturbance > 2.5


def bit_error_rate(margin: float = 2.5) -> float:
    """The probability of ``disturbance > margin``, by convolution."""
    masses = reduce(np.convolve, map(_pulse_masses, _PULSES))
    totals = PULSE_UNIT * (np.arange(len(masses)) - len(masses) // 2)
    return float(masses @ special.ndtr((totals - margin) / NOISE))


_LONGEST = np.array([1.0, 2.0, 3.0, 1.0, 2.0])


def _shortest_path(x: Floats) -> Floats:
    a, b, c, d, e = x.T
    return np.minimum.reduce([a + d, b + e, a + c + e, b + c + d])


def _power_laws(exponents: Floats) -> Any:
    return stats.powerlaw(exponents, scale=_LONGEST)


#: The shortest path over five links of uniform length, from Botev, L'Ecuyer and Tuffin (2013).
bridge = Model(_shortest_path, stats.uniform(0, _LONGEST))
BRIDGE_MEAN = 1339 / 1440
#: Their family of proposals, in which exponents of 1 give the uniform law.
bridge_family = Family(_power_laws, start=np.ones(5), bounds=(0.1, 10))
