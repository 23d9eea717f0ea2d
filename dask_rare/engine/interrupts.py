"""End promptly on Ctrl-C and SIGTERM, and say how to go on."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dask_rare.engine import site

_logger = logging.getLogger("dask_rare")


def _exit(number: int, frame: Any) -> None:
    raise SystemExit(128 + number)


@contextmanager
def sigterm_exits() -> Iterator[None]:
    """Let SIGTERM unwind the stack as `SystemExit`, unless the program handles it itself."""
    main = threading.current_thread() is threading.main_thread()
    ours = main and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    if ours:
        signal.signal(signal.SIGTERM, _exit)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def interruptible(run: str, checkpoint: str | None) -> Iterator[None]:
    """On any way out but the normal one, end the run's tasks on this process's threads."""
    try:
        with sigterm_exits():
            yield
    except BaseException as error:
        site.end(run)
        if isinstance(error, KeyboardInterrupt | SystemExit):
            if checkpoint:
                _logger.warning("Stopped. To resume, run again with the checkpoint %s.", checkpoint)
            else:
                _logger.warning("Stopped. Give a checkpoint to make a run that can be resumed.")
        raise
