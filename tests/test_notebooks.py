"""The notebooks run, say what they claim, and are stored without output."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

AGREES = """
import numpy as np

def agrees(result, truth, error):
    low, high = result.confidence_interval(1 - 6.3e-5)
    rounding = 3e-7 * truth  # true values are given to seven digits
    assert low - rounding <= truth <= high + rounding and result.rel_error <= error, (result, truth)
"""

#: The pictures that each shows, and a last cell that checks its results.
EXPECTED = {
    "1-first-estimate": (
        2,
        """
def exact(nominal=804, least_margin=0, years=1, correlation=0):
    # The live load's own tail, averaged over the other inputs.
    x = {name: inputs[name].rvs(10**6, random_state=i) for i, name in enumerate([*inputs][:3])}
    shared, own = 1.6 * (x["modulus"] - 804) / 24.12, x["dead_load"] - 16
    dead_load = 16 + correlation * shared + (1 - correlation**2) ** 0.5 * own
    resisted = x["strength"] * x["modulus"] * nominal / 804_000 - least_margin
    return (1 - inputs["live_load"].cdf(8 * resisted / 36 - dead_load) ** years).mean()

agrees(in_fifty_years, exact(years=50, correlation=0.3), 0.05)
agrees(result, exact(), 0.02)
agrees(climb, exact(), 0.1)
assert abs(climb.curve.probability(50) / exact(least_margin=50) - 1) < 0.25
assert abs(exact(design.value) / 1e-7 - 1) < 0.2
ranked = result.to_pandas("drivers").index
assert (*ranked[:2], ranked[-1]) == ("live_load", "strength", "span")
assert (margin(**failures) < 0).all()
""",
    ),
    "2-cluster": (
        0,
        """
lower, upper = inputs["lower"].rvs(10**6, 0), inputs["upper"].rvs(10**6, 1)
least_wind = np.minimum(35 / (1.5 / lower + 0.5 / upper), 24 * upper)
agrees(on_cluster, inputs["wind"].sf(least_wind).mean(), 0.1)
assert on_threads == on_cluster and on_threads.reused == on_cluster.calls <= 1500
assert 0 < calls.error.notna().sum() < 100
""",
    ),
    "3-kill-and-resume": (
        1,
        """
agrees(finer, np.exp(-6 / 0.4 + 0.05 / 0.4**2 / 2), 0.01)
assert job.returncode != 0 and so_far.status == "running"
assert 0 < so_far.calls < resumed.calls < finer.calls and resumed == unbroken
assert "another run" in refusal
assert finer._repr_html_() in (folder / "dike.html").read_text("utf-8")
""",
    ),
    "4-processes": (
        2,
        """
from scipy import linalg, stats

calm_step = np.array([[0.91, 0.27], [-0.3, 0.9]])
ahead = np.array([np.linalg.matrix_power(calm_step, t)[0] for t in range(100)])

# Each displacement is normal. Draw given that one of them is high, and share it among all that are.
response = linalg.toeplitz(ahead @ [0.135, 0.45], np.zeros(100))
spreads, rng = np.linalg.norm(response, axis=1), np.random.default_rng(0)
tails = stats.norm.sf(5 / spreads)
steps = rng.choice(100, 20_000, p=tails / tails.sum())
ways, noise = response[steps] / spreads[steps, None], rng.standard_normal((20_000, 100))
high = stats.norm.isf(tails[steps] * rng.random(20_000))
noise += ways * (high - (ways * noise).sum(axis=1))[:, None]
truth = tails.sum() * np.mean(1 / (noise @ response.T >= 5).sum(axis=1))

agrees(plain, truth, 0.5)
agrees(guided, truth, plain.rel_error / 2)
agrees(overflow, 1.241763e-9, 0.1)
agrees(at_the_end, tails[-1], 0.2)
assert f"{tails[-1]:.4g}" == "4.556e-07"
assert np.median([path[:, 0].min() for path in guided.paths.whole]) < -2
""",
    ),
    "5-choosing-a-method": (
        3,
        """
for one, truth in runs:
    agrees(one, truth, 0.2)
assert len(runs) == 15
for threshold, truth in reference.items():
    low, high = ackley.curve.band(threshold, 1 - 6.3e-5)
    assert low <= truth <= high < 10 * low
cut = result.to_pandas("drivers")
assert cut.share[:6].sum() > 0.99
assert all({"0", "15"} & {*name.split("-")} for name in cut.index[:6])
""",
    ),
}


@each_notebook
def test_it_is_stored_without_output_and_its_links_lead_somewhere(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    for cell in notebook.cells:
        assert not (cell.get("outputs") or cell.get("execution_count"))
        if cell.cell_type == "markdown":
            assert all((path.parent / x).exists() for x in re.findall(r"\]\((.*?)\)", cell.source))


@pytest.mark.slow
@each_notebook
def test_it_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    pictures, checks = EXPECTED[path.stem]
    notebook = nbformat.read(path, 4)
    notebook.cells.append(nbformat.v4.new_code_cell(AGREES + checks))
    nbclient.execute(notebook, cwd=tmp_path, timeout=120)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output.get("data", {}) for output in outputs]
    assert sum("image/png" in data for data in shown) == pictures
    printed = "".join(output.get("text", "") for output in outputs)
    assert set(re.findall(r"(\w+Warning):", printed)) <= {"RareWarning"}
    cards = [data for data in shown if data.get("text/plain", "").startswith("Result(")]
    assert all("model calls" in data["text/html"] for data in cards)
