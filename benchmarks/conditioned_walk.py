"""Variance, coverage and cost of ``ConditionedWalk``, against exact probabilities.

Run ``python benchmarks/conditioned_walk.py [twisting | printed | auto | coverage [PROBLEM...]]``.
"""

import math
import sys
import time
import warnings
from functools import reduce

import dask
import numpy as np
from scipy import stats

import dask_rare as dr
from dask_rare.examples import sums
from dask_rare.examples.static import Problem

RUNS, DRAWS = 200, 1000
LONG_RUN = 100_000
#: The least error in tables 5 and 6 of Botev, L'Ecuyer and Tuffin, by terms, for 100,000 draws.
PRINTED = {6: 0.0162, 12: 0.02}
NORMAL, EXPONENTIAL = stats.norm(), stats.expon()


def excess(low, high):
    """100 exponential claims over a deductible of 3: a binomial number of exponentials."""
    mean, counts = (
        dr.SampleMean(EXPONENTIAL, 100, lambda x: np.maximum(x - 3, 0)),
        np.arange(1, 101),
    )
    inside = stats.gamma.sf(100 * low, counts) - stats.gamma.sf(100 * high, counts)
    return Problem((mean > low) & (mean < high), stats.binom.pmf(counts, 100, np.exp(-3)) @ inside)


def rare_jumps():
    parts = [stats.Normal(), stats.Normal(mu=20.0, sigma=1.0)]
    mean, jumps = dr.SampleMean(stats.Mixture(parts, weights=[1 - 1e-6, 1e-6]), 100), np.arange(101)
    return Problem(mean > 0.8, stats.binom.pmf(jumps, 100, 1e-6) @ NORMAL.sf(8 - 2 * jumps))


def rounded_waves():
    """A transform that is neither monotone nor continuous. Its five values are convolved."""
    mean = dr.SampleMean(stats.uniform(), 40, lambda x: np.rint(2 * np.sin(6 * np.pi * x)))
    masses = np.diff(np.arcsin([-1, -0.75, -0.25, 0.25, 0.75, 1])) / np.pi
    return Problem(mean >= 1.5, reduce(np.convolve, [masses] * 40)[140:].sum())


def between(mean, low, high, law):
    return Problem((mean > low) & (mean < high), law.sf(low) - law.sf(high))


def beyond(mean, threshold, law):
    if threshold < law.median():
        return Problem(mean < threshold, law.cdf(threshold))
    return Problem(mean > threshold, law.sf(threshold))


def squares(terms):
    return dr.SampleMean(NORMAL, terms, np.square)


PROBLEMS = {
    "normal": sums.normal_mean(),
    "exponential": sums.exponential_mean(),
    "two sides": sums.two_sided_walk(100, 0.6, -0.62),
    "two terms": sums.exponential_mean(2, 50),
    "narrow": between(dr.SampleMean(NORMAL, 100), 0.6, 0.6001, stats.norm(0, 0.1)),
    "uniform": Problem(dr.SampleMean(stats.uniform(), 20) > 0.99, 0.2**20 / math.factorial(20)),
    "Poisson": Problem(dr.SampleMean(stats.poisson(2), 50) >= 3.5, stats.poisson.sf(174, 100)),
    "small squares": beyond(squares(3), 1e-8, stats.chi2(3, scale=1 / 3)),
    "light side of Levy": beyond(dr.SampleMean(stats.levy(), 20), 0.5, stats.levy(scale=20)),
    "rounded waves": rounded_waves(),
    "rare jumps": rare_jumps(),
    "deductible": excess(0.4, np.inf),
    "narrow, squares": between(squares(10), 6, 6.001, stats.chi2(10, scale=0.1)),
    "narrow, deductible": excess(0.4, 0.4002),
}


def variance(result):
    """The variance of one draw over the squared probability, with no search counted."""
    draws = sum(level["draws"] for level in result.levels if level.get("counted", True))
    return draws * result.rel_error**2


def twisting():
    """Against the one best twist, exact and drawn, and against the twists that Twisting finds."""
    twist = 1 - 1 / 1.67
    best = {
        "normal": (stats.norm(0.56), math.exp(5.6**2) * NORMAL.sf(11.2)),
        "exponential": (
            stats.expon(scale=1.67),
            (1 - twist**2) ** -100 * stats.gamma.sf(167 * (1 + twist), 100),
        ),
    }
    print("\n| 100 terms | True | Ours | Variance per draw | One twist (exact) | Twisting |")
    for name in "normal", "exponential", "two sides":
        event, truth = PROBLEMS[name].event, PROBLEMS[name].probability
        ours = dr.estimate(event, dr.ConditionedWalk(LONG_RUN), seed=0)
        fitted = dr.estimate(event, dr.Twisting(LONG_RUN), seed=0)
        plain = "none"
        if name in best:
            law, second_moment = best[name]
            drawn = dr.estimate(event, dr.ImportanceSampling([law] * 100, LONG_RUN), seed=0)
            plain = f"{variance(drawn):.2f} ({second_moment / truth**2 - 1:.2f})"
        print(
            f"| {name} | {truth:.5g} | {ours.value:.5g} ± {ours.rel_error:.3%} "
            f"| {variance(ours):.2g} | {plain} | {variance(fitted):.2f} |"
        )


def printed():
    print("\n| Two-sided walk | True | Ours | Error | Least printed error |")
    for terms, error in PRINTED.items():
        problem = sums.two_sided_walk(terms)
        ours = dr.estimate(problem.event, dr.ConditionedWalk(LONG_RUN), seed=0)
        print(
            f"| {terms} terms | {problem.probability:.5g} | {ours.value:.5g} "
            f"| {ours.rel_error:.3%} | {error:.2%} |"
        )


def auto():
    """The same events, of a model that does not say that it is a mean."""
    print("\n| To 1% | Calls | Calls of Auto on a plain Model | Its CPU time over ours |")
    for name in "normal", "exponential", "Poisson", "rare jumps":
        event, costs = PROBLEMS[name].event, []
        plain = dr.Model(event.model.score, event.model.inputs) >= event.target
        for asked, method in (event, dr.ConditionedWalk()), (plain, dr.Auto()):
            started = time.process_time()
            calls = dr.estimate(asked, method, rel_error=0.01, seed=0).calls
            costs.append((calls, time.process_time() - started))
        (ours, our_time), (theirs, their_time) = costs
        print(f"| {name} | {ours:,} | {theirs:,} | {their_time / our_time:.0f} |")


def coverage(*names):
    print(f"\n| {RUNS} runs of {DRAWS} | True | Bias | Variance per draw | Covered | Warned |")
    for name in names or PROBLEMS:
        event, truth = PROBLEMS[name].event, PROBLEMS[name].probability
        results = [dr.estimate(event, dr.ConditionedWalk(DRAWS), seed=seed) for seed in range(RUNS)]
        errors = np.array([result.value / truth - 1 for result in results])
        low, high = np.array([result.confidence_interval() for result in results]).T
        print(
            f"| {name} | {truth:.1e} | {errors.mean():+.2%} ± {stats.sem(errors):.2%} "
            f"| {DRAWS * np.mean(errors**2):.2g} | {np.mean((low <= truth) & (truth <= high)):.1%} "
            f"| {np.mean([bool(result.warnings) for result in results]):.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dr.RareWarning)
    dask.config.set(scheduler="synchronous")
    studies = {study.__name__: study for study in (twisting, printed, auto, coverage)}
    for study in sys.argv[1:2] or studies:
        studies[study](*sys.argv[2:])
