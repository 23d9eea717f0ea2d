"""The estimate: the surrogate's own probability, corrected by real calls.

With weights w, the true indicator I and the predicted one c, this is the difference estimator of
two-phase sampling (Särndal, Swensson and Wretman, 1992, chapter 9)::

    p = mean of w c over many draws + sum over the called draws of w (I - c) / (N inclusion)

The called draws come from a pool of N with known inclusion probabilities, so the sum is unbiased
for the mean of w (I - c), whatever c is.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.proposals.gaussian import Mixture
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import Bound, Estimate, LogStudent
from dask_rare.sampling.surrogate import tuning
from dask_rare.sampling.surrogate.emulator import Emulator
from dask_rare.sampling.surrogate.pool import Pool, drawn
from dask_rare.stats import allowances, curves
from dask_rare.stats.weighted_mean import Draws


@dataclass(frozen=True)
class Subsample:
    """The pool's ``rows`` to call. Each stands for ``sizes`` * exp(log_unit) of probability."""

    rows: Array
    sizes: Floats
    log_unit: float
    #: The same at each row for a draw of its band: what one more disagreement there would bring.
    typical: Floats
    certainties: Floats


def subsample(pool: Pool, n: int, log_mass: float, rng: np.random.Generator) -> Subsample:
    """Share ``n`` calls equally among bands around the limit state whose probabilities double.

    Only the order of the certainties is believed, and not their size. However wide the band of the
    surrogate's errors turns out to be, a fixed share of the calls lies in it.
    """
    order = np.argsort(np.abs(pool.certainties), kind="stable")
    certainties = np.abs(pool.certainties[order])
    masses = np.exp(np.minimum(pool.log_weights[order] - log_mass, 300)) / len(order)
    value = max(masses[pool.means[order] >= 0].sum(), 1e-3)
    doubt = max(masses @ special.ndtr(-certainties), tuning.NARROWEST * value)
    within = np.cumsum(masses)
    density = 1 / (within + 2 * doubt) / (1 + within / (tuning.WIDEST_BAND * max(value, doubt)))
    density *= (1 - tuning.DEFENSIVE_SHARE) / (masses @ density)
    inclusions = _capped(masses * density + tuning.DEFENSIVE_SHARE / len(order), n)
    ends = np.cumsum(inclusions)
    picks = np.unique(np.searchsorted(ends, (rng.random() + np.arange(n)) * ends[-1] / n))
    picks = picks[np.argsort(order[picks])]
    typical = np.maximum(1 / (n * density[picks]), 0)
    sizes = masses[picks] / inclusions[picks]
    return Subsample(order[picks], sizes, log_mass, typical, certainties[picks])


def _capped(shares: Floats, n: int) -> Floats:
    """Inclusion probabilities that add up to ``n``, in proportion to ``shares`` but at most 1."""
    is_sure = np.zeros(len(shares), dtype=bool)
    while True:
        inclusions = np.where(is_sure, 1.0, shares * (n - is_sure.sum()) / shares[~is_sure].sum())
        if not (inclusions > 1).any():
            return inclusions
        is_sure |= inclusions > 1


def predicted(
    task: Task, emulator: Emulator, mixture: Mixture, limit: float, knots: Floats
) -> list[Draws]:
    """A block of the surrogate's own probability of reaching each of the margins ``knots``."""
    points, log_weights = drawn(task, mixture, limit)
    means = emulator.mean(points)
    return [Draws.of(task.size, log_weights[means >= knot]) for knot in knots]


def corrected(own: Draws, called: Subsample, hits: Array, foreseen: Array) -> Estimate:
    """``own`` is from `predicted`. ``hits`` and ``foreseen`` are I and c at the called draws."""
    if not hits.any():  # the value would be the surrogate's alone
        return Bound()
    base, base_error = 0.0, 0.0
    if own.hits:
        base = math.exp((found := own.log_mean()).log_point() - called.log_unit)
        base_error = base * found.rel_error
    terms = called.sizes * (hits.astype(float) - foreseen)
    if base + terms.sum() < terms @ terms / np.abs(terms).max(initial=1e-300) / 4:
        base, base_error, terms = 0.0, 0.0, called.sizes * hits  # the surrogate only adds noise
    value, squares = base + terms.sum(), terms**2
    reach = max(called.certainties[terms != 0].max(initial=0.0), tuning.LEAST_REACH)
    beyond = np.abs(np.log(np.maximum(called.certainties, 1e-300) / reach)).argmin()
    unseen = allowances.unseen_disagreements(
        min(called.typical[beyond], called.sizes.max()), int(np.count_nonzero(terms))
    )
    variance = base_error**2 + squares.sum()
    df = (variance + unseen**2) ** 2 / max(float(squares @ squares), 1e-300)
    found = LogStudent(called.log_unit + math.log(value), math.sqrt(variance) / value, min(df, 1e9))
    return found.widened(unseen / value)


def knots(pool: Pool, probability: float | None) -> Floats:
    """The margins at which to estimate: 0; or for a quantile, some that are spread about it."""
    if probability is None:
        return np.zeros(1)
    order = np.argsort(-pool.means, kind="stable")
    logs = np.logaddexp.accumulate(pool.log_weights[order]) - math.log(len(order))
    wanted = math.log(probability) + tuning.KNOT_SPAN * np.linspace(-1, 1, tuning.KNOTS) ** 3
    return np.unique(np.interp(wanted, logs, pool.means[order]))


def curve(
    sign: float, scores: Floats, own: list[Draws], called: Subsample, real: Floats, foreseen: Array
) -> TailCurve | None:
    """The `corrected` probability of each of the ``scores``, which has a column of ``foreseen``.

    A value that several calls returned is an atom, and gets the knots of a step.
    """
    values, counts = np.unique(real[(scores[0] <= real) & (real <= scores[-1])], return_counts=True)
    at, columns = scores, np.arange(len(scores))
    if counts[counts > 1].sum() > counts.sum() / 2:
        below = real[real < scores[0]].max(initial=-np.inf)
        at = curves.knots(np.repeat(np.append(values, below), 2))
        between = np.where(np.isin(at, real), np.append(at[0], at[:-1]), np.append(at[1:], at[-1]))
        columns = np.searchsorted(scores, at / 2 + between / 2).clip(max=len(scores) - 1)
    at, first = np.unique(at, return_index=True)
    found = [
        corrected(own[j], called, real >= x, foreseen[:, j])
        for x, j in zip(at, columns[first], strict=True)
    ]
    rows = [
        (x, y.log_point(), y.rel_error, y.df)
        for x, y in zip(at, found, strict=True)
        if isinstance(y, LogStudent)
    ]
    if not rows:
        return None
    at, logs, errors, dfs = map(np.array, zip(*rows, strict=True))
    falling = optimize.isotonic_regression(logs, weights=errors**-2.0, increasing=False).x
    return TailCurve(sign, at, falling, errors, dfs)
