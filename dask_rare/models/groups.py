"""Child processes that cannot outlive their call, their run, or the process that started them."""

import os
import signal
import subprocess
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

import psutil

#: Leads the group and waits on a pipe. Even SIGKILL closes our end, and it then ends the group.
_GUARDIAN = ["/bin/sh", "-c", "read line; kill -s KILL 0"]

#: The live groups of the run that this thread works for.
owner: ContextVar["set[ProcessGroup] | None"] = ContextVar("owner", default=None)


class ProcessGroup:
    """A ``process``, with all that it starts, in a group of its own. Options are `Popen`'s."""

    def __init__(self, arguments: list[str], **options: Any) -> None:
        quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._guardian = subprocess.Popen(
            _GUARDIAN, stdin=subprocess.PIPE, process_group=0, **quiet
        )
        try:
            self.process = subprocess.Popen(
                arguments, stdin=subprocess.DEVNULL, process_group=self._guardian.pid, **options
            )
        except BaseException:
            self._guardian.communicate()
            raise
        self._owner = owner.get()
        if self._owner is not None:
            self._owner.add(self)

    def end(self) -> None:
        """Kill what is left of the group. Any thread may, and more than once."""
        if self.process.poll() is None:
            kill_descendants(self.process.pid)  # some, as under mpirun, leave the group
        if self._guardian.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._guardian.pid, signal.SIGKILL)
        self.process.kill()
        self.process.wait()
        self._guardian.wait()
        self._guardian.stdin.close()  # type: ignore[union-attr]
        if self._owner is not None:
            self._owner.discard(self)


def kill_descendants(pid: int) -> None:
    with suppress(psutil.Error):
        for descendant in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                descendant.kill()


def require_posix(what: str) -> None:
    if os.name != "posix":
        raise ValueError(f"{what} needs process groups, as on Linux, macOS or WSL.")


def ending(code: int) -> str:
    """How a process with this return code ended."""
    if code >= 0:
        return f"exited with code {code}"
    with suppress(ValueError):
        return f"was killed by signal {-code} ({signal.Signals(-code).name})"
    return f"was killed by signal {-code}"
