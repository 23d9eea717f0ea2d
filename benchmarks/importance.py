"""Variance, coverage and warnings of the importance-sampling methods.

Run ``python benchmarks/importance.py [bridge | warnings | METHOD]...``, such as ``Twisting``.
"""

import sys
import warnings

import dask
import numpy as np
from scipy import stats

import dask_rare as dr
from dask_rare.examples import importance, static

RUNS = 30
CALLS = 100_000
METHODS = {m.__name__: m for m in (dr.CrossEntropy, dr.VarianceMinimization, dr.Twisting)}
PROBLEMS = {
    "bit error rate": static.Problem(importance.bit_error, importance.bit_error_rate()),
    "plane, 100 inputs": static.plane(100, 1e-9),
    "two sides, 12 inputs": static.two_sided(),
    "four branches": static.four_branches(),
    "decoy": static.decoy(),
    "ten modes": static.largest(),
    "five oblique planes, 40 inputs": static.oblique_planes(),
}
#: Means and standard deviations of normal proposals, for the first of two inputs above 4.
PROPOSALS = {
    "good: shifted": ([4, 0], [1, 1]),
    "good: wide": ([3, 0], [2, 1]),
    "good: a little astray": ([4, 0.8], [1, 1]),
    "bad: shifted too far": ([7.5, 0], [1, 1]),
    "bad: narrow": ([4, 0], [0.1, 1]),
    "bad: narrow across": ([4, 0], [1, 0.4]),
}


def tally(results, truth):
    """How many intervals hold the truth, how many runs warn, and how many miss without warning."""
    low, high = np.array([result.confidence_interval() for result in results]).T
    covered = (low <= truth) & (truth <= high)
    warned = np.array([bool(result.warnings) for result in results])
    return f"{covered.sum()} | {warned.sum()} | {(~covered & ~warned).sum()}"


def events(method):
    print(f"\n| {method.__name__}, {RUNS} runs | Work | Covered | Warned | Silent misses |")
    for name, problem in PROBLEMS.items():
        results = [
            dr.estimate(problem.event, method(), max_calls=CALLS, seed=s) for s in range(RUNS)
        ]
        work = CALLS * np.mean([(r.value / problem.probability - 1) ** 2 for r in results])
        print(f"| {name} | {work:.2g} | {tally(results, problem.probability)} |", flush=True)


def bridge():
    plain = (
        dr.expectation(importance.bridge, dr.MonteCarlo(10**6), seed=0).standard_error ** 2 * 100
    )
    methods = {name: method(10_000) for name, method in METHODS.items()}
    for method in dr.CrossEntropy, dr.VarianceMinimization:
        methods[f"{method.__name__}, power laws"] = method(10_000, family=importance.bridge_family)
    print(
        f"\n| Bridge, {RUNS} runs | Variance cut | With search | Covered | Warned | Silent misses |"
    )
    for name, method in methods.items():
        results = [dr.expectation(importance.bridge, method, seed=seed) for seed in range(RUNS)]
        cut = plain / np.mean([result.standard_error**2 for result in results])
        net = cut * 10_000 / np.mean([result.calls for result in results])
        print(f"| {name} | {cut:.1f} | {net:.1f} | {tally(results, importance.BRIDGE_MEAN)} |")


def alarms():
    event = dr.Model(lambda x: x[:, 0], 2) > 4
    print("\n| Proposal, 200 runs | Covered | Warned | Silent misses |")
    for name, (means, spreads) in PROPOSALS.items():
        method = dr.ImportanceSampling(stats.norm(means, spreads), n=10_000)
        results = [dr.estimate(event, method, seed=seed) for seed in range(200)]
        print(f"| {name} | {tally(results, stats.norm.sf(4))} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dr.RareWarning)
    dask.config.set(scheduler="synchronous")
    studies = {"bridge": bridge, "warnings": alarms}
    for study in sys.argv[1:] or [*studies, *METHODS]:
        studies[study]() if study in studies else events(METHODS[study])
