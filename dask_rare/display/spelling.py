"""Numbers and users' words, as people read them."""

import math
import re
from collections.abc import Callable
from html import escape
from typing import Any

from dask_rare.results.context import TINY

Spelling = Callable[[float, int], str]

_MOST_ITEMS = 8  # of a list, so that it fits on a line


def brief(value: float, digits: int) -> str:
    """A number as Python writes it."""
    return f"{value:.{digits}g}"


def full(value: float, digits: int) -> str:
    """A number with its trailing zeros, and with a power of ten where zeros are hard to count."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    rounded = f"{value:.{digits - 1}e}"
    power = int(rounded.partition("e")[2])
    return f"{value:,.{max(digits - 1 - power, 0)}f}" if -3 < power < max(digits, 6) else rounded


def from_log(log_value: float, digits: int, spell: Spelling) -> str:
    """``exp(log_value)``, also where no float can hold it."""
    if not -math.inf < log_value < math.log(TINY):
        return spell(math.exp(log_value), digits)
    shift = math.floor(log_value / math.log(10)) + 100
    mantissa, _, power = spell(math.exp(log_value - shift * math.log(10)), digits).partition("e")
    return f"{mantissa}e{int(power) + shift}"


def shown(value: Any) -> str:
    """Any entry of a result's levels or details."""
    if isinstance(value, float):
        return f"{value:.5g}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, dict):
        return shown([f"{key}: {shown(item)}" for key, item in value.items()])
    if isinstance(value, tuple | list):
        more = f", and {len(value) - _MOST_ITEMS:,} more" * (len(value) > _MOST_ITEMS)
        return ", ".join(map(shown, value[:_MOST_ITEMS])) + more
    return "" if value is None else str(value)


def printable(words: str) -> str:
    """Control characters and broken ones, spelled as Python would."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in words)


def html(words: str) -> str:
    """Text that stays text in a page. A notebook takes what lies between dollars for TeX."""
    return escape(printable(" ".join(words.split()))).replace("$", "<span>$</span>")


def html_number(number: str) -> str:
    """``1.2e-06`` with a raised power of ten."""
    raised = re.sub(r"e\+?(-?)0*(\d+)", "\u00a0×\u00a010<sup>\\1\\2</sup>", escape(number))
    return raised.replace("-", "−").replace("inf", "∞")
