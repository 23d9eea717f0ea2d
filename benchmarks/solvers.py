"""What running a solver costs: idle threads, isolation, and the log of calls.

python benchmarks/solvers.py [busy isolation log]
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import dask
import numpy as np
from distributed import Client

import dask_rare as dr
from dask_rare.cli.cluster import TUNING

THREADS, CALLS, SPREAD = 200, 10_000, 0.5


def timed(job):
    started = time.perf_counter()
    return job(), time.perf_counter() - started


def sleeper(x):
    time.sleep(np.exp(SPREAD * x[1] - SPREAD**2 / 2))  # lognormal, with a mean of a second
    return x[0]


def busy():
    """The calls' own seconds, over the threads times the whole run's."""
    here = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    event = dr.Model(sleeper, 2, vectorized=False) > 2
    with (
        dask.config.set(TUNING),  # Dask's profiler of 200 threads would take one of the two cores
        Client(n_workers=2, threads_per_worker=THREADS // 2, host="127.0.0.1", **here),
    ):
        dr.estimate(event, dr.MonteCarlo(THREADS), progress=False)  # the workers' imports
        for n in (CALLS // 5, CALLS // 2, CALLS):
            with tempfile.TemporaryDirectory() as folder:
                options = {"seed": 1, "checkpoint": folder, "progress": False}
                _, seconds = timed(partial(dr.estimate, event, dr.MonteCarlo(n), **options))
                share = dr.load_calls(folder).seconds.sum() / (THREADS * seconds)
            print(f"MonteCarlo({n:,}): {THREADS} threads {share:.0%} busy for {seconds:.0f} s")


def first(x):
    return x[0]


def run(n, **options):
    event = dr.Model(first, 10, vectorized=False, **options) > 2
    with dask.config.set(scheduler="synchronous"):
        return timed(lambda: dr.estimate(event, dr.MonteCarlo(n), seed=1, progress=False))


def isolation():
    more = run(20_000, isolated=True)[1] - run(20_000)[1]
    print(f"Isolation adds {1e3 * more / 20_000:.2f} ms a call")


def log(n=1_000_000):
    with tempfile.TemporaryDirectory() as folder:
        bare, writing, (result, reading) = run(n)[1], run(n, log=folder)[1], run(n, log=folder)
        files = [*Path(folder).iterdir()]
        size = sum(file.stat().st_size for file in files) / n
        calls, loading = timed(lambda: dr.load_calls(folder))
    print(f"A log of {len(calls):,} calls: {len(files)} files, {size:.0f} bytes a call")
    print(f"Writing adds {1e6 * (writing - bare) / n:.0f} µs a call")
    print(f"Reusing {result.reused:,} takes {reading:.0f} s, and load_calls {loading:.1f} s")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (busy, isolation, log)}
    for name in sys.argv[1:] or studies:
        studies[name]()
