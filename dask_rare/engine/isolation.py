"""Call a score in a child process, where a crash or a hang costs one point."""

import os
import subprocess
import sys
from contextlib import suppress
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

from dask_rare.models.groups import ProcessGroup, ending
from dask_rare.models.usercode import Failure, Unusable

_PROGRAM = str(Path(__file__).with_name("child.py"))
#: Each thread of a worker has a child, so each child gets one core unless the user says otherwise.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_POLL_SECONDS = 1.0  # a grandchild may hold the pipe open after the child itself has died


class Child:
    """A process that has loaded one score, given as cloudpickle bytes, and serves many calls."""

    def __init__(self, packed: bytes) -> None:
        self._pipe, theirs = Pipe()
        with theirs:
            self._group = ProcessGroup(
                [sys.executable, "-P", _PROGRAM, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                env=_ONE_THREAD | dict(os.environ),
            )
        try:
            self._exchange((sys.path, packed), None)
        except Failure as failure:
            self.end()
            raise Unusable(f"A child process cannot load the model: it {failure}.") from None

    @property
    def is_alive(self) -> bool:
        return not self._pipe.closed and self._group.process.poll() is None

    def call(self, arguments: Any, keywords: Any, timeout: float | None) -> Any:
        return self._exchange((arguments, keywords), timeout)

    def _exchange(self, message: Any, timeout: float | None) -> Any:
        try:
            self._pipe.send(message)
            self._await_reply(timeout)
            kind, content = self._pipe.recv()
        except (EOFError, OSError):
            with suppress(subprocess.TimeoutExpired):
                self._group.process.wait(_POLL_SECONDS)
            self.end()
            raise Failure(ending(self._group.process.returncode)) from None
        except BaseException:
            self.end()
            raise
        if kind in ("ready", "returned"):
            return content
        name, text, frames = content
        if kind == "unusable":
            raise Unusable(f"What the score returned cannot leave its process: {text}")
        if name == Unusable.__name__:
            raise Unusable(text)
        raise Failure(f"exited with code {text or 0}" if name == "SystemExit" else
                      f"raised {name}: {text}", frames)  # fmt: skip

    def _await_reply(self, timeout: float | None) -> None:
        left = timeout or float("inf")
        while not self._pipe.poll(min(left, _POLL_SECONDS)):
            if self._group.process.poll() is not None:
                raise EOFError
            if (left := left - _POLL_SECONDS) <= 0:
                raise Failure(f"timed out after {timeout:g} s")

    def end(self) -> None:
        self._group.end()
        self._pipe.close()
