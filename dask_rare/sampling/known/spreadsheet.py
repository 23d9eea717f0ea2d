"""The header and the rows of a CSV file, however a spreadsheet has saved it."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

_SEPARATORS = ",;\t| "
_MOST_TITLE_ROWS = 100
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average):?", re.I)

#: The line of the file on which a row ends, and its cells.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """``skipped`` are the lines below the header that hold a remark or totals, and no call."""

    header: list[str]
    rows: list[Row]
    separator: str
    skipped: list[int]


def heading(name: object) -> str:
    """A column's name, without stray spaces or the apostrophe that guards it from being run."""
    text = unicodedata.normalize("NFC", " ".join(str(name).replace("\ufeff", "").split()))
    return re.sub(r"^' ?(?=[=+\-@])", "", text)


def read_sheet(path: Path, wanted: Collection[str]) -> Sheet:
    """The separator and the header are those that show the most of the ``wanted`` names."""
    text = _decoded(path)
    if not text.strip():
        raise ValueError(f"{path} is empty.")
    lowered = {name.lower() for name in wanted}

    def merit(candidate: tuple[str, Row]) -> tuple[int, bool, int]:
        separator, (_, cells) = candidate
        names = {heading(cell).lower() for cell in cells} - {""}
        return len(names & lowered), separator != " ", len(names)

    top = "".join(io.StringIO(text, newline="").readlines()[:_MOST_TITLE_ROWS])
    candidates = [(one, row) for one in _SEPARATORS for row in _rows(path, top, one)]
    separator, (start, cells) = max(candidates, key=merit)
    header, rows, skipped = [*map(heading, cells)], [], []
    needed = 1 + max((place for place, name in enumerate(header) if name in wanted), default=-1)
    for line, cells in _rows(path, text, separator, strict=True):
        if line <= start or not (filled := [cell.strip() for cell in cells if cell.strip()]):
            continue
        if [*map(heading, cells)] == header:  # files that were joined
            continue
        is_remark = len(filled) == 1 and re.match(r"#|[^\W\d]{2}", cells[0].strip())
        if is_remark or _SUMMARY.fullmatch(filled[0]):
            skipped.append(line)
        elif needed and not needed <= len(cells) <= len(header):
            advice = " A decimal comma needs quotes, or semicolons between the cells."
            raise ValueError(
                f"Line {line} of {path} has {len(cells)} cells, but its header, on line {start}, "
                f"has {len(header)}.{advice * (separator == ',' and len(cells) > len(header))}"
            )
        else:
            rows.append((line, cells + [""] * (len(header) - len(cells))))
    return Sheet(header, rows, separator, skipped)


def _decoded(path: Path) -> str:
    data = path.read_bytes()
    if data.startswith(_WORKBOOKS):
        raise ValueError(
            f"{path} is a workbook or an archive, not a CSV file. Save it as CSV, or pass the "
            "DataFrame that pandas.read_excel gives."
        )
    encodings = [name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)][:1]
    if not encodings and data.count(0) > len(data) / 4:
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8-sig", "cp1252"]:
        try:
            text = data.decode(encoding).rstrip("\x1a\0")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise ValueError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as CSV UTF-8.")


def _rows(path: Path, text: str, separator: str, *, strict: bool = False) -> list[Row]:
    """If ``strict``, a quotation mark that swallows rows is an error."""
    lines = io.StringIO(text, newline="").readlines()
    if separator == " ":
        lines = [line.strip() + "\n" for line in lines]
    reader, rows = csv.reader([*lines, "\n", "end"], delimiter=separator, skipinitialspace=True), []
    try:
        for cells in reader:
            rows.append((reader.line_num, cells))
    except csv.Error:  # a cell of many kilobytes
        rows.append((reader.line_num, []))
    if strict and rows[-1][1] != ["end"]:
        line = rows[-2][0] + 1 if len(rows) > 1 else 1
        raise ValueError(f"Line {line} of {path} opens a quotation that is never closed.")
    return rows[:-1]
