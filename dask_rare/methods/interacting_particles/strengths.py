"""The default potential of `InteractingParticles`, and how it tunes itself.

At each selection a particle's score is turned into a normal score: the point of a standard normal
with the same probability above it, as the weighted population estimates that. Any rising function
of the score therefore gives the same run, and heavy tails do no harm. The potential is a strength
times this normal score, which moves its mean to that strength. The right strength at each time is
thus the mean normal score of the paths that end in the event, and small rounds approach it through
rarer and rarer events, as in the cross-entropy method of Rubinstein (1999).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from dask_rare.arrays import Floats
from dask_rare.engine.task import Block
from dask_rare.methods.interacting_particles import importance_function, tuning
from dask_rare.records import record
from dask_rare.sampling.particles import placement
from dask_rare.sampling.particles.system import ParticleSystem


@record("tilt")
@dataclass(frozen=True)
class Tilt:
    """The ``strengths`` at the selection ``times``, on the importance function if ``guided``.

    Until it is ``tuned``, ``pilot`` is the pilot round under way, and ``levels`` are the elite
    levels of earlier ones. ``log_alive`` is the log-probability of not having stopped so far in
    this round. With ``fits_importance``, the first pilot fits the ``coefficients`` of an estimated
    importance function, which then replaces the score.
    """

    times: tuple[int, ...]
    strengths: tuple[float, ...]
    guided: bool
    tuned: bool
    levels: tuple[float, ...] = ()
    pilot: ParticleSystem | None = None
    log_alive: float = 0.0
    fits_importance: bool = False
    coefficients: Floats | None = None


def normal_scores(values: Floats, log_weights: Floats) -> tuple[Floats, Floats]:
    """Some of the values, rising, and their normal scores. The weights are probabilities."""
    distinct, which = np.unique(values, return_inverse=True)
    top = log_weights.max()
    mass = np.bincount(which, np.exp(log_weights - top))
    with np.errstate(divide="ignore"):
        log_above = np.log(np.cumsum(mass[::-1])[::-1] - mass / 2) + top
    normal = -special.ndtri_exp(np.clip(log_above, -1e4, -0.5 / len(values)))
    shares = special.ndtr(np.linspace(-tuning.KNOT_RANGE, tuning.KNOT_RANGE, tuning.KNOTS))
    knots = np.unique(np.sort(which)[(shares * len(values)).astype(int)])
    return distinct[knots], normal[knots]


def untuned(times: tuple[int, ...], *, guided: bool) -> Tilt:
    return Tilt(times, (0.0,) * len(times), guided, tuned=False)


def pilot_size(n: int, horizon: int, calls: float) -> int:
    """The particles of a tuning round, for a population of ``n`` and a budget of ``calls``."""
    wanted = min(max(n / tuning.PILOT_DIVISOR, tuning.PILOT_N[0]), tuning.PILOT_N[1])
    return int(max(min(wanted, calls / (tuning.PILOTS_AFFORDED * horizon)), tuning.LEAST_PILOT))


def elite_level(score: Floats, target: float) -> float:
    """A final score that a few of the particles reach; the target if half as many reach that."""
    wanted = max(round(tuning.ELITE * len(score)), min(tuning.LEAST_ELITE, len(score) // 2))
    if np.count_nonzero(score >= target) >= wanted / 2:
        return target
    return min(placement.threshold(score, wanted), target)


def retuned(tilt: Tilt, ends: Block, target: float) -> Tilt:
    """The cross-entropy update: strengths fitted to the elite of a pilot's final particles."""
    level = elite_level(ends["score"], target)
    if tilt.fits_importance and level < target:
        features = ends["features"].reshape(len(ends), len(tilt.times), -1)
        if (coefficients := importance_function.fit(features, ends["score"])) is not None:
            return replace(untuned(tilt.times, guided=False), coefficients=coefficients)
    elite = ends["score"] >= level
    stalled = not elite.any() or (len(tilt.levels) > 1 and level <= max(tilt.levels[:-1]))
    if tilt.guided and tilt.times and not elite.any():  # a flat score: follow the importance alone
        latest = np.where(ends["score"] > -np.inf, ends["history"][:, -1], -np.inf)
        elite, level = latest >= elite_level(latest, np.inf), -np.inf
        stalled = not elite.any()
    if stalled or len(tilt.levels) == tuning.MOST_ROUNDS:
        return given_up(tilt)
    levels, tuned = (*tilt.levels, level), level == target
    strengths = _strengths(ends["history"][elite], ends["weight"][elite]) if tilt.times else ()
    return Tilt(tilt.times, strengths, tilt.guided, tuned, levels, coefficients=tilt.coefficients)


def _strengths(history: Floats, log_weights: Floats) -> tuple[float, ...]:
    """The weighted mean normal scores, made isotonic: early ones rest on few ancestors."""
    weights = np.exp(log_weights - log_weights.max())
    rising = optimize.isotonic_regression(weights @ history / weights.sum()).x
    return tuple(np.where(rising < tuning.LEAST_STRENGTH, 0.0, rising).tolist())


def pruned(tilt: Tilt) -> Tilt:
    """Without the times at which nothing is selected."""
    idle = tilt.strengths.count(0.0)
    coefficients = None if tilt.coefficients is None else tilt.coefficients[idle:].copy()
    times, strengths = tilt.times[idle:], tilt.strengths[idle:]
    return replace(tilt, times=times, strengths=strengths, coefficients=coefficients)


def given_up(tilt: Tilt) -> Tilt:
    """After tuning stalls: restart on the score if another function was used, or else stop."""
    if tilt.guided or tilt.coefficients is not None:
        return untuned(tilt.times, guided=False)
    return replace(tilt, tuned=True, pilot=None, fits_importance=False)
