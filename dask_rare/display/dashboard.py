"""A page on the scheduler's dashboard that shows each run.

Dask has no public way to add a page, so this module alone uses what is not public: the scheduler's
``http_application``. If that fails, runs go on without the page.
"""

import logging
import time
from dataclasses import replace
from typing import Any

from distributed import SchedulerPlugin
from tornado import web

from dask_rare.display.snapshot import Snapshot

#: The topic of the events that carry snapshots to the page.
TOPIC = "dask_rare-progress"

_ROUTE = "rare"
_MOST_ENDED = 30  # finished runs kept, so that a long-lived scheduler's page stays short
_logger = logging.getLogger("dask_rare")

_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta name="color-scheme" content="light dark"><link rel="icon" href="data:,">
<title>dask_rare runs</title>
<body style="font:15px system-ui,sans-serif;max-width:56em;margin:2em auto;padding:0 1em">
<h1 style="font-size:1.4em">dask_rare runs</h1>
<p><a href="status">Dask's dashboard</a> <b id="trouble" hidden>· The scheduler does not answer.</b>
<main style="display:grid;gap:.8em">%s</main>
<script>
async function refresh() {
  try {
    const answer = await fetch("?runs");
    if (!answer.ok) throw answer;
    document.querySelector("main").innerHTML = await answer.text();
    trouble.hidden = true;
  } catch { trouble.hidden = false; }
  setTimeout(refresh, 1000);
}
refresh();
</script></html>
"""


def link(client: Any) -> str | None:
    """The page's address, after adding it to the client's scheduler; None if that fails."""
    try:
        client.register_plugin(_Runs())
        return f"{client.dashboard_link.rstrip('/').removesuffix('/status')}/{_ROUTE}"
    except Exception as error:
        _logger.info("The dashboard has no page for dask_rare: %r", error)
        return None


class _Runs(SchedulerPlugin):
    """Keeps each run's newest snapshot, with the client that sent it and when it came."""

    name, idempotent = "dask_rare-page", True

    def __init__(self) -> None:
        self.runs: dict[str, tuple[Snapshot, str, float]] = {}

    async def start(self, scheduler: Any) -> None:
        route = rf"(?:/.*)?/{_ROUTE}", _Page, {"plugin": self}  # under any --dashboard-prefix
        scheduler.http_application.add_handlers(".*$", [route])

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == TOPIC:
            self.runs[msg["run"]] = Snapshot(**msg["snapshot"]), msg["client"], time.monotonic()
            ended = [run for run, (shot, *_) in self.runs.items() if shot.status != "running"]
            for run in ended[:-_MOST_ENDED]:
                del self.runs[run]

    def remove_client(self, scheduler: Any, client: str) -> None:
        for run, (shot, sender, when) in self.runs.items():
            if sender == client and shot.status == "running":
                notes = ("The program that drove this run has gone.",)
                self.runs[run] = replace(shot, status="lost", notes=notes), sender, when

    def panels(self) -> str:
        shots = [shot.aged(time.monotonic() - when) for shot, _, when in self.runs.values()]
        ordered = sorted(shots, key=lambda shot: shot.status == "running")[::-1]
        return "".join(shot.panel() for shot in ordered) or "<p>No run has started yet.</p>"


class _Page(web.RequestHandler):
    def initialize(self, plugin: _Runs) -> None:
        self.plugin = plugin

    def get(self) -> None:
        self.set_header("Cache-Control", "no-store")
        panels = self.plugin.panels()
        self.write(panels if "runs" in self.request.arguments else _PAGE % panels)
