"""Tables 1 to 7 of Botev, L'Ecuyer and Tuffin (2013): ours, the printed figures, the true values.

Run ``python benchmarks/markov_chain_is.py [ROWS]... [--seeds K] [--shrink F] [--chib]``, where ROWS
is a table such as ``5``, or one row of it such as ``3.14``. All take half an hour a seed.
``--shrink`` divides the draws, and scales the printed errors to match.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import dask
import numpy as np

import dask_rare as dr
from dask_rare.examples import conditionals as examples


@dataclass(frozen=True)
class Row:
    """``error`` is the printed one, in percent."""

    title: str
    problem: Callable[[], examples.Problem]
    settings: dict
    error: float
    method: type = dr.MarkovChainIS


def bridge():
    settings = {"n": 10_000, "states": 100, "density": "non-parametric"}
    yield Row("bridge", examples.bridge, settings, 0.015)
    yield Row("bridge, Chib", examples.bridge, {"n": 10_000}, 0.09, dr.Chib)


def lognormals(correlations, thresholds, errors):
    for correlation, threshold, error in np.broadcast(correlations, thresholds, errors):
        problem = partial(examples.lognormal_sum, correlation, threshold)
        title = f"lognormals, ρ {correlation:g}, γ {threshold:g}"
        yield Row(title, problem, {"n": 500_000, "states": 80}, error)


def portfolios():
    settings = {"n": 500_000, "states": 80, "density": "semi-parametric", "pilot": 2000}
    dfs, loadings = [8, 12, 16, 20] + [12] * 4, [0.25] * 4 + [0.1, 0.2, 0.3, 0.4]
    errors = [0.79, 1.05, 1.4, 1.9, 0.79, 0.98, 1.1, 1.1]
    for df, loading, error in zip(dfs, loadings, errors, strict=True):
        problem = partial(examples.portfolio, df, loading)
        yield Row(f"portfolio, ν {df}, ρ {loading}", problem, settings, error)


def walks(steps, states, errors):
    for size, error in errors.items():
        settings = {"density": "block", "blocks": size}
        if size in (1, steps):
            settings = {"density": "semi-parametric" if size == 1 else "mixture"}
        settings |= {"n": 100_000, "states": states}
        title = f"walk of {steps}, blocks of {size}"
        yield Row(title, partial(examples.two_sided_walk, steps), settings, error)


def networks():
    for index, error in enumerate([0.82, 1.11, 0.32, 0.38, 0.91, 0.59, 0.52, 0.46], start=1):
        failure = float(f"1e-{2 * index}")
        problem = partial(examples.dodecahedron, failure)
        yield Row(f"dodecahedron, ε {failure:g}", problem, {"n": 10_000, "states": 1000}, error)


TABLES = {
    "1": bridge(),
    "2": lognormals(
        [0, 0.4, 0.7, 0.9, 0.93, 0.95, 0.99], 5e5, [0.0092, 0.093, 0.04, 0.068, 0.17, 0.11, 0.29]
    ),
    "3": lognormals(
        0.9,
        5 * 10.0 ** np.arange(4, 18),
        np.array([49, 67, 77, 41, 34, 36, 43, 79, 25, 42, 42, 24, 23, 12]) / 1000,
    ),
    "4": portfolios(),
    "5": walks(6, 100, {6: 1.62, 3: 5.4, 2: 2.21, 1: 3.63}),
    "6": walks(12, 1000, {12: 4, 6: 2.27, 4: 2, 3: 2.69, 2: 4.2, 1: 11.76}),
    "7": networks(),
}


def measure(name, row, seeds, shrink, chib):
    problem, started = row.problem(), time.process_time()
    settings = {**row.settings, "n": round(row.settings["n"] / shrink)}
    method = dr.Chib(problem.conditionals) if chib else row.method(problem.conditionals, **settings)
    is_mean = isinstance(problem.subject, dr.Model)
    ask = dr.expectation if is_mean else dr.estimate
    results = [ask(problem.subject, method, seed=seed) for seed in range(seeds)]
    values, errors = np.array([(result.value, result.rel_error) for result in results]).T
    low, high = np.array([result.confidence_interval() for result in results]).T
    actual, claimed = np.sqrt(np.mean([(values / problem.truth - 1) ** 2, errors**2], axis=1))
    cells = [
        name,
        row.title,
        f"{problem.truth:.5e}",
        f"{values.mean():.5e}",
        "" if chib else f"{row.error * shrink**0.5:.3g}",
        f"{100 * claimed:.2g}",
        f"{100 * actual:.2g}",
        f"{((low <= problem.truth) & (problem.truth <= high)).sum()}/{seeds}",
        sum(bool(result.warnings) for result in results),
        f"{np.mean([result.calls for result in results]):,.0f}",
        f"{(time.process_time() - started) / seeds:.1f}",
    ]
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if is_mean:
        plain = dr.expectation(problem.subject, dr.MonteCarlo(10**6), seed=0).rel_error ** 2
        cuts = plain * 10**6 / method.n / np.array([claimed, actual]) ** 2
        print(f"Variance cut: {cuts[0]:.0f} by the error bars, {cuts[1]:.0f} by the actual errors")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(TABLES))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--shrink", type=float, default=1)
    parser.add_argument("--chib", action="store_true", help="run Chib on these problems instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dr.RareWarning)
    dask.config.set(scheduler="synchronous")
    print(
        "| Row | Problem | True | Ours | Printed error, % | Our error, % | Actual error, % "
        "| Covered | Warned | Calls | CPU s |"
    )
    for table, rows in TABLES.items():
        for index, row in enumerate(rows, start=1):
            if table in options.rows or f"{table}.{index}" in options.rows:
                measure(f"{table}.{index}", row, options.seeds, options.shrink, options.chib)
