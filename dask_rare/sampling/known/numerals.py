"""Numbers as spreadsheets spell them. A spelling that may mean two numbers is refused."""

import math
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from dask_rare.arrays import Floats

_WORDS = {
    **dict.fromkeys(("", "nan", "-nan", "na", "n/a", "<na>", "none", "null", "failed"), math.nan),
    **dict.fromkeys(("inf", "+inf", "infinity"), math.inf),
    **dict.fromkeys(("-inf", "-infinity"), -math.inf),
    "true": 1.0,
    "false": 0.0,
}
_FORMULA_ERROR = re.compile(r"#(n/a|nv|[a-z/0]+[!?])")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[., '’])\d{3}((?P=mark)\d{3})*([.,]\d+)?")
#: A decimal fraction, or else thousands: 1,234 or 1.234.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_OTHER = {".": ",", ",": "."}

#: Says where a cell is, from its column's name and its row.
Where = Callable[[str, int], str]


def read_numbers(
    columns: Mapping[str, Sequence[str]], where: Where, usual_mark: str = ""
) -> dict[str, Floats]:
    """The columns as floats, with NaN for an empty cell or a spreadsheet's error value.

    All share one decimal mark, which is ``usual_mark`` if no cell shows it.
    """
    cells = {name: [*map(_tidied, column)] for name, column in columns.items()}
    shown: dict[str, str] = {}
    for name, column in cells.items():
        for row, cell in enumerate(column):
            if (mark := _decimal_mark(cell)) is None:
                raise ValueError(f"{where(name, row)} holds {columns[name][row]!r}, not a number.")
            if mark and mark not in shown:
                shown[mark] = f"{where(name, row)} holds {columns[name][row]!r}"
    if len(shown) > 1:
        raise ValueError(f"Decimal points and commas are mixed: {', but '.join(shown.values())}.")
    decimal = next(iter(shown), usual_mark)
    for name, column in cells.items():
        _refuse_ambiguous(name, column, decimal, where)
    return {name: np.array([_number(x, decimal) for x in column]) for name, column in cells.items()}


def _tidied(cell: str) -> str:
    """A leading apostrophe, or ="...", is how a spreadsheet keeps a number as text."""
    cell = " ".join(cell.split()).lower().replace("−", "-").removeprefix("'")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _decimal_mark(cell: str) -> str | None:
    """The decimal mark that a cell proves: "" if it proves none, and None if it is no number."""
    if cell in _WORDS or _FORMULA_ERROR.fullmatch(cell) or _AMBIGUOUS.fullmatch(cell):
        return ""
    if _PLAIN.fullmatch(cell):
        return "." if "." in cell else "," * ("," in cell)
    if not (grouped := _GROUPED.fullmatch(cell)):
        return None
    decimal = (grouped[3] or "")[:1]
    return None if decimal == grouped["mark"] else decimal or _OTHER.get(grouped["mark"], "")


def _refuse_ambiguous(name: str, column: list[str], decimal: str, where: Where) -> None:
    """A lone mark stands for thousands only in a column that plainly groups them so."""
    plain = (cell for cell in column if not _AMBIGUOUS.fullmatch(cell))
    groupings = {found["mark"] for cell in plain if (found := _GROUPED.fullmatch(cell))}
    for row, cell in enumerate(column):
        if (found := _AMBIGUOUS.fullmatch(cell)) and found[1] not in (decimal, *groupings):
            raise ValueError(
                f"{where(name, row)} holds {cell!r}, where {found[1]!r} may mark decimals or "
                "thousands. Save the numbers without separators of thousands, and with more "
                "decimals."
            )


def _number(cell: str, decimal: str) -> float:
    if cell in _WORDS or cell.startswith("#"):
        return _WORDS.get(cell, math.nan)
    digits = re.sub(f"[ '’{_OTHER.get(decimal, '')}]", "", cell)
    return float(digits.replace(",", ".").replace("d", "e"))
