"""Draw a run as it goes: a line on a terminal or in a log, or a panel in a notebook's cell."""

import os
import shutil
import sys
import threading
import time
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

from dask_rare.display.snapshot import Snapshot

# Seconds between drawings: often enough to look live, but seldom in a log, where each adds a line.
_TERMINAL_PERIOD, _CELL_PERIOD, _LOG_PERIOD = 0.2, 0.25, 10.0


def in_notebook() -> bool:
    """Whether this is the process of a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def shield_workers(client: Any) -> None:
    """Let the workers that this kernel started outlive an interrupted cell.

    Jupyter interrupts the kernel's child processes too. A worker would then close for good, and
    the cell, run again, would wait for ever.
    """

    def shield(kernel: int) -> None:  # local, so that it travels by value
        import multiprocessing
        import signal

        if getattr(multiprocessing.parent_process(), "pid", None) == kernel:
            # Not SIG_IGN, which the solvers that a worker starts would inherit.
            signal.signal(signal.SIGINT, lambda number, frame: None)

    client.run(shield, os.getpid(), on_error="ignore")


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class Live(ABC):
    """Shows the first and the last snapshot at once, and the newest every ``period`` seconds.

    A thread does the drawing between, so that the clock moves while a slow level is under way.
    """

    def __init__(self, period: float) -> None:
        self._period, self._done = period, threading.Event()
        self._thread = threading.Thread(target=self._tick, daemon=True)
        self._newest: tuple[Snapshot, float]

    @abstractmethod
    def draw(self, shot: Snapshot) -> None: ...

    def update(self, shot: Snapshot) -> None:
        self._newest = shot, time.monotonic()
        if shot.status != "running":
            self._done.set()
            if self._thread.is_alive():
                self._thread.join()
            self.draw(shot)
        elif self._thread.ident is None:
            self.draw(shot)
            self._thread.start()

    def _tick(self) -> None:
        while not self._done.wait(self._period):
            shot, when = self._newest
            self.draw(shot.aged(time.monotonic() - when))


class Line(Live):
    """On standard error: drawn again in place on a terminal, and added to now and then in a log."""

    def __init__(self) -> None:
        self._redraw, self._width = on_terminal(), 0
        super().__init__(_TERMINAL_PERIOD if self._redraw else _LOG_PERIOD)

    def draw(self, shot: Snapshot) -> None:
        text = shot.line()
        if self._redraw:
            text = text[: shutil.get_terminal_size().columns - 1].ljust(self._width)
            self._width, text = len(text), "\r" + text
        more = self._redraw and shot.status == "running"
        print(text, end="" if more else "\n", file=sys.stderr, flush=True)


class Cell(Live):
    """A panel in the cell that is running. A finished run leaves one line, above its result."""

    def __init__(self, link: str | None) -> None:
        super().__init__(_CELL_PERIOD)
        self._link, self._handle = link, None

    def draw(self, shot: Snapshot) -> None:
        from IPython.display import display

        shot = replace(shot, notes=())  # warnings and errors reach the cell by themselves
        finished = shot.status in ("complete", "budget", "not_reached")
        html = shot.footnote(self._link) if finished else shot.panel(self._link)
        bundle: Any = {"text/html": html, "text/plain": shot.line()}
        if self._handle is None:
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)
