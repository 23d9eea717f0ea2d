"""The coverage of `tail_quantile`'s 95% interval in both tails, at default settings."""

import argparse
import itertools
import warnings

import dask
import numpy as np
from scipy import stats

import dask_rare as dr

#: A model, and the law of its score.
SCORES = {
    "normal": (dr.Model(lambda x: x.sum(axis=1), 4), stats.norm(0, 2)),
    "lognormal": (dr.Model(lambda x: x.prod(axis=1), [stats.lognorm(0.5)] * 4), stats.lognorm(1)),
    "pareto": (dr.Model(lambda x: x.min(axis=1), [stats.pareto(0.75)] * 2), stats.pareto(1.5)),
}
METHODS = {"auto": dr.Auto(), "splitting": dr.Splitting(), "last-particle": dr.LastParticle()}
CASES = list(itertools.product(("upper", "lower"), (1e-6, 1e-12)))


def row(name: str, tail: str, probability: float, method: object, seeds: range) -> str:
    model, law = SCORES[name]
    truth = (law.isf if tail == "upper" else law.ppf)(probability)
    results = [dr.tail_quantile(model, probability, method, tail=tail, seed=s) for s in seeds]
    covered = [low <= truth <= high for low, high in (r.confidence_interval() for r in results)]
    error = np.sqrt(np.mean([(r.value / truth - 1) ** 2 for r in results]))
    calls = np.mean([r.calls for r in results])
    figures = f"{calls:,.0f} | {error:.1e} | {np.mean(covered):.1%}"
    return f"| {name} | {tail} | {probability:g} | {figures} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=METHODS, default="auto")
    parser.add_argument("--only", choices=SCORES, nargs="*", default=SCORES)
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    print("| Score | Tail | Probability | Calls | Error | Covered |\n|---|---|---|---|---|---|")
    for index, (name, case) in enumerate(itertools.product(SCORES, CASES)):
        if name in options.only:  # seeds of its own, so that rows are independent
            seeds = range(index * options.runs, (index + 1) * options.runs)
            print(row(name, *case, METHODS[options.method], seeds), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dr.RareWarning)
    with dask.config.set(scheduler="synchronous"):
        main()
