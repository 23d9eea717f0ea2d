"""The driver's clock, as a worker knows it. The two machines' own clocks need not agree.

A message takes time to arrive, so the least difference yet seen between its arrival and its sending
is the best guess of the clocks' offset. A worker's guess is never ahead of the driver.
"""

import math
import time

_offsets: dict[str, float] = {}


def hear(run: str, sent: float) -> None:
    """Note that the driver of ``run`` has read ``sent`` on its monotonic clock."""
    _offsets[run] = min(_offsets.get(run, math.inf), time.monotonic() - sent)


def now(run: str) -> float:
    """The driver's time. Where nothing was heard, the driver is on this machine."""
    return time.monotonic() - _offsets.get(run, 0.0)
