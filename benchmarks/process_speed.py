"""Particle steps a second at n = 100,000: against a bare NumPy loop, and on one and two workers.

Usage: python benchmarks/process_speed.py [thread workers auto]
"""

import sys
import time

import dask
import numpy as np

import dask_rare as dr
from dask_rare.cli.cluster import local_cluster
from dask_rare.examples import processes as examples

N = 100_000


def _walk(x, t, rng):
    return x + rng.standard_normal(x.shape)


walk = dr.Process(0.0, _walk, lambda x, t: x[:, 0], horizon=1000)
CASES = {
    "bridge, 1,000 steps": (examples.brownian_bridge(1000) >= 2, dr.PathSplitting(N)),
    "bridge, 100 steps": (examples.bridge_crossing, dr.PathSplitting(N)),
    "tandem queues": (examples.queue_overflow, dr.PathSplitting(N)),
    "walk, 1,000 steps, at the horizon": (walk.final >= 130, dr.InteractingParticles(N)),
}


def bare_rate(event, steps=99):
    """Step and score every particle, and do nothing else."""
    process, rng = event.process, np.random.default_rng(0)
    x, t = np.tile(process.start, (N, 1)), np.zeros(N, dtype=int)
    started = time.perf_counter()
    for _ in range(steps):
        x = process.step(x, t, rng)
        t += 1
        process.score(x, t)
    return N * steps / (time.perf_counter() - started)


def rate(event, method):
    started = time.perf_counter()
    return dr.estimate(event, method, seed=0).calls / (time.perf_counter() - started)


def thread():
    print("| Process | Steps a second | Over a bare loop |\n|---|---|---|")
    with dask.config.set(scheduler="synchronous"):
        for name, (event, method) in CASES.items():
            ours, bare = rate(event, method), max(bare_rate(event) for _ in range(3))
            print(f"| {name} | {ours:.3g} | {ours / bare:.2f} |", flush=True)


def _on_one_and_two(jobs):
    print("| Run | Seconds on one worker | Two workers over one |\n|---|---|---|")
    with local_cluster(1) as one, local_cluster(2) as two:
        for name, job in {"": _warm_up, **jobs, "independent bare loops": _bare_loops}.items():
            seconds = []
            for client in one, two:
                with dask.config.set(scheduler=client):
                    started = time.perf_counter()
                    job(client)
                    seconds.append(time.perf_counter() - started)
            if name:
                print(f"| {name} | {seconds[0]:.0f} | {seconds[0] / seconds[1]:.2f} |", flush=True)


def _warm_up(client):
    dr.estimate(examples.brownian_bridge(10) >= 1, dr.PathSplitting(N))


def _bare_loops(client):
    client.run(bare_rate, examples.brownian_bridge(2000) >= 2, 1998 // len(client.nthreads()))


def workers():
    _on_one_and_two({name: lambda _, case=case: rate(*case) for name, case in CASES.items()})


def auto():
    def job(event, calls):
        return lambda _: dr.estimate(event, max_calls=calls, seed=0)

    bridge, queue = examples.bridge_crossing, examples.queue_overflow
    _on_one_and_two({"bridge": job(bridge, 200_000_000), "queues": job(queue, 150_000_000)})


if __name__ == "__main__":
    parts = {part.__name__: part for part in (thread, workers, auto)}
    for name in sys.argv[1:] or parts:
        parts[name]()
