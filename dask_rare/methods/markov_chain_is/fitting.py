"""Choose the states of the proposal from the pool, and weigh them.

Botev, L'Ecuyer and Tuffin take any states, equally weighted, which leaves the outskirts of the
event with huge weights. Here half are taken at random. The rest are added in rounds, where the
pool's importance weights are largest, and each round is a step of expectation-maximisation.

That step learns from where the points fall, so it cannot see errors smaller than their noise. Where
the importance weights are nearly equal already, a last round levels them directly.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.methods.markov_chain_is.density import Density, Mixture, Parts
from dask_rare.sampling.gibbs.conditionals import log_target, own_rows

GROWING_ROUNDS, ROUNDS = 4, 5
#: This much of the weight stays equally shared, so that no state is lost.
_EVEN = 0.1
#: A point is chosen as a state in proportion to this power of its weight.
_GREED = 3
_PAIRS, _LEAST_POINTS, _LEVELLING_STEPS = 2**20, 2000, 200
_SHARE_TO_LEVEL, _RANGE_TO_LEVEL = 0.1, 1.5
_SHARES = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 0.99])


def first(points: Floats, states: int, blocks: int, share: float) -> Mixture:
    """Half of the states, from a pool in random order."""
    chosen = points[: -(-states // 2)].copy()
    return Mixture(chosen, _even(blocks, *chosen.shape), share)


def affordable(density: Density, points: Floats) -> int:
    """How many of the points a round looks at. With many states, they take turns."""
    return min(len(points), max(_PAIRS // len(density.mixture.states), _LEAST_POINTS))


def improved(
    run: Run, density: Density, points: Floats, sweeps: int, added: int
) -> tuple[Mixture, Floats]:
    """The mixture after a round that adds ``added`` states, and the pool moved on."""
    run.reserve(count := affordable(density, points))
    waiting, sizes = points[count:], run.sizes(count, density.width)
    reports = run.collect(visit, sizes, density, points[:count], sweeps)
    points, targets = (np.concatenate([report[i] for report in reports]) for i in (0, 1))
    parts = Parts(
        np.concatenate([report[2].joint for report in reports]),
        np.concatenate([report[2].marginal for report in reports]),
        np.sum([report[2].credit for report in reports], axis=0),
    )
    states, share, blocks = density.mixture.states, density.mixture.share, len(density.blocks)
    if 0 < share < 1:
        moments = [special.logsumexp(targets - parts.mixed(one)) for one in _SHARES]
        share = float(_SHARES[np.argmin(moments)])
    keys = _GREED * (targets - parts.mixed(share)) + run.rng().gumbel(size=len(points))
    new = points[np.argsort(-keys, kind="stable")[:added]]
    credit = _normalised(parts.credit + 1e-9 * _even(blocks, *states.shape))
    credit = np.insert(credit, [len(states)] * len(new), 1 / len(states), axis=1)
    states = np.concatenate([states, new])
    weights = (1 - _EVEN) * _normalised(credit) + _EVEN * _even(blocks, *states.shape)
    return Mixture(states, weights, share), np.ascontiguousarray(np.concatenate([waiting, points]))


def levelled(run: Run, density: Density, points: Floats, sweeps: int) -> Mixture:
    """The mixture with more nearly equal importance weights, if it is one block and close."""
    if len(density.blocks) != 1 or density.mixture.share > _SHARE_TO_LEVEL:
        return density.mixture
    run.reserve(count := min(len(points), -(-_PAIRS // len(density.mixture.states))))
    weights = density.mixture.weights.copy()
    (weights[0, :-1],) = run.collect(_level, [count], density, points[:count], sweeps)
    return replace(density.mixture, weights=weights)


def _level(task: Task, density: Density, points: Floats, sweeps: int) -> Floats:
    """Minimise the sum of ``w + 1 / w`` over the points' importance weights, by multiplicative
    steps. No state loses more than half its weight, so none of those can much more than double."""
    x = density.conditionals.sweep(task, own_rows(task, points), sweeps)
    start, targets = density.mixture.weights[0, :-1], log_target(task, x)[0]
    if not (counted := targets > -np.inf).any():
        return start
    logs = np.concatenate(list(density.tables(task, x[counted], 0)), axis=1) - targets[counted]
    unit = np.median(logs.max(axis=0))
    table = np.exp(np.clip(logs - (unit if unit > -np.inf else 0.0), -300, 300))
    low, middle, high = np.quantile(ratios := start @ table, [0.1, 0.5, 0.9])
    if high > _RANGE_TO_LEVEL * low:
        return start
    table, weights = table[:, np.abs(np.log(ratios / middle)) < 5] / middle, start
    down = table.sum(axis=1)
    for _ in range(_LEVELLING_STEPS):
        up = table @ (weights @ table) ** -2
        weights = np.maximum(weights * np.sqrt((up + 1) / (down + 1)), start / 2)
    return weights / weights.sum()


def visit(
    task: Task, density: Density, points: Floats, sweeps: int
) -> tuple[Floats, Floats, Parts]:
    """A block's points moved on, the log-target there, and the density's parts."""
    x = density.conditionals.sweep(task, own_rows(task, points), sweeps)
    targets = log_target(task, x)[0]
    x, targets = x[targets > -np.inf], targets[targets > -np.inf]
    return x, targets, density.parts(task, x)


def _even(blocks: int, states: int, inputs: int) -> Floats:
    weights = np.ones((blocks + inputs, states + 1))
    weights[:blocks, -1] = 0
    return _normalised(weights)


def _normalised(weights: Floats) -> Floats:
    return weights / weights.sum(axis=1, keepdims=True)
