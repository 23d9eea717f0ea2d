"""The default method on problems drawn at random, one run of each, against their exact answers.

python benchmarks/random_problems.py smooth --max-calls 300
python benchmarks/random_problems.py systems --max-calls 4000 --runs 200

A *smooth* problem has one or two modes, and inputs that need not be normal. A *system* is a union
of up to four modes among up to 50 inputs, each with its own units. A silent miss is over 5% off,
outside the 99.9% interval, and without a warning.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import dask
import numpy as np
from scipy import integrate, optimize, special, stats

import dask_rare as dr

NORMAL = stats.norm()


def integral(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, limit=200)[0]


def smooth(rng):
    dim, p = int(rng.integers(2, 16)), 10 ** rng.uniform(-9, -3)
    slopes, kind = rng.uniform(0.05, 0.4, dim), rng.integers(5)
    if kind == 0:  # a product, which spans decades
        model = dr.Model(lambda x: x.prod(axis=1), [stats.lognorm(s) for s in slopes])
        return model > stats.lognorm.isf(p, np.linalg.norm(slopes)), p
    if kind == 1:  # a sum of skewed loads
        shapes = rng.uniform(2, 9, dim)
        model = dr.Model(lambda x: x.sum(axis=1), [stats.gamma(a) for a in shapes])
        return model > stats.gamma.isf(p, shapes.sum()), p
    if kind == 2:  # either sign
        return dr.Model(lambda x: (x @ slopes) ** 2, dim) > NORMAL.isf(p / 2) ** 2 * (
            slopes @ slopes
        ), p
    if kind == 3:  # the weakest of a few parts under the one load
        strength, load = stats.weibull_min(rng.uniform(12, 30), scale=3), stats.gumbel_r(1, 0.06)
        parts = 1 + dim % 3
        model = dr.Model(lambda x: x[:, 1:].min(axis=1) / x[:, 0], [load, *[strength] * parts])
        return model < 1, integral(
            lambda s: load.pdf(s) * -np.expm1(parts * strength.logsf(s)), 0.5, 4
        )
    shapes = rng.uniform(10, 40, 2)  # a ratio, among inputs that do not matter
    model = dr.Model(lambda x: x[:, 0] / x[:, 1], [*map(stats.gamma, shapes), *[NORMAL] * dim])
    return model > stats.betaprime.isf(p, *shapes), p


def mode(rng, p):
    """How many directions it has, a margin in those, and the probability of a positive margin."""
    beta, kind = NORMAL.isf(p), rng.integers(6)
    if kind == 0:
        return 1, lambda v: v[:, 0] - beta, p
    if kind in (1, 2):  # either of two correlated faces, or both
        angle, level = rng.uniform(0.5, 1.7), beta if kind == 1 else 0.75 * beta
        cos, sin, join = np.cos(angle), np.sin(angle), np.maximum if kind == 1 else np.minimum
        both = integral(lambda z: NORMAL.pdf(z) * NORMAL.sf((level - cos * z) / sin), level, 14)
        exact = 2 * NORMAL.sf(level) - both if kind == 1 else both
        return 2, lambda v: join(v[:, 0], v @ [cos, sin]) - level, exact
    if kind == 3:  # a wavy face
        height, pace = rng.uniform(0.1, 0.6), rng.uniform(0.5, 2)
        exact = integral(
            lambda z: NORMAL.pdf(z) * NORMAL.sf(beta + height * np.sin(pace * z)), -9, 9
        )
        return 2, lambda v: v[:, 0] - beta - height * np.sin(pace * v[:, 1]), exact
    if kind == 4:  # a hyperbola, with a branch on either side

        def tail(level):
            return integral(special.k0, level, level + 60) / np.pi

        level = optimize.brentq(lambda x: np.log(tail(x) / p), 1, 40)
        return 2, lambda v: (v[:, 0] * v[:, 1] - level) / 4, p
    near, half = beta - 0.4, rng.uniform(0.3, 1)  # a box
    exact = (NORMAL.sf(near) - NORMAL.sf(near + 2 * half)) * (1 - 2 * NORMAL.sf(half))
    return 2, lambda v: half - np.abs(v - [near + half, 0]).max(axis=1), exact


def systems(rng):
    usual = 10 ** rng.uniform(-9, -4)
    modes = [mode(rng, usual * rng.uniform(0.2, 1)) for _ in range(rng.integers(1, 5))]
    counts, margins, exact = zip(*modes, strict=True)
    dim, units = int(rng.integers(sum(counts), 51)), 10 ** rng.uniform(-1, 1, len(modes))
    axes = np.split(stats.ortho_group.rvs(dim + 1, random_state=rng), np.cumsum(counts))

    def score(x):
        return np.max(
            [u * f(x @ a.T) for u, f, a in zip(units, margins, axes, strict=False)], axis=0
        )

    return dr.Model(score, dim + 1) > 0, -np.expm1(np.log1p(-np.array(exact)).sum())


def run(draw, max_calls, seed):
    event, truth = draw(np.random.default_rng(seed))
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.simplefilter("ignore", dr.RareWarning)
        result = dr.estimate(event, max_calls=max_calls, seed=seed, progress=False)
    (low, high), (least, most) = map(result.confidence_interval, (0.95, 0.999))
    error, warned = abs(result.value / truth - 1), bool(result.warnings)
    is_silent = error > 0.05 and not (least <= truth <= most or warned)
    return low <= truth <= high, is_silent, warned, max(error, result.rel_error), result.calls


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("family", choices=["smooth", "systems"])
    parser.add_argument("--max-calls", type=int)
    parser.add_argument("--runs", type=int, default=100)
    args = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        rows = pool.map(partial(run, globals()[args.family], args.max_calls), range(args.runs))
        covered, silent, warned, errors, calls = np.array(list(rows)).T
    print(
        f"covered {covered.mean():.0%}, silent misses {silent.mean():.1%}, "
        f"warned {warned.mean():.0%},"
        f" median error {np.median(errors):.1%}, median calls {np.median(calls):,.0f}"
    )


if __name__ == "__main__":
    main()
