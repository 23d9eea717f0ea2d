"""Processes drawn at random, with exact probabilities near a drawn target from 1e-5 to 1e-11."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

import dask_rare as dr
from tests.lattices import position


@dataclass(frozen=True)
class Problem:
    kind: str
    event: Any
    truth: float
    has_jumps: bool = False


def lattice_tails(sizes, chances, horizon, *, final, floor=None, top=400):
    """For a walk from 0 that stops at ``floor``, a function for its chance of reaching a level."""
    low = floor + 1 if floor is not None else horizon * min(*sizes, 0)

    def tail(level):
        high = top + horizon * max(sizes) if final else level
        states, hit = np.arange(low, high), 0.0
        law, kernel = (states == 0) * 1.0, np.bincount(np.subtract(sizes, min(sizes)), chances)
        for _ in range(horizon):
            moved = np.convolve(law, kernel)[-min(sizes) :]
            law, hit = moved[: len(states)], hit + moved[len(states) :].sum()
        return law[states >= level].sum() if final else hit

    return tail


def _level(tail, target):
    """The least level that is rarer than the target; the one before, if that is impossible."""
    low, high = 1, 400
    while high - low > 1:
        low, high = (mid, high) if tail(mid := (low + high) // 2) > target else (low, mid)
    return high if tail(high) else low


def _law(rng):
    chances = rng.dirichlet([1, 4, 2, 3, 0.5]) + 0.002
    return np.arange(-2, 3), chances / chances.sum()


def _draws(sizes, chances, rng, n):
    return sizes[np.cumsum(chances)[:-1].searchsorted(rng.random(n))]


def _event(process, final, level):
    return (process.final if final else process) >= level


def lattice(rng, target, jumps=False):
    """One walk, with a horizon or until it falls; with ``jumps``, one rare move can do it all."""
    (sizes, chances), ending = _law(rng), rng.integers(3)
    if ending == 2:
        chances = chances * np.exp(-0.6 * sizes) / (chances @ np.exp(-0.6 * sizes))
    horizon, floor = (int(rng.integers(20, 80)), None) if ending < 2 else (1500, -1)
    options = {"final": ending == 0, "floor": floor}
    level = _level(lattice_tails(sizes, chances, horizon, **options), target)
    if jumps:
        rare = target * 10 ** rng.uniform(-2, 1)
        sizes = np.append(sizes, int(level * rng.uniform(0.7, 1.5)) + 3)
        chances = np.append(chances * (1 - rare), rare)
    order, by_choice = rng.permutation(len(sizes)), rng.random() < 0.5

    def step(x, t, rng):
        if by_choice:
            return x + rng.choice(sizes[order], size=x.shape, p=chances[order])
        return x + _draws(sizes, chances, rng, x.shape)

    end = {"horizon": horizon} if floor is None else {"stop": lambda x, t: x[:, 0] < 0}
    event = _event(dr.Process(np.array([0]), step, position, **end), ending == 0, level)
    truth = lattice_tails(sizes, chances, horizon, **options)(level)
    return Problem("lattice with a jump" if jumps else "lattice", event, truth, jumps)


def racing_walks(rng, target):
    """The highest of two to four walks, each started where it has a fair part in the event."""
    laws = [_law(rng) for _ in range(rng.integers(2, 5))]
    horizon, final = int(rng.integers(20, 60)), rng.random() < 0.5
    tails = [lattice_tails(*law, horizon, final=final) for law in laws]
    gaps = np.array([_level(tail, target * 10 ** rng.uniform(-0.5, 0.5)) for tail in tails])

    def step(x, t, rng):
        return x + np.column_stack([_draws(*law, rng, len(x)) for law in laws])

    process = dr.Process(-gaps, step, lambda x, t: x.max(axis=1), horizon=horizon)
    truth = -np.expm1(sum(np.log1p(-tail(gap)) for tail, gap in zip(tails, gaps, strict=True)))
    return Problem("racing walks", _event(process, final, 0), truth)


def linear(rng, target, routes=1):
    """A linear Gaussian system that drifts, turns and forgets, scored by its highest margin."""
    width, horizon = int(rng.integers(routes, 6)), int(rng.integers(10, 60))
    turn = rng.normal(size=(width, width)) * rng.uniform(0, 0.2)
    motion = np.linalg.solve(
        np.eye(width) - (turn - turn.T) / 2, np.eye(width) + (turn - turn.T) / 2
    )
    motion, drift = motion * rng.uniform(0.85, 1, width), rng.normal(size=width) * 0.2
    noise, axes = rng.normal(size=(width, width)), rng.normal(size=(routes, width))
    axes *= 10 ** rng.uniform(-0.5, 0.5, (routes, 1))
    mean, spread = np.zeros(width), np.zeros((width, width))
    for _ in range(horizon):
        mean, spread = motion @ mean + drift, motion @ spread @ motion.T + noise @ noise.T
    joint = axes @ spread @ axes.T
    depths = stats.norm.isf(target * 10 ** rng.uniform(-0.5, 0.5, routes))
    limits = axes @ mean + depths * np.sqrt(np.diag(joint))
    truth = stats.norm.sf(depths[0])
    if routes == 2:  # and the second without the first
        rho = joint[0, 1] / np.sqrt(joint[0, 0] * joint[1, 1])
        z = depths[1] + (np.arange(20_000) + 0.5) * 2e-4
        truth += (
            2e-4 * stats.norm.pdf(z) @ stats.norm.cdf((depths[0] - rho * z) / np.sqrt(1 - rho**2))
        )

    def step(x, t, rng):
        return x @ motion.T + drift + rng.standard_normal(x.shape) @ noise.T

    def score(x, t):
        return (x @ axes.T - limits).max(axis=1)

    process = dr.Process(np.zeros(width), step, score, horizon=horizon)
    return Problem("linear" if routes == 1 else "linear, two routes", process.final >= 0, truth)


def first_passage(rng, target):
    """An autoregression leaves a band, on either side. The truth is by quadrature."""
    memory, horizon = rng.uniform(0.5, 0.98), int(rng.integers(20, 150))
    nodes, weights = np.polynomial.legendre.leggauss(300)

    def leaves(limit):
        x = np.append(0.0, limit * nodes)
        moves = stats.norm.pdf(x - memory * x[:, None]) * np.append(0.0, limit * weights)
        exits, value = stats.norm.sf(limit - memory * x) + stats.norm.sf(limit + memory * x), 0 * x
        for _ in range(horizon):
            value = exits + moves @ value
        return value[0]

    scale = np.sqrt((1 - memory ** (2 * horizon)) / (1 - memory**2))
    limit = scale * stats.norm.isf(target / horizon)
    process = dr.Process(
        0.0, lambda x, t, rng: rng.normal(memory * x), lambda x, t: np.abs(x[:, 0]), horizon=horizon
    )
    return Problem("first passage", process >= limit, leaves(limit))


def shocks(rng, target):
    """A Gaussian walk with rare Gaussian shocks, whose number in a step is Poisson."""
    horizon = int(rng.integers(10, 60))
    rate, size = target ** rng.uniform(0.4, 0.9) / horizon, np.sqrt(horizon) * rng.uniform(2, 8)
    counts = np.arange(12)

    def tail(level):
        scales = np.sqrt(horizon + counts * size**2)
        return stats.poisson.pmf(counts, rate * horizon) @ stats.norm.sf(level / scales)

    def step(x, t, rng):
        variance = 1 + size**2 * rng.poisson(rate, x.shape)
        return x + np.sqrt(variance) * rng.standard_normal(x.shape)

    level = optimize.brentq(lambda level: tail(level) - target, 0, 1e4)
    event = dr.Process(0.0, step, position, horizon=horizon).final >= level
    return Problem("shocks", event, tail(level), True)


KINDS = (
    lattice,
    racing_walks,
    linear,
    lambda rng, target: linear(rng, target, routes=2),
    first_passage,
    lambda rng, target: lattice(rng, target, jumps=True),
    shocks,
)


def random_process(seed):
    rng = np.random.default_rng(seed)
    return KINDS[seed % len(KINDS)](rng, 10 ** rng.uniform(-11, -5))
