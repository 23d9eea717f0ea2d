"""How the engine scales with particles and with blocks, on two worker processes.

python benchmarks/scale.py [particles blocks]
"""

import resource
import sys
import tempfile
import time

import numpy as np
import psutil
from speed import plane

import dask_rare as dr
from dask_rare.cli.cluster import local_cluster

EVENT = plane(5)


def timed(n, **options):
    start = time.perf_counter()
    result = dr.estimate(EVENT, dr.Splitting(n), seed=1, progress=False, **options)
    return result, time.perf_counter() - start


def particles():
    with local_cluster(2):
        timed(1_000_000)
        before, (result, seconds), after = timed(10**7), timed(10**8), timed(10**7)
        with tempfile.TemporaryDirectory() as folder:
            _, saved = timed(10**8, checkpoint=folder)
    tenth = (before[1] + after[1]) / 2
    ratio = seconds / tenth
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"100,000,000 particles in {seconds:.0f} s, true value 1e-6: {result}")
    print(f"Peak memory of the driver with its scheduler: {peak:.0f} MiB (under 500)")
    print(f"Time over that of a tenth as many: {ratio:.1f} (at most 11; {tenth:.1f} s)")
    print(f"Time with a checkpoint over time without: {saved / seconds:.2f} (at most 1.15)")
    calls = result.calls / after[0].calls  # a level more or less, as 1e-6 is a power of `keep`
    print(f"Calls over theirs: {calls:.1f}; time for ten times the calls: {10 * ratio / calls:.1f}")


def _accounts(client):
    """The scheduler thread's CPU seconds, the driver's, and the bytes sent between workers."""
    between = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
    loopback = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    scheduler = client.run_on_scheduler(time.thread_time)
    return np.array([scheduler, time.process_time() - scheduler, sum(between.values()), loopback])


def blocks():
    size = 20_000
    print(f"Per level, with {size:,} particles a block:")
    print("blocks  scheduler s  driver s  MB between workers  other MB  MB of population")
    with local_cluster(2) as client:
        timed(16 * size, chunks=size)
        for count in 16, 128, 1024:
            before = _accounts(client)
            result, _ = timed(count * size, chunks=size)
            scheduler, driver, between, sent = (_accounts(client) - before) / len(result.levels)
            print(
                f"{count:>6}{scheduler:>13.3f}{driver:>10.3f}{between / 1e6:>20.2f}"
                f"{(sent - between) / 1e6:>10.2f}{count * size * 50 / 1e6:>18.0f}",
                flush=True,
            )


if __name__ == "__main__":
    rows = {row.__name__: row for row in (particles, blocks)}
    for name in sys.argv[1:] or rows:
        rows[name]()
