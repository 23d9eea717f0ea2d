"""What every method promises."""

import json

import dask
import pytest

import dask_rare as dr
from tests.harness import Interruption, all_cases, assert_agrees, interrupt_after

pytestmark = [
    pytest.mark.parametrize("case", all_cases()),
    pytest.mark.filterwarnings("ignore::dask_rare.RareWarning"),
]

_unbroken = {}


def unbroken(case):
    """The case's result, and the results so far that led to it."""
    if case.name not in _unbroken:
        steps = []
        _unbroken[case.name] = case.ask(seed=1, chunks=case.chunks, progress=steps.append), steps
    return _unbroken[case.name]


def test_agrees_with_the_truth(case):
    result, _ = unbroken(case)
    assert_agrees(result, case.truth, case.error)
    assert result.levels
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["value"] == result.value


def test_another_seed_gives_other_bits(case):
    assert case.ask(seed=2, chunks=case.chunks).value != unbroken(case)[0].value


def test_same_bits_on_threads(case):
    with dask.config.set(scheduler="threads"):
        assert case.ask(seed=1, chunks=case.chunks) == unbroken(case)[0]


def test_same_bits_on_worker_processes(case, two_workers):
    with dask.config.set(scheduler=two_workers):
        assert case.ask(seed=1, chunks=case.chunks) == unbroken(case)[0]


def test_same_bits_after_interruptions(case, tmp_path):
    """After every step; in a long run, at eight places."""
    expected, steps = unbroken(case)
    stride = -(-len(steps) // 8)
    options = {"seed": 1, "chunks": case.chunks, "checkpoint": tmp_path}
    for so_far in steps[stride:-1:stride]:
        with pytest.raises(Interruption):
            case.ask(**options, progress=interrupt_after(stride))
        assert dr.load(tmp_path) == so_far
        assert so_far.status == "running"
    assert case.ask(**options) == expected
    assert case.ask(checkpoint=tmp_path) == expected
    assert dr.load(tmp_path) == expected


@pytest.mark.parametrize("share", [0.001, 0.6])
def test_a_short_budget_is_kept_and_the_interval_holds(case, share):
    budget = max(int(share * unbroken(case)[0].calls), 1)
    result = case.ask(seed=1, chunks=case.chunks, max_calls=budget, rel_error=1e-6)
    low, high = result.confidence_interval(0.9999)
    assert result.status == "budget"
    assert result.calls <= budget
    assert low <= case.truth <= high


def test_a_finished_run_goes_on_to_a_tighter_target(case, tmp_path):
    first = case.ask(seed=1, chunks=case.chunks, checkpoint=tmp_path)
    target = 0.75 * first.rel_error
    second = case.ask(checkpoint=tmp_path, rel_error=target)
    assert second.calls > first.calls
    assert_agrees(second, case.truth, target)
