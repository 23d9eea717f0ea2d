"""External programs, with awk and sh for solvers."""

import re
from pathlib import Path

import pytest
from scipy import stats

import dask_rare as dr
from tests.solvers.tools import is_gone, wait_until

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

INPUTS = {"force": stats.gumbel_r(60, 8), "area": stats.lognorm(0.1, scale=80)}
AWK = '{ printf "step 0\\nstress = 0\\nstress = %.17g\\nforce = %.17g\\n", $1 / $2, $1 }'


def plain(event, n=30):
    return dr.estimate(event, dr.MonteCarlo(n), seed=1)


def shell(script, outputs=r"y = (\S+)", **options):
    return dr.Command(["sh", "-c", script, "{{0}}"], outputs, **options)


def test_a_program_gives_the_bits_of_the_same_function(tmp_path):
    solver = dr.Command(
        ["awk", AWK, "deck/bar.txt"],
        {"stress": r"^stress = (\S+)", "force": r"^force = (\S+)"},
        templates={"deck/bar.txt": "{{force}} {{ area }}\n"},
        folder=tmp_path / "runs",
    )
    same = dr.Model(lambda force, area: force / area, INPUTS, vectorized=False)
    assert plain(dr.Model(solver, INPUTS)["stress"] > 0.9) == plain(same > 0.9)
    assert not [*(tmp_path / "runs").iterdir()]


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_template_keeps_its_bytes(tmp_path, codec):
    text = ".param µ={2*r} $a\r\nR1 {{0:10.3e}} {{1:d}} {{0}}\r\n"
    (tmp_path / "deck").write_bytes(text.encode(codec))
    solver = dr.Command(
        ["true"], lambda folder: (folder / "in").read_bytes(), templates={"in": tmp_path / "deck"}
    )
    assert solver([0.1, 3.0]) == ".param µ={2*r} $a\r\nR1  1.000e-01 3 0.1\r\n".encode(codec)


@pytest.mark.parametrize(
    ("text", "value"), [("1.5D+03", 1500), ("-2.5-101", -2.5e-101), ("1e-100", 1e-100), ("7", 7)]
)
def test_numbers_as_solvers_write_them(text, value):
    assert shell(f"printf 'y = {text}\\r\\n' > out", r"y = (.*)$", output_file="out")([0]) == value


def test_no_shell_reads_the_arguments_and_files_are_copied(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mesh").write_text("y = 4")
    Path("solve").write_text('#!/bin/sh\n[ "$1" = \'$HOME; *\' ] && [ "$MODE" = 1 ] && cat mesh')
    Path("solve").chmod(0o755)
    solver = dr.Command(["./solve", "$HOME; *"], r"y = (\S+)", files=["mesh"], env={"MODE": 1})
    assert solver() == 4


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("echo no licence >&2; exit 2", "exited with code 2, after printing 'no licence'"),
        ("kill -SEGV $$", "SIGSEGV"),
        ("echo diverged", "wrote nothing like"),
        ("echo y = ERR", "wrote 'ERR' where a number should be"),
        ("echo y = nan", "wrote 'nan'"),
        ("exec sleep 600", "timed out after 1 s"),
    ],
)
def test_a_failed_run_keeps_its_folder(tmp_path, script, message):
    model = dr.Model(shell(f"echo begun; {script}", folder=tmp_path), 1, timeout=1)
    with pytest.raises(dr.ModelError, match=rf"(?s){message}.*x=\[") as raised:
        plain(model > 0)
    folder = Path(re.search(r"Its files are in (\S+)", str(raised.value))[1])
    assert [*tmp_path.iterdir()] == [folder]
    assert (folder / "stdout.txt").read_text().startswith("begun")


def test_nothing_outlives_a_run_of_the_program(tally):
    assert shell(f"sleep 600 & echo $! >> {tally.path}; echo y = 1")([0]) == 1
    wait_until(lambda: is_gone(*tally.notes()), 5)


@pytest.mark.parametrize("isolated", [False, True])
def test_a_missing_program_is_never_a_failed_point(tmp_path, isolated):
    solver = dr.Command(["no-such-solver", "{{0}}"], "(.)", folder=tmp_path)
    options = {"on_failure": "safe", "retries": 50, "isolated": isolated, "vectorized": False}
    for score in (solver, lambda x: solver(x)):
        with pytest.raises(dr.ModelError, match="Cannot start the program 'no-such-solver'"):
            plain(dr.Model(score, 1, **options) > 0)
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: dr.Command("ngspice -b x.cir", "(.)"), "must be a list"),
        (lambda: dr.Command(["a"], "y = .*"), "one group"),
        (lambda: dr.Command(["a"], "(y"), "no regular expression"),
        (lambda: dr.Command(["a"], ["y"]), "outputs must be"),
        (lambda: dr.Command(["a"], "(.)", templates={"../in": ""}), "inside the run's folder"),
        (lambda: dr.Command(["a"], "(.)", templates={"in": Path("absent")}), "Cannot read"),
        (lambda: dr.Model(dr.Command(["a", "{{froce}}"], "(.)"), INPUTS), "{{froce}} is none"),
        (lambda: dr.Model(dr.Command(["a", "{{force}}"], "(.)"), INPUTS), "field {{area}}"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
