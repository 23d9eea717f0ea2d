"""A line that shows how far a run has come."""

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dask_rare.result import Result

_SECONDS_BETWEEN = {True: 0.1, False: 10.0}


def _interactive() -> bool:
    """Whether standard error is a terminal or a notebook, where a line can be drawn again."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def describe(result: Result) -> str:
    if result.rel_error < float("inf"):
        found = f"{result.value:.4g} +/- {result.rel_error:.1%}"
    elif result.kind == "probability" and (high := result.confidence_interval()[1]) < 1:
        found = f"below {high:.2g}"
    else:
        found = "searching"
    return f"{result.method}: {found}, {result.calls:,} calls"


class _Line:
    def __init__(self) -> None:
        self.redraw, self.width = _interactive(), 0
        self.started, self.shown = time.monotonic(), -float("inf")

    def __call__(self, result: Result) -> None:
        now = time.monotonic()
        if result.status == "running" and now - self.shown < _SECONDS_BETWEEN[self.redraw]:
            return
        text = f"{describe(result)}, {now - self.started:.0f} s, {result.status}"
        if self.redraw:
            text = text[: shutil.get_terminal_size().columns - 1].ljust(self.width)
            self.width = len(text)
        print("\r" * self.redraw + text, end="\n" * (not self.redraw), file=sys.stderr, flush=True)
        self.shown = now
        if result.status != "running":
            self.close()

    def close(self) -> None:
        if self.width:
            print(file=sys.stderr, flush=True)
            self.width = 0


@contextmanager
def progress_display(progress: Any) -> Iterator[Callable[[Result], Any]]:
    """The function to call with each result so far, for the ``progress`` argument of a verb."""
    if callable(progress):
        yield progress
    elif progress not in (None, True, False):
        raise TypeError(f"progress must be True, False, None or a function, not {progress!r}")
    elif progress or (progress is None and _interactive()):
        line = _Line()
        try:
            yield line
        finally:
            line.close()
    else:
        yield lambda result: None
