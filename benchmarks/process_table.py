"""Table 1 of Jacquemart-Tomi, Morio and Le Gland (2013): a bridge of 1,000 steps reaches 4.

Usage: python benchmarks/process_table.py [RUNS [LOG]]. With a log file, runs that it already holds
are not made again, so a study can be interrupted or extended.
"""

import json
import sys
from pathlib import Path

import dask
import numpy as np

import dask_rare as dr
from dask_rare.examples.processes import brownian_bridge

TRUTH = 9.429e-15
ROWS = {
    "plain": (brownian_bridge(1000), None, "0.61"),
    "I2S, favour=0.05": (brownian_bridge(1000), 0.05, "0.36"),
    "time-dependent importance": (brownian_bridge(1000, barrier=4), None, ""),
}


def measure(name, seed):
    process, favour, _ = ROWS[name]
    result = dr.estimate(process >= 4, dr.PathSplitting(5000, 0.6, favour=favour), seed=seed)
    return {"name": name, **result.to_dict(), "levels": len(result.levels)}


def main(runs="100", log=None):
    lines = Path(log).read_text().splitlines() if log and Path(log).exists() else []
    done = {(run["name"], run["seed"]): run for run in map(json.loads, lines)}
    print("| Method | Error | In the paper | Mean over truth | Covered | Calls |")
    print("|---" * 6 + "|")
    for name, (_, _, printed) in ROWS.items():
        for seed in range(int(runs)):
            if (name, seed) not in done:
                done[name, seed] = measure(name, seed)
                if log:
                    with open(log, "a") as file:
                        print(json.dumps(done[name, seed]), file=file)
        found = [done[name, seed] for seed in range(int(runs))]
        ratios = np.array([run["value"] for run in found]) / TRUTH
        low, high = np.array([run["confidence_interval"] for run in found]).T
        print(
            f"| {name} | {ratios.std(ddof=1) / ratios.mean():.3f} | {printed} "
            f"| {ratios.mean():.3f} | {np.mean((low <= TRUTH) & (high >= TRUTH)):.0%} "
            f"| {np.mean([run['calls'] for run in found]):.2g} |"
        )


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main(*sys.argv[1:])
