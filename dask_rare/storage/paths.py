"""The local folder that a path or a ``file:`` URL names."""

import os
import re
import socket
import warnings
from pathlib import Path
from urllib.request import url2pathname

from dask_rare.errors import RareWarning

_LOCAL_URL = re.compile(r"(file|local):(?://|(?=/))(.*)", re.IGNORECASE | re.DOTALL)
_FLATTENED_URL = re.compile(r"([a-z][a-z0-9+]+):[/\\](?!/)", re.IGNORECASE)  # not a drive letter


def local_path(text: str, noun: str, *, is_path: bool) -> Path | None:
    """None for a URL of anything else. ``is_path`` says that ``text`` was a path object."""
    url, flattened = _LOCAL_URL.fullmatch(text), _FLATTENED_URL.match(text)
    if flattened and os.path.exists(text):
        return Path(text)
    if url and not (flattened and is_path):
        return _from_url(url[2], noun) if url[1].lower() == "file" else Path(url[2] or ".")
    if flattened and not os.path.isdir(f"{flattened[1]}:"):
        raise ValueError(
            f"{noun} looks like a URL that has lost a slash, as in a pathlib.Path. Give it as a "
            f"string that starts with '{flattened[1]}://', or start a folder's name with './'."
        )
    return None if "://" in text else Path(text)


def _from_url(rest: str, noun: str) -> Path:
    """What follows ``file://``: a host and a quoted path, or as fsspec has it, any plain path."""
    host, slash, path = rest.partition("/")
    is_here = bool(slash) and host.lower() in ("", "localhost", socket.gethostname().lower())
    plain, decoded = Path(rest), Path(url2pathname(f"/{path}" if is_here else rest))
    if os.path.exists(plain / "zarr.json") or _missing(plain) < _missing(decoded):
        return plain
    if slash and not is_here and not os.path.exists(os.path.expanduser(url2pathname(host))):
        message = f"{host!r} in the {noun}'s URL is taken for a new folder here, not for a host."
        warnings.warn(message, RareWarning, stacklevel=2)
    return decoded


def _missing(path: Path) -> int:
    """How many folders would have to be made."""
    whole = Path(os.path.expanduser(path)).absolute()
    return sum(not os.path.exists(part) for part in (whole, *whole.parents))
