"""Sizes beyond the manual's limits are refused at once, under caps on memory and CPU time."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from dask_rare import checks

ROOT = Path(__file__).parent.parent
CHILD = """
import json, resource, sys
import dask, numpy as np, psutil
from scipy import stats
import dask_rare as dr

dask.config.set(scheduler="sync")
event = dr.Model(lambda x: x[:, 0], 1) > 1
walk = dr.Process(0.0, lambda x, t, rng: x + 1, lambda x, t: x[:, 0], horizon=5) > 3
result = dr.estimate(event, dr.MonteCarlo(100), seed=1)
cap = psutil.Process().memory_info().vms + 2**28
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for line in sys.argv[1:]:
    try:
        print(json.dumps(repr(eval(line))))
    except Exception as error:
        print(json.dumps(f"{type(error).__name__}: {error}"))
"""
MILLION = "must be at most 1,000,000, not 1,000,000,000"
BLOCKS = "makes 10,000,000 blocks of 1, and the limit is 100,000. Give chunks=100 or more"
REFUSALS = {
    "dr.Model(sum, 1e9)": f"ValueError: inputs {MILLION}",
    "dr.Model(sum, range(10**9))": f"ValueError: the length of inputs {MILLION}",
    "dr.Model(sum, stats.norm(np.broadcast_to(0.0, 10**9)))": f"its parameters {MILLION}",
    "dr.SampleMean(stats.norm(), 1e9)": f"ValueError: terms {MILLION}",
    "dr.PathSplitting(paths=10**9)": f"ValueError: paths {MILLION}",
    "dr.InteractingParticles(paths=10**9)": f"ValueError: paths {MILLION}",
    "result.samples(10**9)": "ValueError: n must be at most 10,000,000",
    "dr.estimate(event, dr.Splitting(1e7), chunks=1, max_time=1)": f"ValueError: n {BLOCKS}",
    "dr.estimate(event, dr.MonteCarlo(1e7), chunks=1)": f"ValueError: n {BLOCKS}",
    "dr.estimate(event, dr.CrossEntropy(pilot=1e7), chunks=1)": f"ValueError: pilot {BLOCKS}",
    "dr.estimate(walk, dr.PathSplitting(1e7), chunks=1)": f"ValueError: n {BLOCKS}",
    "dr.estimate(event, dr.Splitting(4e7), chunks=4e7)": "RareError: The run is out of memory",
    "dr.estimate(event, dr.MonteCarlo(1e7), chunks=1, max_calls=20).status": "'budget'",
}


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_refusals():
    command = [sys.executable, "-c", CHILD, *REFUSALS]
    done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True)
    for (line, words), said in zip(REFUSALS.items(), done.stdout.splitlines(), strict=True):
        assert words in json.loads(said), line


def test_the_manual_states_each_limit():
    table = (ROOT / "docs" / "methods.md").read_text("utf-8").partition("## Limits on size")[2]
    for limit in checks.MOST_INPUTS, checks.MOST_PATHS, checks.MOST_SAMPLES, checks.MOST_BLOCKS:
        assert f"| {limit:,} |" in table
