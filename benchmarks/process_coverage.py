"""How often the 95% intervals for processes hold their true values.

Usage: python benchmarks/process_coverage.py [SEEDS [NAME ...]], where a name may be a prefix.
"""

import sys
import time
import warnings

import dask
import numpy as np
from scipy import stats

import dask_rare as dr
from dask_rare.examples import processes as examples


def first(x, t):
    return x[:, 0]


def wander(x, t, rng):
    return x + rng.standard_normal(x.shape)


def revert(x, t, rng):
    return 0.8 * x + 0.6 * rng.standard_normal(x.shape)


def leap(x, t, rng):
    return x + np.array([-1, 1, 4]).take(np.searchsorted([0.85, 0.97], rng.random(x.shape)))


def by_quadrature(mean, deviation, start, low, high, steps=None, final=None):
    """The chance that Gaussian steps pass ``high`` before ``low``, or end above ``final``."""
    edges = np.linspace(low, high, 1601)
    points = np.append((edges[1:] + edges[:-1]) / 2, start)
    above = stats.norm.sf(edges, mean(points)[:, None], deviation)
    moves, leaves = np.pad(-np.diff(above), [(0, 0), (0, 1)]), above[:, -1]
    if steps is None:
        return np.linalg.solve(np.eye(len(points)) - moves, leaves)[-1]
    value = np.zeros(len(points)) if final is None else 1.0 * (points >= final)
    for _ in range(steps):
        value = leaves + moves @ value
    return value[-1]


def leap_truth(level):
    states = np.arange(1, level)
    gaps = states - states[:, None]
    jumps = {-1: 0.85, 1: 0.12, 4: 0.03}
    moves = sum(chance * (gaps == size) for size, chance in jumps.items())
    leaves = sum(chance * (states + size >= level) for size, chance in jumps.items())
    return np.linalg.solve(np.eye(level - 1) - moves, leaves)[0]


def aircraft_truth(n=100_000):
    """By importance sampling: the sideways position on passing is linear in the wind's noise."""
    process, rng = examples.aircraft(), np.random.default_rng(0)
    fade = np.exp(-0.02)
    effect = 0.015 * (1 - fade ** np.maximum(150 - np.arange(201), 0)) / (1 - fade)
    effect *= np.sqrt(1 - fade**2)
    effect[0] = 0.2
    shifts = -7 * effect / (effect @ effect)

    class Shifted:
        def __init__(self):
            self.draws, self.log_weights = 0, np.zeros(n)

        def standard_normal(self, shape):
            noise, shift = rng.standard_normal(shape), shifts[self.draws]
            self.log_weights -= shift * noise[:, 1] + shift**2 / 2
            self.draws += 1
            noise[:, 1] += shift
            return noise

    source, hit = Shifted(), np.zeros(n, dtype=bool)
    x = process.start(n, source)
    for step in range(200):
        x = process.step(x, np.full(n, step), source)
        hit |= process.score(x, None) < 5
    return np.mean(hit * np.exp(source.log_weights))


def problems():
    """Each name's event, method, options and a function that gives its true value."""
    split, interact = dr.PathSplitting, dr.InteractingParticles
    bridge = examples.bridge_crossing, lambda: 7.562e-9
    queue = examples.queue_overflow, lambda: 1.241763e-9
    well = (
        examples.well_transition,
        lambda: by_quadrature(lambda x: x - 0.04 * x * (x * x - 1), 0.001**0.5, -0.9, -1, 1),
    )
    leaps = dr.Process(np.array([1]), leap, first, stop=lambda x, t: x[:, 0] <= 0) >= 30

    def misled(importance):
        process = dr.Process([0, 0], wander, first, horizon=20, importance=importance)
        return process >= 22, lambda: by_quadrature(lambda x: x, 1, 0, -20, 22, 20)

    def ending(score=first, threshold=22.0, **options):
        process = dr.Process([0, 0], wander, score, horizon=16, **options)
        return process.final >= threshold, lambda: stats.norm.sf(5.5)

    forgets = dr.Process(0, revert, first, horizon=20).final >= 5, lambda: stats.norm.sf(5)
    survives = (
        dr.Process(0.5, wander, first, horizon=16, stop=lambda x, t: (x[:, 0] < 0) & (t < 16)).final
        >= 20,
        lambda: by_quadrature(lambda x: x, 1, 0.5, 0, 40, 16, final=20),
    )
    spread = dr.Process(lambda n, rng: 2 * rng.normal(size=n), wander, first, horizon=16)
    coins = dr.Process(0, lambda x, t, rng: x + (rng.random(x.shape) < 0.3), first, horizon=16)
    return {
        "bridge, PathSplitting()": (*bridge, split(), {}),
        "bridge, n=1000": (*bridge, split(1000), {}),
        "bridge, n=100": (*bridge, split(100), {}),
        "bridge, favour=0.1": (*bridge, split(3000, favour=0.1), {}),
        "bridge, Auto to 10%": (*bridge, None, {"rel_error": 0.1}),
        "bridge, Auto with 3e6 calls": (*bridge, None, {"max_calls": 3e6}),
        "queue, PathSplitting()": (*queue, split(), {}),
        "queue, n=100": (*queue, split(100), {}),
        "queue, Auto to 10%": (*queue, None, {"rel_error": 0.1}),
        "double well": (*well, split(2000), {}),
        "aircraft": (examples.aircraft_conflict, aircraft_truth, split(3000), {}),
        "leaps over levels": (leaps, lambda: leap_truth(30), split(1000), {}),
        "importance opposed": (*misled(lambda x, t: -x[:, 0]), split(), {}),
        "importance unrelated": (*misled(lambda x, t: x[:, 1]), split(), {}),
        "importance half right": (*misled(lambda x, t: x.sum(axis=1)), split(), {}),
        "final, walk": (*ending(), interact(2000), {}),
        "final, walk, n=50": (*ending(), interact(50), {}),
        "final, lognormal": (*ending(lambda x, t: np.exp(x[:, 0]), np.exp(22)), interact(2000), {}),
        "final, misled": (*ending(importance=lambda x, t: x[:, 1]), interact(2000), {}),
        "final, forgetful": (*forgets, interact(), {}),
        "final, rare start": (
            spread.final >= 24,
            lambda: stats.norm.sf(24 / 20**0.5),
            interact(2000),
            {},
        ),
        "final, with stop": (*survives, interact(2000), {}),
        "final, all heads": (coins.final >= 16, lambda: 0.3**16, interact(2000), {}),
    }


def main(seeds="100", *names):
    warnings.simplefilter("ignore", dr.RareWarning)
    print("| Problem | Truth | Covered | Mean over truth | Error | Claimed | Calls | Seconds |")
    print("|---" * 8 + "|")
    for name, (event, true_value, method, options) in problems().items():
        if not name.startswith(names or ""):
            continue
        truth, started = true_value(), time.process_time()
        results = [dr.estimate(event, method, seed=s, **options) for s in range(int(seeds))]
        ratios = np.array([result.value for result in results]) / truth
        low, high = np.array([result.confidence_interval() for result in results]).T
        print(
            f"| {name} | {truth:.4g} | {np.mean((low <= truth) & (truth <= high)):.0%} "
            f"| {ratios.mean():.3f} | {ratios.std(ddof=1):.3f} "
            f"| {np.median([result.rel_error for result in results]):.3f} "
            f"| {np.mean([result.calls for result in results]):.2g} "
            f"| {(time.process_time() - started) / len(results):.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main(*sys.argv[1:])
