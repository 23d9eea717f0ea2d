"""Count a score's calls from any process, and watch real processes."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]


class Tally:
    """A line in a file for each call."""

    def __init__(self, path):
        self.path = Path(path)
        self.path.touch()

    def __call__(self, note=""):
        with open(self.path, "a") as file:
            file.write(f"{note}\n")

    def notes(self):
        return self.path.read_text().splitlines()

    def __len__(self):
        return len(self.notes())

    def take(self):
        """The calls since the last time."""
        count = len(self)
        self.path.write_text("")
        return count


def wait_until(condition, seconds=90, pause=0.01):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(pause)


def is_gone(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    return True


def start(folder, *words, **environment):
    """Python, in a session of its own."""
    return subprocess.Popen(
        [sys.executable, *words],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def command_line(folder, line, **environment):
    return start(folder, "-m", "dask_rare", *line.split(), **environment)
