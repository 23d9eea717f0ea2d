"""Random chains and systems, and their true values by elimination, written without the sampler."""

import decimal
import math
from decimal import Decimal

import numpy as np

from dask_rare import MarkovChain, RepairableSystem


def eliminate(rates, ends, gains):
    """The mean gain from each state, with no subtraction, after Grassmann, Taksar and Heyman.

    ``rates`` join the states, ``ends`` are their rates of stopping, and ``gains`` of earning.
    """
    rates, ends, gains = (np.array(x, dtype=float) for x in (rates, ends, gains))
    size, leaving = len(ends), np.zeros(len(ends))
    for last in reversed(range(size)):
        leaving[last] = rates[last, :last].sum() + ends[last]
        share = rates[:last, last] / leaving[last]
        rates[:last, :last] += np.outer(share, rates[last, :last])
        ends[:last] += share * ends[last]
        gains[:last] += share * gains[last]
    values = np.zeros(size)
    for state in range(size):
        values[state] = (gains[state] + rates[state, :state] @ values[:state]) / leaving[state]
    return values


def random_chain(seed, size=30):
    """A chain that drifts down to 0, away from its last state, with jumps of very unequal odds.

    Also, from each state, the probability of the last state before 0, and the steps until either.
    """
    rng, matrix = np.random.default_rng(seed), np.zeros((size, size))
    for state in range(size):
        jumps = np.append([-1, 1], rng.integers(-3, 4, 3))
        odds = rng.uniform(0.2, 1, 5) * 10.0 ** (-rng.uniform(0.5, 2.5, 5) * jumps.clip(min=0))
        np.add.at(matrix[state], (state + jumps).clip(0, size - 1), odds / odds.sum())
    inner, ends = matrix[1:-1, 1:-1], matrix[1:-1, 0] + matrix[1:-1, -1]
    chances, steps = (eliminate(inner, ends, x) for x in (matrix[1:-1, -1], np.ones(size - 2)))
    return MarkovChain(1, matrix), np.r_[0, chances, 1], np.r_[0, steps, 0]


def random_system(seed, rarity):
    """The arguments of a system of up to 625 states, with one of four kinds of rule."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(2, 5, 4)
    weights, cuts = rng.uniform(1, 3, 4), rng.integers(counts + 1, size=(3, 4))
    cuts[cuts.sum(axis=1) < 3] = np.minimum(counts, 2)
    rules = [
        lambda x: (x == counts).any(axis=1),
        lambda x: x @ weights >= 0.55 * counts @ weights,
        lambda x: (x[:, None] >= cuts).all(axis=2).any(axis=1),
        lambda x: (x[:, :2].sum(axis=1) >= 4) | (x[:, 2:] >= 2).all(axis=1),
    ]
    failures = rarity ** rng.uniform(0.8, 1.5, 4)
    kinds = zip(counts, failures, 10 ** rng.uniform(-0.5, 0.5, 4), strict=True)
    arguments = {
        "components": [{"count": n, "failure": f, "repair": r} for n, f, r in kinds],
        "down": rules[seed % 4],
        "crews": [None, None, 1, 2][rng.integers(4)],
    }
    if rng.random() < 0.5:
        arguments["group_failures"] = [({0: 2, 2: 1}, rarity**2.5), ({1: 1, 3: 1}, rarity**2)]
        arguments["group_repairs"] = [({0: 1, 1: 1}, 0.5)]
    return arguments


def system_truth(components, down, group_failures=(), group_repairs=(), crews=None):
    """The probability of going down in one cycle, and the mean time to failure."""
    counts = [kind["count"] for kind in components]
    every = np.indices(np.add(counts, 1)).reshape(len(counts), -1).T
    index = {tuple(state): row for row, state in enumerate(every[~down(every)])}
    rates, failing = np.zeros((len(index), len(index))), np.zeros(len(index))
    for state, row in index.items():
        moves, idle = [], crews or sum(counts)
        for kind, (failed, given) in enumerate(zip(state, components, strict=True)):
            served = min(failed, idle)
            idle -= served
            moves.append(({kind: 1}, (given["count"] - failed) * given["failure"]))
            moves.append(({kind: -1}, served * given["repair"]))
        for members, rate in group_repairs:
            if all(state[kind] >= number for kind, number in members.items()):
                moves.append(({kind: -number for kind, number in members.items()}, rate))
        for change, rate in [*moves, *group_failures]:
            after = tuple(min(x + change.get(k, 0), counts[k]) for k, x in enumerate(state))
            if rate and after in index:
                rates[row, index[after]] += rate
            elif rate:
                failing[row] += rate
    onward = eliminate(rates[1:, 1:], rates[1:, 0] + failing[1:], failing[1:])
    chance = (failing[0] + rates[0, 1:] @ onward) / (failing[0] + rates[0, 1:].sum())
    return chance, eliminate(rates, failing, np.ones(len(index)))[0]


def lumped(kinds, copies, rule):
    """A system with several copies of each type, and the true values of the small one like it."""

    def down(x):
        return rule(x.reshape(len(x), len(kinds), copies).sum(axis=2))

    large = RepairableSystem([kind for kind in kinds for _ in range(copies)], down)
    return large, *system_truth([kind | {"count": copies * kind["count"]} for kind in kinds], rule)


def ladder(up=1.0, down=2.0, start=1, **options):
    """A walk on the whole numbers."""
    return MarkovChain(start, lambda x: [(x + 1, up), (x - 1, down)], **options)


def birth_death_within(births, deaths, time):
    """The chance that a birth and death chain from 0 passes its last state within a time.

    It sums the series of the exponential for a short time, and squares that, in 50 digits.
    """
    size = len(births)
    with decimal.localcontext(prec=50):
        halvings = max(math.ceil(math.log2(64 * time * max(np.add(births, deaths)))), 0)
        rates = np.full((size + 1, size + 1), Decimal(0))
        for state, (up, down) in enumerate(zip(births, deaths, strict=True)):
            rates[state, state + 1] = Decimal(float(up))
            rates[state, state - 1] += Decimal(float(down))
            rates[state, state] = -rates[state].sum()
        rates = rates * Decimal(time) / 2**halvings
        term = total = np.eye(size + 1, dtype=int).astype(object)
        for power in range(1, size + 20):
            term = term @ rates / power
            total = total + term
        for _ in range(halvings):
            total = total @ total
        return float(total[0, -1])
