"""Choose the proposal's states from the pool, and fit their mixture weights.

Botev, L'Ecuyer and Tuffin take any states, equally weighted, which leaves huge importance weights
on the fringes of the event. Here half are taken at random. The rest are added in rounds, where the
pool's importance weights are largest, and each round is a step of the EM algorithm.

EM learns from where the points fall, so it cannot correct errors smaller than their sampling noise.
If the importance weights are nearly equal already, a last round equalises them directly.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.methods.markov_chain_is import tuning
from dask_rare.methods.markov_chain_is.density import Density, Mixture, mixed
from dask_rare.sampling.gibbs.conditionals import log_target, sweep_block


def first(points: Floats, states: int, blocks: int, share: float) -> Mixture:
    """The first mixture: half of the states, equally weighted, from a pool in random order."""
    chosen = points[: -(-states // tuning.RANDOM_ONE_IN)].copy()
    return Mixture(chosen, _uniform(blocks, *chosen.shape), share)


def affordable(density: Density, points: Floats) -> int:
    """How many of the pool's points a round uses. With many states, rounds use them in turn."""
    return min(len(points), max(tuning.FIT_PAIRS // len(density.mixture.states), tuning.MIN_POINTS))


def improved(
    run: Run, density: Density, points: Floats, sweeps: int, added: int
) -> tuple[Mixture, Floats]:
    """The mixture after an EM step that also adds ``added`` states, and the pool after sweeps.

    The marginal part's weight minimises the estimator's second moment. New states are drawn without
    replacement, in proportion to a power of their importance weights.
    """
    run.reserve(count := affordable(density, points))
    waiting, sizes = points[count:], run.sizes(count, density.width)
    reports = run.collect(visit, sizes, density, points[:count], sweeps)
    *columns, counts = zip(*reports, strict=True)
    points, targets, joint, marginal = map(np.concatenate, columns)
    states, share, blocks = density.mixture.states, density.mixture.share, len(density.blocks)
    if 0 < share < 1:
        moments = [special.logsumexp(targets - mixed(joint, marginal, s)) for s in tuning.SHARES]
        share = tuning.SHARES[np.argmin(moments)]
    log_weights = targets - mixed(joint, marginal, share)
    keys = tuning.SELECTION_POWER * log_weights + run.rng().gumbel(size=len(points))
    new = points[np.argsort(-keys, kind="stable")[:added]]
    fitted = _normalised(np.sum(counts, axis=0) + 1e-9 * _uniform(blocks, *states.shape))
    fitted = np.insert(fitted, [len(states)] * len(new), 1 / len(states), axis=1)
    states = np.concatenate([states, new])
    uniform = _uniform(blocks, *states.shape)
    weights = (1 - tuning.EVEN_SHARE) * _normalised(fitted) + tuning.EVEN_SHARE * uniform
    return Mixture(states, weights, share), np.ascontiguousarray(np.concatenate([waiting, points]))


def equalised(run: Run, density: Density, points: Floats, sweeps: int) -> Mixture:
    """The mixture with more nearly equal importance weights, if it has just one block."""
    if len(density.blocks) != 1 or density.mixture.share > tuning.EQUALISE_SHARE:
        return density.mixture
    run.reserve(count := min(len(points), -(-tuning.FIT_PAIRS // len(density.mixture.states))))
    weights = density.mixture.weights.copy()
    (weights[0, :-1],) = run.collect(_equalise, [count], density, points[:count], sweeps)
    return replace(density.mixture, weights=weights)


def _equalise(task: Task, density: Density, points: Floats, sweeps: int) -> Floats:
    """Mixture weights that minimise the sum of ``w + 1 / w`` over the importance weights w.

    The updates are multiplicative. No state loses more than half its mixture weight, so no
    importance weight can much more than double.
    """
    x = sweep_block(task, density.conditionals, points, sweeps)
    start, targets = density.mixture.weights[0, :-1], log_target(task, x)[0]
    if not (counted := targets > -np.inf).any():
        return start
    logs = np.concatenate(list(density.tables(task, x[counted], 0)), axis=1) - targets[counted]
    unit = np.median(logs.max(axis=0))
    table = np.exp(np.clip(logs - (unit if unit > -np.inf else 0.0), -300, 300))
    low, middle, high = np.quantile(ratios := start @ table, tuning.QUANTILES)
    if high > tuning.MAX_SPREAD * low:
        return start
    table, weights = table[:, np.abs(np.log(ratios / middle)) < tuning.LOG_OUTLIER] / middle, start
    down = table.sum(axis=1)
    for _ in range(tuning.EQUALISE_STEPS):
        up = table @ (weights @ table) ** -2
        weights = np.maximum(weights * np.sqrt((up + 1) / (down + 1)), start / tuning.MAX_SHRINK)
    return weights / weights.sum()


def visit(task: Task, density: Density, points: Floats, sweeps: int) -> tuple[Floats, ...]:
    """A block's points after sweeps, the log-target there, and what `Density.evaluate` gives."""
    x = sweep_block(task, density.conditionals, points, sweeps)
    targets = log_target(task, x)[0]
    x, targets = x[targets > -np.inf], targets[targets > -np.inf]
    return x, targets, *density.evaluate(task, x)


def _uniform(blocks: int, states: int, inputs: int) -> Floats:
    weights = np.ones((blocks + inputs, states + 1))
    weights[:blocks, -1] = 0
    return _normalised(weights)


def _normalised(weights: Floats) -> Floats:
    return weights / weights.sum(axis=1, keepdims=True)
