"""Calls made before a run, read from a log, a DataFrame or a CSV file."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import dask_rare as dr
from dask_rare.cli import main
from dask_rare.models.inputs.base import unheard
from dask_rare.sampling.known import read_known

INPUTS = {"load": stats.norm(1000, 250), "höhe": stats.lognorm(0.5)}
TEXT = "load,höhe,sag\n1250.5,1,0.25\n875,2.5,-1.5e-3\n"
POINTS, OUTPUTS = [[1.002, 0], [-0.5, 2 * np.log(2.5)]], [[0.25], [-1.5e-3]]
GERMAN = TEXT.replace(",", ";").replace(".", ",")


def beam(**settings):
    return dr.Model(lambda **x: {"sag": x["load"] / x["höhe"]}, INPUTS, **settings)["sag"] > 1


def read(tmp_path, data):
    (path := tmp_path / "calls.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_known(path, beam())


def named(**x):
    return {"error": x["load"] / 1000, "load": x["-d"], "=sum": x["seconds"]}


def pair(x):
    return x[0] + x[1], x[0] - x[1]


def events():
    """Each with its exact outputs, as a function of the physical rows."""
    odd = {"load": INPUTS["load"], "seconds": stats.poisson(3), "-d": stats.gamma(2)}
    several, two = dr.Model(named, odd, vectorized=False), dr.Model(pair, 2, vectorized=False)
    a, b, c = ({name: stats.norm() for name in names} for names in ("ab", "bc", "ab"))
    left = dr.Model(lambda a, b: a - b, a, vectorized=False)
    right = dr.Model(lambda b, c: b * c, b, vectorized=False)
    yield (
        (several["=sum"] > 3) | (several["error"] > 1) | (several["load"] > several[0]),
        lambda x: [x[1], x[0] / 1000, x[2], x[0] / 1000],
    )
    yield (two[-1] > 1) & (two[0] > 0), lambda x: pair(x)[::-1]
    yield dr.Model(lambda a, b: {"only": a * b}, c, vectorized=False) > 0, lambda x: [x[0] * x[1]]
    yield (left > 1) | (right > 1), lambda x: [x[0] - x[1], x[1] * x[2]]


@pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
@pytest.mark.parametrize(("event", "exact"), list(events()))
def test_a_checkpoint_its_table_and_its_file_read_alike(tmp_path, event, exact):
    store, file = tmp_path / "run.zarr", tmp_path / "calls.csv"
    dr.estimate(event, dr.MonteCarlo(20), seed=1, checkpoint=store, progress=False)
    shown = CliRunner().invoke(main, ["show", str(store), "--calls", str(file)])
    assert shown.exit_code == 0, shown.output
    known = read_known(store, event)
    assert known.points.shape == (20, event.inputs.dim)
    x = event.inputs.to_physical(known.points, unheard)
    np.testing.assert_allclose(known.outputs, np.transpose(exact(x.T)), rtol=1e-8)
    for source in dr.load_calls(store), file, str(file):
        again = read_known(source, event)
        assert np.array_equal(again.points, known.points)
        assert np.array_equal(again.outputs, known.outputs)


@pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
def test_a_logged_failure_is_nan_once_however_often_it_was_tried(tmp_path):
    def score(x):
        return x[0] if x[0] < 1 else 1 / 0

    model = dr.Model(score, 1, vectorized=False, on_failure="safe", log=tmp_path)
    for _ in range(2):
        dr.estimate(model > 0, dr.MonteCarlo(40), seed=1, progress=False)
    known = read_known(tmp_path, model > 0)
    assert len(known.points) == 40 < len(dr.load_calls(tmp_path))
    np.testing.assert_array_equal(known.outputs, np.where(known.points < 1, known.points, np.nan))


@pytest.mark.parametrize("on_failure", ["raise", "event"])
def test_rows_that_are_left_out_are_told(on_failure):
    rows = [
        (1000, 1, np.nan),  # tried again below
        (1000, 1, 5),
        (1250, -1, 6),
        (np.nan, 1, 7),
        (750, 1, 8),
        (750, 1, 9),
        (1500, 1, np.nan),
        (500, 1, np.inf),
    ]
    table = pd.DataFrame(rows, columns=["load", "höhe", "sag"]).assign(model="mesh A")
    known = read_known(table.set_index("load"), beam(on_failure=on_failure))
    kept = [(0, 5), (-1, 9), *[(2, np.nan)] * (on_failure == "event"), (-2, np.inf)]
    np.testing.assert_array_equal(np.c_[known.points[:, 0], known.outputs], kept)
    for row, cause in (0, "dupl"), (2, "support"), (3, "missing"), (4, "other out"), (6, "failed"):
        assert sum(f"(row {row})" in note and cause in note for note in known.notes) == 1


@pytest.mark.parametrize(
    "data",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.replace(",", "\t").encode("utf-16"),
        TEXT.encode("utf-16-be"),
        GERMAN.replace("\n", "\r\n").encode("cp1252"),
        "sep=;\n" + GERMAN.replace("1250", "1.250"),
        TEXT.replace("1250.5", '"1,250.5"').replace("-1.5e", "−1.5D").replace("\n", "\r"),
        "Runs of load, March,,\n\n" + TEXT.replace("\n", "\n,,\n\n") + "Exported today\n",
        TEXT.replace(",", " ,\xa0"),
        TEXT.replace(",", "   "),
        'run,sag,höhe,load,remark\nA,"0,25",1,"1250,5","a\nb"\nB,"-0,0015","2,500",875\nTotal,1,3,9\n',
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, data):
    known = read(tmp_path, data)
    np.testing.assert_allclose(known.points, POINTS, atol=1e-12)
    assert known.outputs.tolist() == OUTPUTS


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (
            TEXT.replace("höhe", "height"),
            "no column 'höhe'. Its columns are 'load', 'height', 'sag'",
        ),
        (TEXT.replace("sag", "Sag"), "no column 'sag'.*case"),
        ("load,höhe,sag,sag\n1,1,1,2\n", "2 columns named 'sag'"),
        (TEXT.replace(".", ","), "Line 2 .* 5 cells.*decimal comma"),
        (TEXT + "900,1\n", "Line 4 .* 2 cells"),
        (TEXT.replace("875", "875 kN"), "'load' on line 3 .* '875 kN', not a number"),
        (TEXT.replace("875", '"875'), "Line 3 .* never closed"),
        (GERMAN.replace("2,5", "2.5"), "points and commas are mixed"),
        (GERMAN.replace("875", "1.875"), "line 3 .* decimals or thousands"),
        ("load;höhe;sag\n1,250;1;2\n", "line 2 .* decimals or thousands"),
        (b"PK\x03\x04...", "workbook"),
        (b"\x81\x8d", "not text"),
        ("\n", "empty"),
    ],
)
def test_a_file_that_may_be_misread_is_refused(tmp_path, data, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, data)


def test_functions_are_told_apart_by_their_names():
    def up(x):
        return x[:, 0]

    table = pd.DataFrame({"x0": [2.0], "up": [2.0], "score": [-2.0]})
    down, other = dr.Model(lambda x: -x[:, 0], 1), dr.Model(lambda x: x[:, 0] ** 2, 1)
    assert read_known(table, (down > 1) | (dr.Model(up, 1) > 1)).outputs.tolist() == [[-2, 2]]
    with pytest.raises(ValueError, match="one column 'score' for the outputs of several"):
        read_known(table, (down > 1) | (other > 1))


def test_a_constant_needs_no_column_but_must_agree_with_one():
    event = dr.Model(lambda loads, span: 0, {"loads": [stats.norm()] * 2, "span": 9.1}) > 1
    table = pd.DataFrame({"loads[1]": [1, 2], "loads[0]": [3, 4], "score": [5, 6]})
    assert read_known(table, event).points.tolist() == [[3, 1], [4, 2]]
    assert read_known(table.assign(span=[8, 9.1]), event).points.tolist() == [[4, 2]]


def test_a_source_that_is_none_of_these(tmp_path):
    with pytest.raises(TypeError, match="not ndarray"):
        read_known(np.zeros((2, 3)), beam())
    with pytest.raises(FileNotFoundError):
        read_known(tmp_path / "calls.csv", beam())
    with pytest.raises(dr.CheckpointError, match="no log of calls"):
        read_known(tmp_path, beam())
