"""A log of calls as a table: for pandas, and as a CSV file for a spreadsheet."""

import csv
from pathlib import Path
from typing import Any

from dask_rare.arrays import Array
from dask_rare.display.tables import optional
from dask_rare.storage.call_table import columns
from dask_rare.storage.segments import Tables

#: A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def frame(logs: list[Tables]) -> Any:
    pandas, table = optional("pandas"), columns(logs)
    return pandas.DataFrame(table | {"error": pandas.Series(table["error"], dtype=object)})


def write_csv(table: dict[str, Array], path: Path) -> None:
    """With a byte-order mark, by which a spreadsheet knows UTF-8."""
    with open(path, "w", newline="", encoding="utf-8-sig", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, table))
        writer.writerows(zip(*(map(_cell, x.tolist()) for x in table.values()), strict=True))


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" * value.lstrip(" ").startswith(_FORMULA) + value
    return None if value != value else value
