"""BLAS has one thread wherever a model runs, and afterwards what it had before."""

import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
from threadpoolctl import ThreadpoolController

import dask_rare as dr

BLAS = ThreadpoolController().select(user_api="blas").lib_controllers

pytestmark = pytest.mark.skipif(not BLAS, reason="needs a BLAS that can be limited")


def limits():
    return {library.num_threads for library in BLAS}


def run(score):
    return dr.estimate(dr.Model(score, 1) > 0, dr.MonteCarlo(100), seed=1, chunks=50)


def test_runs_that_overlap():
    first_in, second_in, seen = threading.Event(), threading.Event(), set()

    def early(x):
        first_in.set()
        second_in.wait()
        return x[:, 0]

    def late(x):
        second_in.set()
        first.result()
        seen.update(limits())
        return x[:, 0]

    def set_limits(counts):
        with ThreadPoolExecutor(1) as passing:  # which keeps no hold on them
            passing.submit(lambda: [x.set_num_threads(n) for x, n in counts]).result()

    before = [(library, library.num_threads) for library in BLAS]
    set_limits([(library, 2) for library in BLAS])
    try:
        with ThreadPoolExecutor(1) as pool:
            first = pool.submit(run, early)
            first_in.wait()
            run(late)
            assert (seen, limits()) == ({1}, {2})
    finally:
        set_limits(before)


def test_a_limit_for_each_thread_reaches_dasks_threads(monkeypatch):
    """As with MKL, or OpenBLAS on OpenMP."""
    own, seen = threading.local(), set()
    for kind in {type(library) for library in BLAS}:
        monkeypatch.setattr(kind, "get_num_threads", lambda x: vars(own).get(x.filepath, 4))
        monkeypatch.setattr(kind, "set_num_threads", lambda x, n: setattr(own, x.filepath, n))
    with ThreadPoolExecutor(1) as pool, dask.config.set(scheduler="threads", pool=pool):
        run(lambda x: seen.update(limits()) or x[:, 0])
        assert (seen, limits(), pool.submit(limits).result()) == ({1}, {4}, {4})
