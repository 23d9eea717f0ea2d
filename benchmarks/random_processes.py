"""`Auto`, run to 10%, on processes drawn at random whose probabilities are known exactly.

Usage: python -m benchmarks.random_processes [COUNT [FIRST_SEED]]. Each run's line goes to stderr.
"""

import sys
import time
import warnings

import dask
import numpy as np

import dask_rare as dr
from tests.harness import covers
from tests.random_processes import random_process


def measure(seed):
    problem, started = random_process(seed), time.process_time()
    result = dr.estimate(
        problem.event, rel_error=0.1, max_calls=2 * 10**7, seed=seed, progress=False
    )
    warned, ratio = bool(result.warnings), result.value / problem.truth
    silent = not (warned or covers(result, problem.truth, 0.999))
    figures = covers(result, problem.truth), silent, warned, ratio, result.calls
    seconds = time.process_time() - started
    line = f"{ratio:.2f} {result.rel_error:.2f} {result.calls:.1e} {seconds:.1f}s"
    print(seed, problem.kind, f"{problem.truth:.0e}", line, *figures[:3], file=sys.stderr)
    return (problem.kind, "all with jumps" if problem.has_jumps else "all without", "all"), figures


def main(count="105", first="1000"):
    runs = [measure(seed) for seed in range(int(first), int(first) + int(count))]
    print("| Kind | Runs | Covered | Missed silently | Warned | Mean over truth | Median calls |")
    print("|---" * 7 + "|")
    for kind in dict.fromkeys(names[place] for place in range(3) for names, _ in runs):
        rows = np.array([figures for names, figures in runs if kind in names])
        covered, silent, warned, ratio, _ = rows.mean(axis=0)
        print(
            f"| {kind} | {len(rows)} | {covered:.0%} | {silent:.0%} | {warned:.0%} | {ratio:.2f} "
            f"| {np.median(rows[:, -1]):.1e} |"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dr.RareWarning)
    with dask.config.set(scheduler="synchronous"):
        main(*sys.argv[1:])
