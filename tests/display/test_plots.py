import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import dask_rare as dr
from dask_rare.display.plots import KINDS
from dask_rare.examples import repairable
from tests.harness import all_cases
from tests.lattices import walk

pytestmark = pytest.mark.filterwarnings(
    "error",
    "ignore::dask_rare.RareWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",  # an earlier test's socket, collected late
)
line = dr.Model(lambda x: x[:, 0], 2)


def drawn(ax, label):
    """The points of the line with this label."""
    (found,) = (one for one in ax.get_lines() if one.get_label() == label)
    return found.get_xydata()


def kinds_of(figure):
    return [ax.get_label() for ax in figure.axes if ax.get_label() in KINDS]


def rendered(result):
    figure = result.plot()
    figure.set_layout_engine("none")
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    return kinds_of(figure)


def test_the_overview_of_the_default_method(beam):
    assert kinds_of(beam.plot()) == [kind for kind in KINDS if kind != "paths"]


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_each_draws_on_the_axes_given(beam, kind):
    figure, (other, ax) = pyplot.subplots(2)
    assert beam.plot(kind, ax=ax) is ax
    assert ax.has_data() or ax.child_axes
    assert not other.has_data()
    assert pyplot.get_fignums() == [figure.number]


def test_the_tail_is_in_the_users_units():
    result = dr.estimate(line < -4, dr.Splitting(5000), seed=1)
    ax = result.plot("tail")
    x, y = drawn(ax, "estimate").T
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "P(score ≤ threshold)")
    assert y[x > -4] == pytest.approx(stats.norm.cdf(x[x > -4]), rel=0.5)
    assert drawn(ax, "result, 95% interval")[0] == pytest.approx([-4, result.value])


def test_a_probability_beyond_floats_is_drawn_as_its_logarithm():
    result = dr.estimate(line > 40, dr.ImportanceSampling(stats.norm([40, 0]), n=5000), seed=1)
    ax = result.plot("convergence")
    low, high = ax.get_ylim()
    assert "log10" in ax.get_ylabel()
    assert low < drawn(ax, "estimate")[-1, 1] < high < low + 1
    assert drawn(ax, "estimate")[-1, 1] == pytest.approx(stats.norm.logsf(40) / np.log(10), abs=0.2)


def test_levels_and_convergence_show_the_results_figures(beam):
    ax = beam.plot("levels")
    climbed = beam.to_pandas().dropna(subset="threshold")
    assert list(drawn(ax, "threshold")[:, 1]) == list(climbed.threshold)
    accepted = drawn(ax.figure.axes[1], "moves accepted")[:, 1]
    assert np.array_equal(accepted, climbed.acceptance, equal_nan=True)
    assert drawn(beam.plot("convergence"), "estimate")[-1] == pytest.approx(
        [beam.calls, beam.value]
    )


def test_an_input_is_shown_against_its_own_law(beam):
    ax = beam.plot("inputs", inputs="load")
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert y[y > 0] == pytest.approx(np.exp(-((x[y > 0] - 10) ** 2) / 32), abs=0.02)
    heights, edges, _ = ax.patches[0].get_data()
    mean = np.average(edges[1:] / 2 + edges[:-1] / 2, weights=heights)
    assert mean == pytest.approx(10 + 4 * 0.8 * stats.truncnorm(4, np.inf).mean(), abs=0.3)


def test_the_scatter_lies_in_the_event(beam):
    ax = beam.plot("scatter", inputs=[0, "load"])
    strength, load = ax.collections[-1].get_offsets().T
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("strength", "load")
    assert len(load) > 100
    assert (strength < load).all()


def test_paths():
    event = walk({1: 0.3, -1: 0.7}, horizon=12) >= 6
    result = dr.estimate(event, dr.PathSplitting(500, paths=3), seed=1)
    lines = result.plot("paths").get_lines()[:3]
    assert [list(x.get_ydata()) for x in lines] == [list(x[:, 0]) for x in result.paths.whole]
    with pytest.raises(ValueError, match='plot its "paths"'):
        result.plot("drivers")
    assert "paths=20" in dr.estimate(event, dr.PathSplitting(500)).plot("paths").get_title("left")


@pytest.mark.parametrize(
    ("ask", "kind", "words"),
    [
        (lambda: dr.estimate(line > 1, dr.MonteCarlo(200), seed=1), "tail", "Splitting and Last"),
        (lambda: dr.estimate(line > 1, dr.MonteCarlo(200), seed=1), "levels", "passed no levels"),
        (lambda: dr.estimate(line > 1, dr.MonteCarlo(200), seed=1), "paths", "of a Process"),
        (lambda: dr.estimate(line > 9, dr.MonteCarlo(200), seed=1), "inputs", "no points"),
        (lambda: dr.expectation(line, dr.MonteCarlo(200), seed=1), "drivers", "has no event"),
        (lambda: dr.estimate((line > 2) | (line < -2), dr.Splitting(500)), "tail", "one Model"),
        (lambda: dr.estimate(repairable.three_types_down), "drivers", "samples are states"),
    ],
)
def test_what_a_result_lacks_is_said_before_anything_is_drawn(ask, kind, words):
    with pytest.raises(ValueError, match=words):
        ask().plot(kind)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"kind": "tails"}, ValueError, "kind must be one of 'tail'"),
        ({"kind": "inputs", "inputs": "lode"}, ValueError, "'lode'.*strength, load, idle"),
        ({"kind": "inputs", "inputs": [3]}, ValueError, "the 3 columns"),
        ({"kind": "inputs", "inputs": []}, ValueError, "not be empty"),
        ({"kind": "scatter", "inputs": "load"}, ValueError, "two inputs"),
        ({"kind": "scatter", "inputs": [0, 1, 2]}, ValueError, "two inputs"),
        ({"kind": "tail", "inputs": "load"}, ValueError, "does not go with"),
        ({"kind": "tail", "ax": [1, 2]}, TypeError, "one Matplotlib Axes"),
    ],
)
def test_bad_arguments(beam, arguments, error, words):
    with pytest.raises(error, match=words):
        beam.plot(**arguments)


def test_a_missing_package_names_the_extra(beam, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.setitem(sys.modules, "pandas", None)
    for call, package in (beam.plot, "matplotlib"), (beam.to_pandas, "pandas"):
        with pytest.raises(ImportError, match=rf"{package}.*\[notebook\]"):
            call()


@pytest.mark.slow
def test_matplotlib_is_not_imported_until_it_is_needed():
    code = "import sys, dask_rare.cli; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("case", all_cases())
def test_every_method_has_its_pictures(case):
    result = case.ask(seed=1)
    kinds = rendered(result)
    assert kinds
    assert "tail" in kinds or not result.curve
    assert ("paths" in kinds) == bool(result.paths)
    assert ("drivers" in kinds) == bool(result._margins)
    assert "nan" not in result._repr_html_()


def scoring(score, *laws):
    return dr.Model(score, list(laws or [stats.norm()] * 2))


def total(x):
    return x.sum(axis=1)


ODD = {
    "certain": line > -np.inf,
    "impossible": scoring(lambda x: np.zeros(len(x))) > 1,
    "boolean": scoring(lambda x: x[:, 0] > 2) >= 1,
    "infinite": scoring(lambda x: np.where(np.abs(x[:, 0]) > 2.5, x[:, 0] * np.inf, x[:, 0])) > 9,
    "constant input": scoring(total, stats.norm(), stats.bernoulli(1.0)) > 4,
    "pole": scoring(total, stats.gamma(0.05), stats.beta(0.1, 0.1)) < 1e-30,
    "heavy": scoring(total, stats.cauchy(), stats.pareto(0.5)) > 1e9,
    "far from zero": scoring(total, stats.norm(1e9, 1e-3), stats.norm(0, 1e-3)) > 1e9 + 5e-3,
    "counts": scoring(total, stats.poisson(1e6), stats.binom(300, 0.5)) > 1e6 + 4000,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ODD)
def test_odd_events(name):
    result = dr.estimate(ODD[name], seed=1, max_calls=20_000)
    assert ("drivers" in rendered(result)) == (name != "impossible")
    ax = dr.estimate(ODD[name], dr.Splitting(1000), seed=1).plot("tail")
    ax.figure.draw_without_rendering()
    assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()
