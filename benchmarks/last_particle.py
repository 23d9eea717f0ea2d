"""The last particle's error against the ideal sqrt(-ln p / n), and its intervals' coverage."""

import argparse
import math
import warnings

import dask
import numpy as np
from scipy import stats

import dask_rare as dr

PROBABILITY = 1e-9
#: The inputs whose sum is the score, and the law of that sum.
TAILS = {"gaussian": (4, stats.norm(0, 2)), "gamma": ([stats.expon()] * 5, stats.gamma(5))}


def covered(results: list[dr.Result], truth: float) -> float:
    return np.mean(
        [low <= truth <= high for low, high in (r.confidence_interval() for r in results)]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=TAILS, nargs="*", default=TAILS)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--n", type=int, default=1000)
    options = parser.parse_args()
    method, seeds = dr.LastParticle(options.n), range(options.runs)
    ideal = math.sqrt(-math.log(PROBABILITY) / options.n)
    print("| Tail | Calls | Error | Over the ideal | Probability covered | Quantile covered |")
    print("|---|---|---|---|---|---|")
    for name in options.only:
        inputs, law = TAILS[name]
        model, quantile = dr.Model(lambda x: x.sum(axis=1), inputs), law.isf(PROBABILITY)
        chances = [dr.estimate(model > quantile, method, seed=seed) for seed in seeds]
        quantiles = [dr.tail_quantile(model, PROBABILITY, method, seed=seed) for seed in seeds]
        error = math.sqrt(np.mean([(r.value / PROBABILITY - 1) ** 2 for r in chances]))
        print(
            f"| {name} | {np.mean([r.calls for r in chances]):,.0f} | {error:.1%} "
            f"| {error / ideal:.2f} | {covered(chances, PROBABILITY):.1%} "
            f"| {covered(quantiles, quantile):.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dr.RareWarning)
    with dask.config.set(scheduler="synchronous"):
        main()
