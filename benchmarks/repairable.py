"""Repairable systems: ours beside the printed figures and the true values.

Usage: python benchmarks/repairable.py [paper|large|random [SEEDS]]
"""

import sys
import warnings
from pathlib import Path

import dask
import numpy as np

import dask_rare as dr
from dask_rare.examples.repairable import server_farm, three_types
from dask_rare.methods.zero_variance.chains import ChainSampler

sys.path.insert(0, str(Path(__file__).parent.parent))  # the true values are the tests' own
from tests.chains import lumped, random_system, system_truth
from tests.harness import covers

PATHS = 10_000
PRINTED = {1e-2: "0.79", 1e-3: "0.204", 1e-5: "", 1e-8: ""}


def kind(count, failure, repair=1.0):
    return {"count": count, "failure": failure, "repair": repair}


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*names):
    row(*names)
    print("|---" * len(names) + "|")


def measure(event, method, truth, seeds):
    """The mean over the truth, the error per path over all runs' values, and the coverage."""
    results = [dr.estimate(event, method, seed=seed) for seed in range(seeds)]
    ratios = np.array([result.value for result in results]) / truth
    error = np.sqrt(PATHS * np.mean((ratios - 1) ** 2))
    covered = np.mean([covers(result, truth) for result in results])
    return f"{ratios.mean():.4f}", f"{error:.2g}", f"{covered:.0%}"


def paper(seeds=100):
    """With the survey cut down to the start, the most likely path alone guides, as in the paper."""
    first = "ε", "True", "By default", "Paths alone: mean over truth"
    header(*first, "Error per path", "Covered", "Printed error")
    for rarity, printed in PRINTED.items():
        kinds = [kind(6, rate) for rate in (rarity, 1.5 * rarity, 2 * rarity**2)]
        truth, _ = system_truth(kinds, lambda x: (x >= 5).any(axis=1))
        event = three_types(rarity).goes_down()
        figures = measure(event, ChainSampler(PATHS, states=1), truth, seeds)
        row(f"{rarity:g}", f"{truth:.7e}", f"{dr.estimate(event).value:.7e}", *figures, printed)


def large(seeds=10):
    """Types that are copies of each other lump into a system small enough for elimination."""
    farm = server_farm(), *system_truth([kind(80, 1e-3)], lambda x: x[:, 0] > 8)
    kinds, sizes = [kind(3, 3e-3), kind(3, 1e-3, 0.5), kind(3, 5e-4, 2)], np.array([1, 1.7, 2.6])
    capacity = lumped(kinds, 6, lambda x: x @ sizes >= 17)
    header("System", "States", "True", "Mean over truth", "Error per path", "Covered")
    for name, states, (system, truth, _) in [
        ("Any 9 of 80 servers", 5**20, farm),
        ("Lost capacity, 18 types", 4**18, capacity),
    ]:
        figures = measure(system.goes_down(), dr.ZeroVariance(PATHS), truth, seeds)
        row(name, f"{states:.1e}", f"{truth:.4e}", *figures)


def random(seeds=60):
    """A survey of 10 states stands for a system that is far larger than the survey."""
    header("ε", "Covered", "Warned", "Missed with no warning", "Median error per path")
    for rarity in (1e-1, 1e-2, 1e-4):
        runs = []
        for seed in range(100, 100 + seeds):
            arguments = random_system(seed, rarity)
            event = dr.RepairableSystem(**arguments).goes_down()
            result = dr.estimate(event, ChainSampler(2000, states=10), seed=seed)
            held = covers(result, system_truth(**arguments)[0])
            runs.append((held, bool(result.warnings), result.rel_error * np.sqrt(2000)))
        held, warned, errors = np.array(runs).T
        shares = (f"{x.mean():.0%}" for x in (held, warned, (1 - held) * (1 - warned)))
        row(f"{rarity:g}", *shares, f"{np.median(errors):.2g}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dr.RareWarning)
    studies = {study.__name__: study for study in (paper, large, random)}
    with dask.config.set(scheduler="synchronous"):
        for name in sys.argv[1:2] or studies:
            studies[name](*map(int, sys.argv[2:]))
            print()
