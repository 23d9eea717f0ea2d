"""The engine's speed, as ratios within one run.

    python benchmarks/speed.py [numpy workers long ceiling scalar small checkpoint]

The two sides of a ratio alternate, and the figure is the ratio of their median times.
"""

import shutil
import statistics
import sys
import tempfile
import time

import dask
import numpy as np
from scipy import stats

import dask_rare as dr
from dask_rare.cli.cluster import local_cluster

LARGE = 4_000_000


def total(x):
    return x.sum(axis=1)


def plane(inputs):
    return dr.Model(total, inputs) > np.sqrt(inputs) * stats.norm.isf(1e-6)


def burn(x):
    """Pure Python for 5 ms of this thread's processor time."""
    end = time.thread_time() + 0.005
    while time.thread_time() < end:
        sum(range(200))
    return x[0]


def large(scheduler, n=LARGE, **options):
    with dask.config.set(scheduler=scheduler):
        return dr.estimate(plane(10), dr.Splitting(n), seed=1, progress=False, **options)


def medians(*jobs, repeats=3):
    times = [[] for _ in jobs]
    for _ in range(repeats):
        for job, taken in zip(jobs, times, strict=True):
            start = time.perf_counter()
            job()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken) for taken in times]


def show(what, ratio, target, *seconds):
    times = " and ".join(f"{taken:.3g} s" for taken in seconds)
    print(f"{what:<58}{ratio:>6.2f}  ({target}; {times})", flush=True)


def bare(rows):
    rng, buffer = np.random.default_rng(0), np.empty((10_000, 10))
    for _ in range(rows // len(buffer)):
        rng.standard_normal(out=buffer).sum(axis=1)


def numpy():
    calls = large("synchronous").calls
    loop, ours = medians(lambda: bare(calls), lambda: large("synchronous"))
    show("Rows per second over a bare NumPy loop's", loop / ours, "at least 0.75", loop, ours)


def _one_and_two(what, job, repeats):
    with local_cluster(1) as one, local_cluster(2) as two:
        for client in one, two:
            with dask.config.set(scheduler=client):
                dr.estimate(plane(10), dr.Splitting(100_000), progress=False)
        alone, together = medians(lambda: job(one), lambda: job(two), repeats=repeats)
    show(f"Two workers over one, {what}", alone / together, "at least 1.75", alone, together)


def workers():
    _one_and_two("4,000,000 particles", large, 5)


def long():
    _one_and_two("16,000,000 particles", lambda client: large(client, 4 * LARGE), 1)


def ceiling():
    def job(client):
        client.run(bare, 10_000_000 // len(client.nthreads()))

    _one_and_two("bare NumPy loops (the ceiling)", job, 5)


def scalar():
    event = dr.Model(burn, 5, vectorized=False) > 3

    def job(client):
        with dask.config.set(scheduler=client):
            dr.estimate(event, dr.Splitting(1000), seed=1, progress=False)

    _one_and_two("a scalar model of 5 ms", job, 1)


def small():
    import openturns as ot

    def subset():
        function = ot.PythonFunction(5, 1, func_sample=lambda x: total(np.asarray(x))[:, None])
        output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(5)))
        sampler = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Greater(), plane(5).threshold))
        sampler.setMaximumOuterSampling(10)
        sampler.setBlockSize(1000)
        sampler.setConditionalProbability(0.1)
        sampler.run()

    def ours():
        dr.estimate(plane(5), dr.Splitting(10_000), progress=False)

    mine, theirs = medians(ours, subset, repeats=15)
    show("Time of 10,000 particles over OpenTURNS'", mine / theirs, "at most 3", mine, theirs)


def checkpoint():
    def compare(where, scheduler):
        folder = tempfile.mkdtemp()
        paths = (f"{folder}/{index}.zarr" for index in range(99))
        plain, saved = medians(
            lambda: large(scheduler), lambda: large(scheduler, checkpoint=next(paths))
        )
        shutil.rmtree(folder)
        what = f"Time with a checkpoint over time without, {where}"
        show(what, saved / plain, "at most 1.1 on two workers", saved, plain)

    compare("one thread", "synchronous")
    with local_cluster(2) as client:
        compare("two workers", client)


if __name__ == "__main__":
    rows = {row.__name__: row for row in (numpy, workers, long, ceiling, scalar, small, checkpoint)}
    for name in sys.argv[1:] or rows:
        rows[name]()
