"""The code in the manual and the docstrings runs, and the manual's links lead somewhere."""

import doctest
import importlib
import inspect
import pkgutil
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import dask_rare as dr

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("deploy/**/*.md")]
MODULES = [found.name for found in pkgutil.walk_packages(dr.__path__, "dask_rare.")]


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def run_commands(code):
    """Those that need someone's cluster are run by ``tests/deploy`` and the SLURM trial."""
    for line in code.replace("\\\n", " ").splitlines():
        if line.startswith("dask-rare ") and not re.search("--scheduler|sbatch", code):
            words = shlex.split(line, comments=True)[1:]
            subprocess.run([sys.executable, "-m", "dask_rare", *words], check=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_code_on_a_page(page, tmp_path, monkeypatch):
    """From top to bottom, in an empty folder. A block that opens with a file's name is saved."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "sh":
            run_commands(code)
            continue
        if file := re.match(r"# (\w+\.py)\n", code):
            Path(file[1]).write_text(code)
        exec(compile(code, page.name, "exec"), names)


def test_the_api_page_lists_every_public_name_with_its_arguments():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    text = re.sub(r"\| Key \|.*?\n\n", "", text, flags=re.S)
    listed = dict(re.findall(r"^\| `(\w+)(\(.*?\))?` \|", text, re.M))
    members = {name for name in {*dir(dr.Result), *dr.Result.__annotations__} if name[0] != "_"}
    assert set(listed) == {*dr.__all__, *members}
    for name, arguments in listed.items():
        if arguments:
            signature = inspect.signature(getattr(dr, name, None) or getattr(dr.Result, name))
            bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
            real = str(inspect.Signature([p for p in bare if p.name != "self"]))
            assert arguments == real.replace("'", '"'), name


@pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
@pytest.mark.slow
def test_docstring_examples():
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(outcome.attempted for outcome in outcomes) > 10
    assert not any(outcome.failed for outcome in outcomes)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists()
        text = path.read_text("utf-8") if anchor else ""
        titles = re.findall(r"^#+ (.*)", text.lower(), re.M)
        assert anchor in ["", *(re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles)]
