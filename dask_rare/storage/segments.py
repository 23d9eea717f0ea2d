"""The bytes of a log of calls: frames of raw numbers, each with its own digest.

A frame is a mark, the lengths of its header and its rows, a digest of both, a JSON header, and
rows of float64: the inputs, the outputs, the seconds that the call took, and when it ended.
A reader passes over whatever is torn or altered, and goes on from the next mark.
"""

import json
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import xxhash

from dask_rare.arrays import Floats

_MARK = b"\x89CAL"
_PREFIX = struct.Struct("<4sIIQ")
_MOST_ROWS = 4096  # in a frame, which is what one flipped bit can cost


@dataclass(frozen=True)
class Header:
    """What the calls of a frame share: the run that made them, their columns, and any error."""

    run: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    error: str = ""

    @property
    def width(self) -> int:
        return len(self.inputs) + max(len(self.outputs), 1) + 2


Tables = dict[Header, Floats]


@lru_cache(maxsize=64)
def _spelled(header: Header) -> bytes:
    return json.dumps(vars(header)).encode()


def frame(header: Header, rows: bytes) -> bytes:
    text = _spelled(header)
    body = text + rows
    return _PREFIX.pack(_MARK, len(text), len(rows), xxhash.xxh3_64_intdigest(body)) + body


def encode(tables: Tables) -> bytes:
    return b"".join(
        frame(header, rows[start : start + _MOST_ROWS].astype("<f8").tobytes())
        for header, rows in tables.items()
        for start in range(0, len(rows), _MOST_ROWS)
    )


def decode(data: bytes) -> tuple[Tables, int]:
    """The calls in the whole frames, and where the last of those ends."""
    found: dict[bytes, bytearray] = {}
    start = end = 0
    while 0 <= (start := data.find(_MARK, start)) <= len(data) - _PREFIX.size:
        _, text, rows, digest = _PREFIX.unpack_from(data, start)
        body = data[start + _PREFIX.size : start + _PREFIX.size + text + rows]
        if len(body) != text + rows or xxhash.xxh3_64_intdigest(body) != digest:
            start += 1
            continue
        found.setdefault(body[:text], bytearray()).extend(body[text:])
        start = end = start + _PREFIX.size + len(body)
    tables = {}
    for text_of_header, numbers in found.items():
        try:
            run, inputs, outputs, error = json.loads(text_of_header).values()
            header = Header(run, tuple(inputs), tuple(outputs), error)
            tables[header] = np.frombuffer(numbers, "<f8").reshape(-1, header.width)
        except (ValueError, TypeError, AttributeError):
            continue
    return tables, end


def joined(parts: Iterable[Tables]) -> Tables:
    """The parts as one, in the order of time. A call that two files hold counts once."""
    gathered: dict[Header, list[Floats]] = {}
    for part in parts:
        for header, rows in part.items():
            gathered.setdefault(header, []).append(rows)
    return {header: _distinct(np.concatenate(rows)) for header, rows in gathered.items()}


def _distinct(rows: Floats) -> Floats:
    hashes = np.zeros(len(rows), np.uint64)  # only to bring equal rows side by side
    for column in rows.view(np.uint64).T:
        hashes = (hashes ^ hashes >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15) + column
    rows = rows[np.lexsort((hashes, rows[:, -1]))]
    bits = rows.view(np.uint64)
    return rows[np.append(True, (bits[1:] != bits[:-1]).any(axis=1))]
