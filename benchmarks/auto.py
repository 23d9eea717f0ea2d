"""Repeat the default estimator over seeds, and compare its errors and error bars with the truth.

python benchmarks/auto.py classic --max-calls 100000
python benchmarks/auto.py decoy-2 slab-30 --rel-error 0.05 --runs 200
"""

import argparse
import time
import warnings

import dask
import numpy as np

import dask_rare as dr
from dask_rare.examples import static

PROBLEMS = static.CLASSIC | static.HARD | {"axis-5": static.axis_plane}
GROUPS = {"classic": list(static.CLASSIC), "hard": list(static.HARD)}


def repeat(problem, seeds, **goal):
    """Columns with an entry per seed: value over truth, reported error, calls, and so on."""
    rows = []
    for seed in seeds:
        started = time.process_time()
        with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
            warnings.simplefilter("ignore", dr.RareWarning)
            result = dr.estimate(problem.event, seed=seed, progress=False, **goal)
        low, high = result.confidence_interval(0.95)
        rows.append(
            {
                "ratio": result.value / problem.probability,
                "reported": result.rel_error,
                "covered": low <= problem.probability <= high,
                "warned": bool(result.warnings),
                "weighed": result.details.get("chosen") == "importance sampling",
                "calls": result.calls,
                "seconds": time.process_time() - started,
            }
        )
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def work(runs):
    """Calls times squared relative error."""
    return runs["calls"].mean() * np.mean((runs["ratio"] - 1) ** 2)


def names_of(chosen):
    return [name for word in chosen for name in GROUPS.get(word, [word])]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="+", choices=[*GROUPS, *PROBLEMS], metavar="PROBLEM")
    parser.add_argument("--max-calls", type=int)
    parser.add_argument("--rel-error", type=float)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    seeds, table = range(args.first_seed, args.first_seed + args.runs), []
    print(
        f"{'problem':<16}{'mean/p':>7}{'error':>8}{'reported':>9}{'worst z':>8}{'covered':>8}"
        f"{'warned':>7}{'mixture':>8}{'calls':>10}{'work':>9}{'s/run':>7}"
    )
    for name in names_of(args.problems):
        runs = repeat(PROBLEMS[name](), seeds, max_calls=args.max_calls, rel_error=args.rel_error)
        error = np.mean((runs["ratio"] - 1) ** 2) ** 0.5
        seen = runs["ratio"] > 0
        misses = np.abs(np.log(runs["ratio"][seen])) / runs["reported"][seen]
        print(
            f"{name:<16}{runs['ratio'].mean():>7.3f}{error:>8.1%}"
            f"{np.median(runs['reported']):>9.1%}{misses.max(initial=0):>8.1f}"
            f"{runs['covered'].mean():>8.0%}{runs['warned'].mean():>7.0%}"
            f"{runs['weighed'].mean():>8.0%}{runs['calls'].mean():>10,.0f}{work(runs):>9,.1f}"
            f"{runs['seconds'].mean():>7.2f}",
            flush=True,
        )
        table.append((runs["covered"].mean(), np.log(work(runs))))
    covered, log_work = np.mean(table, axis=0)
    print(f"covered {covered:.1%}, geometric mean work {np.exp(log_work):,.1f}")


if __name__ == "__main__":
    main()
