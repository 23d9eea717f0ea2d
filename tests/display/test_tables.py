from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.results.context import MOST_ROWS, extended
from dask_rare.results.estimates import Student
from tests.fixtures import FOLDER
from tests.harness import Interruption, interrupt_after

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
line = dr.Model(lambda x: x[:, 0], 2)


def test_samples_carry_the_names_of_the_inputs(beam):
    table = beam.to_pandas("samples", n=50)
    assert list(table.columns) == ["strength", "load", "idle"]
    assert np.array_equal(table, beam.samples(50))
    assert (table.strength < table.load).all()


def test_an_unseen_event_has_columns_and_no_rows():
    table = dr.estimate(line > 9, dr.MonteCarlo(10), seed=1).to_pandas("samples")
    assert (list(table.columns), len(table)) == (["x0", "x1"], 0)


def test_levels(beam):
    table = beam.to_pandas()
    assert list(table.value) == [entry["value"] for entry in beam.levels]
    assert table.threshold[0] == beam.levels[0]["threshold"]
    assert table.threshold.dropna().iloc[-1] == 0


def test_the_rough_tail_holds_the_truth_and_ends_at_the_result(beam):
    table = replace(beam, curve=None).to_pandas("tail")  # as in a store of an earlier release
    truth = stats.norm(20, 5).cdf(table.threshold)
    assert len(table) >= 4
    assert ((table.low / 1.1 <= truth) & (truth <= 1.1 * table.high)).all()
    assert table.high[0] < 2 * table.low[0]
    assert list(table.iloc[-1])[:4] == pytest.approx([0, beam.value, *beam.confidence_interval()])
    assert table.threshold.iloc[-2] > 1e-9


@pytest.mark.parametrize("kind", ["probability", "expectation"])
def test_convergence_holds_the_results_so_far(kind):
    steps = []
    verb, subject = (dr.estimate, line > 1) if kind == "probability" else (dr.expectation, line)
    result = verb(subject, dr.MonteCarlo(), max_calls=50_000, seed=1, progress=steps.append)
    expected = {step.calls: (step.value, *step.confidence_interval()) for step in steps[1:]}
    table = result.to_pandas("convergence")
    assert list(table.calls) == list(expected)
    assert np.allclose(table[["value", "low", "high"]], list(expected.values()), rtol=1e-12, atol=0)


def test_a_long_history_is_bounded_even_and_unchanged_by_a_repeated_step():
    history = None
    for step in range(1, 1000):
        entry = step, 10 * step, Student(step, 1.0), "expectation"
        history = extended(history, *entry)
        assert np.array_equal(extended(history, *entry), history)
        assert min(step, MOST_ROWS // 2) <= len(history) <= MOST_ROWS
        assert history[-1, 0] == step
    assert len(set(np.diff(history[:-1, 0], prepend=0))) == 1


def test_the_history_is_the_same_after_a_resume(tmp_path):
    ask = partial(dr.estimate, line > 3.5, dr.Splitting(200), seed=1)
    table = ask().to_pandas("convergence")
    assert len(table) > 2
    with pytest.raises(Interruption):
        ask(checkpoint=tmp_path, progress=interrupt_after(2))
    for result in ask(checkpoint=tmp_path), ask(checkpoint=tmp_path), dr.load(tmp_path):
        assert result.to_pandas("convergence").equals(table)


def test_a_released_store_has_its_tables():
    result = dr.load(FOLDER / "format-1" / "auto-finished.zarr")
    assert result.to_pandas("convergence").value.iloc[-1] == pytest.approx(result.value)
    assert list(result.to_pandas("drivers").direction) == ["high", "high"]


def test_bad_arguments(beam):
    with pytest.raises(ValueError, match=r"table must be one of 'samples', .* not 'sample'"):
        beam.to_pandas("sample")
    with pytest.raises(ValueError, match="n goes only with"):
        beam.to_pandas("levels", n=3)
