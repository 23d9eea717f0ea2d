"""What the pictures share: colours that suit light and dark styles, labels, and axes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.display.spelling import printable
from dask_rare.results.context import TINY

Drawing = Callable[[Any], None]

BLUE, ORANGE, GREEN, PURPLE, GREY = "#2b7bba", "#e06c1f", "#2e9e6b", "#9467bd", "#8c8c8c"
#: For text that holds a user's words, which Matplotlib would read as mathematics.
LITERAL = {"parse_math": False, "usetex": False}
_LONGEST_LABEL = 24


def label(words: str) -> str:
    """A user's name, short enough for an axis. Pass `LITERAL` with it."""
    words, half = printable(words), _LONGEST_LABEL // 2
    return words if len(words) <= _LONGEST_LABEL else f"{words[:half]}…{words[1 - half :]}"


def dress(ax: Any, title: str, x: str = "", y: str = "") -> None:
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", **LITERAL)
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(which="both", labelsize="small")
    ax.set_axisbelow(True)


def grid(ax: Any, axis: str = "both") -> None:
    ax.grid(axis=axis, color=GREY, alpha=0.2, linewidth=0.6)


def legend(ax: Any, **options: Any) -> None:
    ax.legend(**{"frameon": False, "fontsize": "small", "loc": "best"} | options)


def legend_above(ax: Any, **options: Any) -> None:
    """A legend in one row, beside a short title."""
    tight = {"borderaxespad": 0.1, "columnspacing": 1, "handlelength": 1.5, "handletextpad": 0.4}
    legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, **tight, **options)


def short(value: float, position: Any = None) -> str:
    """A tick label that needs no offset beside the axis."""
    if value and not 1e-3 <= abs(value) < 1e6:
        spelled = np.format_float_scientific(value, 5, trim="-", exp_digits=1)
        return spelled.replace(".e", "e").replace("+", "").replace("-", "−")
    return f"{value:.6g}".replace("-", "−")


def fit_scale(ax: Any, axis: str, values: Floats, usual: Floats) -> bool:
    """Make an axis logarithmic if ``values`` would squash the ``usual`` ones; say if it did."""
    width, set_scale = float(np.ptp(usual)), getattr(ax, f"set_{axis}scale")
    if not 0 < 50 * width < np.ptp(values):
        return False
    if values.min() > 0 and values.max() / 100 > values.min():
        set_scale("log")
    elif (least := np.abs(usual).min()) < 10 * width:
        linear = 10.0 ** math.floor(math.log10(max(least, width / 1000)))
        decades = math.log10(np.ptp(values)) - math.log10(linear)
        set_scale("symlog", linthresh=linear, linscale=max(decades / 8, 1))
        ax.locator_params(axis=axis, numticks=8)
    else:
        return False
    return True


def plain_axis(ax: Any, values: Floats) -> Callable[[Any], Any]:
    """Like `probability_axis`, for values that are their own heights."""
    if (room := 0.05 * np.ptp(values)) > 1e-12 * np.abs(values).max():
        ax.set_ylim(values.min() - room, values.max() + room)
    ax.ticklabel_format(axis="y", useOffset=False)
    return np.asarray


def probability_axis(ax: Any, logs: Floats) -> Callable[[Any], Any]:
    """Fit the y axis to these log-probabilities, and return the map from such to heights.

    Heights are probabilities, unless floats cannot hold those: then they are powers of ten.
    """
    least, most = logs.min(), logs.max()
    room = max(0.05 * (most - least), 1e-3)
    if least < math.log(TINY):
        ax.set_ylabel(f"log10 of the {ax.get_ylabel()}")
        ax.set_ylim((least - room) / math.log(10), (most + room) / math.log(10))
        ax.ticklabel_format(axis="y", useOffset=False)
        return lambda values: np.maximum(values, 2 * least) / math.log(10)
    if most - least > math.log(20):
        ax.set_yscale("log")
    else:
        ax.yaxis.set_major_formatter(short)
    ax.set_ylim(math.exp(max(least - room, -700)), math.exp(min(most + room, 1.0)))
    return lambda values: np.exp(np.maximum(values, -705))
