"""Discrete laws, as exact thresholds on the normal scale."""

import numpy as np
from scipy.special import log_ndtr, logsumexp

from dask_rare.arrays import Array, Floats
from dask_rare.models.inputs.laws import Law, normal_score
from dask_rare.models.inputs.quantiles import Quantiles, attempt
from dask_rare.models.inputs.stretched import NEGLIGIBLE

_MOST_EACH_SIDE = 2**15  # values listed each side of the median; the rest are found by bisection
_FIRST_EACH_SIDE = 128  # most laws end within this, so the list starts short and grows
_EDGE = 32  # values at an end that must all be negligible, since a law may skip some


class Atoms(Quantiles):
    """A list of values, and the masses that lie ``outside`` it: below, then above."""

    def __init__(
        self,
        law: Law,
        values: Floats,
        log_masses: Floats,
        outside: tuple[float, float] = (-np.inf, -np.inf),
    ) -> None:
        super().__init__(law)
        possible = log_masses > -np.inf
        self.values, self.log_masses = values[possible], log_masses[possible]
        self.is_complete = max(outside) == -np.inf
        below = np.logaddexp.accumulate(np.r_[outside[0], self.log_masses])
        above = np.logaddexp.accumulate(np.r_[outside[1], self.log_masses[::-1]])[::-1]
        total = np.logaddexp(below[-1], outside[1])
        self.thresholds = np.maximum.accumulate(normal_score(below - total, above - total))

    def from_normal(self, u: Floats) -> Floats:
        x = self.values.take(self.thresholds[1:-1].searchsorted(u))
        if not self.is_complete and self.law.has_tails:
            inside, (first, last) = np.clip(u, *self.reach), self.thresholds[[0, -1]]
            for side, beyond in (-1, inside < first), (1, inside > last):
                if beyond.any():
                    x[beyond] = self._search(inside[beyond], side)
        return x

    def _search(self, u: Floats, side: int) -> Floats:
        """Values off the list: double a stride away from it, then bisect on the law's tail."""
        target = log_ndtr(-side * u)

        def is_short(x: Floats, which: Array) -> Array:
            tail = self.law.call("logsf", x) if side > 0 else self.law.call("logcdf", x - 1)
            return (tail > target[which]) & (np.abs(x) < 1e300)

        near = np.full(u.shape, self.values[-1 if side > 0 else 0])
        far, stride, active = near.copy(), float(_MOST_EACH_SIDE), np.arange(len(u))
        while len(active):
            near[active] = far[active]
            far[active] = np.clip(far[active] + side * stride, *self.law.support)
            active, stride = active[is_short(far[active], active)], stride * 4
        while True:
            middle = np.floor(near / 2 + far / 2)
            if not len(active := np.flatnonzero((middle != near) & (middle != far))):
                return far
            short = is_short(middle[active], active)
            near[active[short]] = middle[active[short]]
            far[active[~short]] = middle[active[~short]]


def list_atoms(law: Law) -> Atoms:
    """List a law on the whole numbers, from its median out to where its masses are negligible."""
    low, high = law.support
    is_short = high - low <= 2 * _MOST_EACH_SIDE and np.isfinite(low)
    centre = low if is_short else float(law.call("ppf", 0.5))
    radius = 2 * _MOST_EACH_SIDE if is_short else _FIRST_EACH_SIDE
    if not np.isfinite(centre):
        raise ValueError("its median cannot be computed")
    while True:
        values = np.arange(max(low, centre - radius), min(high, centre + radius) + 1)
        logs = attempt(law.logpdf, values)
        logs[~np.isfinite(logs)] = -np.inf
        is_open = [
            values[0] > low and logs[:_EDGE].max() > NEGLIGIBLE,
            values[-1] < high and logs[-_EDGE:].max() > NEGLIGIBLE,
        ]
        if radius >= _MOST_EACH_SIDE or (not any(is_open) and abs(logsumexp(logs)) < 1e-9):
            break
        radius *= 4
    outside = [
        _mass_outside(law, values, logs, side) if is_open[side] else -np.inf for side in (0, 1)
    ]
    if not abs(log_total := logsumexp(np.r_[logs, outside])) < 1e-4:
        raise ValueError(f"its masses add up to {np.exp(log_total):.6g}, not 1")
    kept = logs > NEGLIGIBLE
    atoms = Atoms(law, values[kept], logs[kept], (outside[0], outside[1]))
    atoms.reach = -_reach(atoms, outside[0], -1), _reach(atoms, outside[1], 1)
    return atoms


def _mass_outside(law: Law, values: Floats, logs: Floats, upper: int) -> float:
    """The log-mass beyond one end of the list."""
    if law.has_tails:
        mass = law.call("logsf", values[-1]) if upper else law.call("logcdf", values[0] - 1)
    else:
        sides = 1 + (values[0] > law.support[0] and values[-1] < law.support[1])
        mass = np.log(max(-np.expm1(logsumexp(logs)) / sides, 1e-320))
    # A tail computed as one minus the rest is zero too soon; the next mass is nearer the truth.
    return float(np.fmax(mass if mass > -30 or law.has_tails else -np.inf, logs[-upper] - 1))


def _reach(atoms: Atoms, outside: float, side: int) -> float:
    """The normal score up to which the map is accurate, in one direction."""
    law, end = atoms.law, -1 if side > 0 else 0
    last = atoms.log_masses[end]
    # Masses that stop while still large have ended; those that stop when tiny have broken down.
    if atoms.values[end] == law.support[side > 0] or (outside == -np.inf and last > -12):
        return np.inf
    log_tail = max(outside, last)
    if outside > -np.inf and law.has_tails:
        log_tail = min(log_tail, _last_sound_tail(law, atoms.values[end], side))
    return min(-float(normal_score(np.array(log_tail), np.array(0.0))), 38.0)


def _last_sound_tail(law: Law, start: float, side: int) -> float:
    """The least log-tail down to which differences of the law's tail function match its masses."""
    x = np.floor(start + side * 2.0 ** np.r_[10:64:0.125, 64:990:4])
    x = x[(x > law.support[0]) & (x < law.support[1])]

    def log_tail(x: Floats) -> Floats:
        return law.call("logsf", x - 1) if side > 0 else law.call("logcdf", x)

    tails, beyond = attempt(log_tail, x), attempt(log_tail, x + side)
    share = np.exp(attempt(law.logpdf, x) - tails)
    agrees = np.abs(share + np.expm1(beyond - tails)) < 1e-3 * share + 1e-9
    sound = np.isfinite(tails) & agrees
    if sound.all() and np.isfinite(law.support[side > 0]):
        return -np.inf
    return float(tails[np.logical_and.accumulate(sound)].min(initial=0.0))
