"""What a cluster shows of a run: task names, spans, events, and the page."""

import threading
import time
from urllib.request import urlopen

import dask
import pytest
from dask.utils import key_split
from distributed import Client, get_task_stream

import dask_rare as dr
from dask_rare.display import dashboard
from tests.browser import browser_page

MARKUP = "<img src=x onerror='window.hacked=1'>"
normal = dr.Model(lambda x: x[:, 0], 1)


@pytest.fixture
def client(two_workers):
    with dask.config.set(scheduler=two_workers):
        yield two_workers


def page_text(client):
    with urlopen(dashboard.link(client), timeout=30) as answer:
        return answer.read().decode()


def test_tasks_have_readable_names(client, tmp_path):
    with get_task_stream(client) as stream:
        dr.estimate(normal > 3, dr.Splitting(2000), seed=0, checkpoint=tmp_path)
        dr.estimate(normal > 1, dr.MonteCarlo(100), seed=0)
    names = {key_split(task["key"]) for task in stream.data}
    wanted = {"draw", "mutate", "weigh", "select", "resample", "checkpoint"}
    assert wanted <= names <= wanted | {"summarise"}


def test_a_run_is_a_span_and_its_levels_are_events(client):
    result = dr.estimate(normal > 4, dr.Splitting(2000), seed=0)
    events = [message for _, message in client.get_events("dask_rare")]
    label = events[-1]["run"]
    thresholds = [event["threshold"] for event in events if event["run"] == label]
    assert thresholds == [level["threshold"] for level in result.levels]
    spans = client.cluster.scheduler.extensions["spans"].spans_search_by_name
    (span,) = spans["dask_rare", label]
    assert {"draw", "mutate", "resample"} <= {group.prefix.name for group in span.groups}


def test_a_run_goes_on_without_the_page(two_workers, monkeypatch):
    def refuse(*arguments):
        raise AttributeError("http_application")

    expected = dr.estimate(normal > 3, dr.Splitting(2000), seed=0)
    monkeypatch.setattr(two_workers, "register_plugin", refuse)
    monkeypatch.setattr(two_workers, "log_event", refuse)
    assert dashboard.link(two_workers) is None
    with dask.config.set(scheduler=two_workers):
        assert dr.estimate(normal > 3, dr.Splitting(2000), seed=0) == expected


def test_a_run_whose_driver_has_gone_shows_as_lost(two_workers):
    def leave(result):
        while "score &gt; 3.25" not in page_text(two_workers):
            time.sleep(0.02)
        driver.close()
        raise KeyboardInterrupt

    driver = Client(two_workers.scheduler.address, set_as_default=False)
    with dask.config.set(scheduler=driver), pytest.raises(KeyboardInterrupt):
        dr.estimate(normal > 3.25, seed=0, progress=leave)
    assert ">lost<" in page_text(two_workers)


def test_names_and_messages_stay_text(client):
    def broken(x):
        raise ValueError(MARKUP)

    broken.__name__ = MARKUP
    with pytest.raises(dr.ModelError):
        dr.estimate(dr.Model(broken, 1) > 3, seed=0)
    text = page_text(client)
    assert text.count("&lt;img") == 2
    assert "<img" not in text


@pytest.mark.slow
def test_the_page_follows_a_run_in_a_browser(two_workers):
    def wave(x):
        return x[:, 0]

    def hold(result):
        if len(result.levels) in (2, 4) and result.status == "running":
            assert go_on.acquire(timeout=60)

    def run():
        with two_workers.as_current():
            results.append(dr.estimate(event, dr.Splitting(2000), seed=0, progress=hold))

    wave.__name__, go_on, results = f"wave{MARKUP}", threading.Semaphore(0), []
    event, driver = dr.Model(wave, 1) > 5, threading.Thread(target=run, daemon=True)
    with dask.config.set(scheduler="distributed"), browser_page() as page:
        page.goto(dashboard.link(two_workers))
        driver.start()
        panel = page.locator(".dask-rare-run", has_text=f"P[wave{MARKUP} > 5.0]")
        for stage in ("level 2", "level 4"):
            panel.get_by_text(stage).wait_for()
            assert "running" in panel.inner_text()
            assert "below" in panel.inner_text()
            go_on.release()
        panel.get_by_text("complete").wait_for()
        driver.join()
        assert f"{results[0].value:.4g} ±" in panel.inner_text()
        assert f"{results[0].calls:,}" in panel.inner_text()
        assert page.evaluate("window.hacked") is None
