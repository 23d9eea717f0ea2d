"""Plain zarr arrays with one uncompressed chunk per block, and a digest for each chunk.

zarr itself reads a missing chunk as zeros and cannot see a flipped bit, so chunks are read here.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import xxhash
import zarr
from zarr.storage import MemoryStore

from dask_rare.arrays import Array
from dask_rare.errors import CheckpointError
from dask_rare.storage.files import Files


class Damaged(CheckpointError):
    """A file is missing or is not what was written. ``final``: nothing whole is left."""

    final = False


def digest(data: Any) -> str:
    return xxhash.xxh3_64_hexdigest(data)


@dataclass(frozen=True)
class StoredArray:
    """The array at ``path``, in chunks of ``rows`` along its first axis."""

    path: str
    dtype: str
    shape: tuple[int, ...]
    rows: int

    @classmethod
    def of(cls, reference: dict[str, Any]) -> "StoredArray":
        path, dtype, shape, rows = (reference[key] for key in ("path", "dtype", "shape", "rows"))
        return cls(path, dtype, tuple(shape), rows)

    def reference(self, digests: list[str]) -> dict[str, Any]:
        """The array's entry in a manifest."""
        return {**vars(self), "shape": list(self.shape), "digests": digests}

    def create(self, files: Files, first_axis: str) -> None:
        name = self.path.rpartition("/")[2]
        axes = (first_axis, *(f"{name}_{axis}" for axis in range(1, len(self.shape))))
        files.make(self.path)
        files.write(f"{self.path}/zarr.json", _metadata(self.dtype, self.shape, self.rows, axes))

    def write(self, files: Files, index: int, values: Array) -> str:
        """Write one chunk, and return its digest."""
        chunk = np.ascontiguousarray(values, dtype=self._little_endian)
        if len(chunk) < self.rows:
            chunk = np.pad(chunk, [(0, self.rows - len(chunk))] + [(0, 0)] * (chunk.ndim - 1))
        data = chunk.reshape(-1).view(np.uint8).data
        files.write(self._key(index), data)
        return digest(data)

    def read(self, files: Files, index: int, expected: str) -> Array:
        data = files.read(self._key(index))
        if data is None or digest(data) != expected:
            fault = "is missing" if data is None else "does not match its digest"
            raise Damaged(f"{files.name}/{self._key(index)} {fault}")
        data = data if isinstance(data, bytearray) else bytearray(data)
        chunk = np.frombuffer(data, self._little_endian).reshape(self.rows, *self.shape[1:])
        return chunk[: self.shape[0] - index * self.rows]

    @property
    def _little_endian(self) -> np.dtype[Any]:
        return np.dtype(self.dtype).newbyteorder("<")

    def _key(self, index: int) -> str:
        return f"{self.path}/c.{index}" + ".0" * (len(self.shape) - 1)


@lru_cache(maxsize=64)
def _metadata(dtype: str, shape: tuple[int, ...], rows: int, axes: tuple[str, ...]) -> bytes:
    written: dict[str, Any] = {}
    zarr.create_array(
        MemoryStore(written),
        shape=shape,
        chunks=(rows, *shape[1:]),
        dtype=dtype,
        compressors=None,
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=axes,
        zarr_format=3,
    )
    return written["zarr.json"].to_bytes()
