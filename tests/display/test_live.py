"""The live display, in a real Jupyter kernel."""

import os
import time
from pathlib import Path

import pytest
from jupyter_client import KernelManager

import dask_rare as dr
from dask_rare.display.live import Live
from dask_rare.display.snapshot import Snapshot

ROOT = str(Path(dr.__file__).parents[1])
SETUP = """
import time
import dask_rare as dr
from distributed import Client

def slow(x):
    time.sleep(0.15)
    return x[:, 0]
"""
CELL = "dr.estimate(dr.Model(slow, 1) > 7, dr.Splitting(2000, 0.5), seed=0, checkpoint='run.zarr')"
CLUSTER = """
here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
client = Client(processes=False, n_workers=1, worker_dashboard_address="127.0.0.1:0", **here)
print(client.dashboard_link)
"""


@pytest.fixture
def kernel(tmp_path):
    manager = KernelManager(ip="127.0.0.1")
    manager.start_kernel(cwd=tmp_path, env={**os.environ, "PYTHONPATH": ROOT})
    client = manager.blocking_client()
    client.start_channels()
    client.wait_for_ready(60)

    def execute(code, interrupt_at=None):
        def note(message):
            nonlocal interrupt_at
            outputs.append(message["content"])
            if interrupt_at and interrupt_at in "".join(panels(outputs[-1:])):
                interrupt_at = manager.interrupt_kernel()

        outputs = []
        client.execute_interactive(code, output_hook=note, timeout=120)
        return outputs

    try:
        execute(SETUP)
        yield execute
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def panels(outputs):
    return [x["data"]["text/html"] for x in outputs if x.get("transient", {}).get("display_id")]


@pytest.mark.slow
def test_an_interrupted_cell_resumes(kernel, tmp_path):
    outputs = kernel(CELL, interrupt_at="about ")
    *_, running, stopped = panels(outputs)
    assert all(word in running for word in ("level ", "below ", "Calls", "Time left"))
    assert ">stopped<" in stopped
    assert [x["traceback"] for x in outputs if "traceback" in x] == [["KeyboardInterrupt"]]
    assert any("To resume" in x.get("text", "") for x in outputs)
    so_far = dr.load(tmp_path / "run.zarr")
    assert so_far.status == "running"

    first, *_, last = panels(kernel(CELL))
    unbroken = dr.estimate(dr.Model(lambda x: x[:, 0], 1) > 7, dr.Splitting(2000, 0.5), seed=0)
    assert f"{so_far.calls:,}" in first
    assert "complete" in last
    assert dr.load(tmp_path / "run.zarr") == unbroken

    outputs = kernel("dr.estimate(dr.Model(lambda x: 1 / 0, 1) > 7)")
    (shown,) = ("\n".join(x["traceback"]) for x in outputs if "traceback" in x)
    assert "1 / 0" in shown and "ModelError: The score raised" in shown and ROOT not in shown

    link = "".join(x.get("text", "") for x in kernel(CLUSTER)).strip().replace("/status", "/rare")
    assert f'href="{link}"' in panels(kernel(CELL))[0]
    assert not panels(kernel(CELL.replace("seed=0", "progress=False")))


@pytest.mark.slow
def test_the_kernels_own_workers_outlive_an_interrupt(kernel, tmp_path):
    kernel(CLUSTER.replace("processes=False", "processes=True"))
    try:
        assert ">stopped<" in panels(kernel(CELL, interrupt_at="about "))[-1]
        kernel(CELL.replace("seed=0", "max_time=60"))
        assert dr.load(tmp_path / "run.zarr").status == "complete"
    finally:
        kernel("client.close()")


def test_the_clock_moves_during_a_slow_level():
    class Kept(Live):
        def draw(self, shot):
            drawn.append(shot)

    drawn, screen = [], Kept(0.001)
    screen.update(Snapshot("title", "method", left=1000.0))
    while len(drawn) < 3:
        time.sleep(0.001)
    screen.update(Snapshot("title", "method", "complete"))
    assert drawn[0].elapsed < drawn[1].elapsed < drawn[2].elapsed
    assert drawn[2].elapsed + drawn[2].left == pytest.approx(1000)
    assert drawn[-1].status == "complete"
