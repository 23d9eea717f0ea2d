import base64
import sys
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

import dask_rare as dr
from dask_rare.cli.commands import main
from dask_rare.display.page import page
from dask_rare.display.plots import KINDS
from dask_rare.results.context import Asked
from tests.fixtures import FOLDER

NAMES = "<script>a()</script>", r"$x_1$ & $\frac{", "_größe \"σ\" '荷重'"
MESSAGE = "<img src=x onerror='a()'> costs $5 or $6"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.text, self.tags, self.pictures = "", set(), {}
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        attributes = dict(attributes)
        assert "href" not in attributes
        if "src" in attributes:
            head, _, data = attributes["src"].partition(",")
            assert head == "data:image/svg+xml;base64"
            picture = ElementTree.fromstring(base64.b64decode(data))
            self.pictures[attributes["alt"].removeprefix("Plot: ")] = list(picture.itertext())

    def handle_data(self, data):
        self.text += data


def without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.style", None)


@pytest.mark.filterwarnings("error", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_users_words_stay_text(beam):
    words = {"warnings": (MESSAGE,), "details": {"<b>key": MESSAGE}, "_asked": Asked("<i>a</i>")}
    result = replace(beam, names=NAMES, levels=(*beam.levels, {"<u>": "<u>"}), **words)
    shown = Page(page(result, "<h3>.zarr"))
    assert not shown.tags & {"script", "i", "u", "h3", "link"}
    for said in *NAMES, MESSAGE, "<b>key", "<i>a</i>", "<u>", "<h3>.zarr":
        assert said in shown.text
    for kind, names in ("drivers", NAMES), ("inputs", NAMES), ("scatter", NAMES[:2]):
        assert set(names) <= set(shown.pictures[kind])
    assert "$5 or $" not in result._repr_html_()  # which a notebook would set as TeX


def test_characters_that_no_page_can_hold_are_spelled(beam, monkeypatch):
    without_matplotlib(monkeypatch)
    source = page(replace(beam, names=("a\0", "b\udc80", "c")), "\udcff")
    assert r"b\udc80" in source.encode().decode()
    assert "\0" not in source


def test_it_is_useful_without_matplotlib(beam, monkeypatch):
    without_matplotlib(monkeypatch)
    shown = Page(page(beam, "beam.zarr"))
    assert not shown.pictures
    for said in "[notebook]", "strength", "acceptance", f"{beam.reliability_index:.2f}":
        assert said in shown.text


def test_the_secrets_of_a_url_stay_out(beam, monkeypatch):
    without_matplotlib(monkeypatch)
    source = page(beam, "https://me:hush@example.org/beam.zarr?token=hush")
    assert "hush" not in source
    assert "https://example.org/beam.zarr" in source


def test_the_command_reports_on_a_run_under_way(tmp_path):
    store, file, pages = tmp_path / "run.zarr", tmp_path / "run.html", []

    def look(so_far):
        if len(so_far.levels) in (0, 2):
            done = CliRunner().invoke(main, ["show", str(store), "--html", str(file)])
            assert done.exit_code == 0, done.output
            pages.append(Page(file.read_text("utf-8")))

    event = dr.Model(lambda x: x[:, 0], 1) > 3.5
    dr.estimate(event, dr.Splitting(3000), seed=1, checkpoint=store, progress=look)
    assert [list(shown.pictures) for shown in pages] == [[], list(KINDS[:3])]
    assert all("had not finished" in shown.text for shown in pages)
    assert "searching" in pages[0].text
    assert "has not been reached" in pages[1].text


@pytest.mark.slow
@pytest.mark.parametrize("store", sorted(FOLDER.glob("format-*/*.zarr")), ids=lambda x: x.stem)
def test_stores_of_released_formats(store):
    result = dr.load(store)
    assert f"model calls{result.calls:,}" in Page(page(result, store.name)).text
