"""Decide whether a stored run is the one being asked for, and name the difference if not."""

import re
from typing import Any

import numpy as np

from dask_rare import records
from dask_rare.arrays import Array
from dask_rare.engine.method import Choice, describe
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.errors import CheckpointError
from dask_rare.models.inputs.base import Inputs, unheard
from dask_rare.models.subject import Fingerprint, Question

#: Differences below this are another machine's rounding, single precision included.
TOLERANCE = 1e-6

#: The label of a law that has no name: its input's name or a count, a ``repr``, and quantiles.
_UNNAMED_LAW = re.compile(r"(\d+ x |.*?: )?.* (with quantiles .*)")
_NORMAL_SCORES = np.linspace(-8, 8, 17)


def of(question: Question, method: Choice) -> dict[str, Any]:
    """Everything but the seed and the chunks that decides a run's bits."""
    settings = {f"setting {name}": value for name, value in method.describe().items()}
    described = {**question.describe(), "method": type(method).__name__, **settings}
    as_stored = records.decode(records.encode(described, describe), lambda leaf: leaf)
    laws = _unnamed_laws(question, method)
    return {**as_stored, "fingerprint": question.subject.fingerprint(), "laws": laws}


def require_same(name: str, stored: dict[str, Any], given: dict[str, Any], *, failed: bool) -> None:
    """``on_failure`` may change as long as it has decided no point."""
    for key, value in stored.items():
        if key in ("fingerprint", "laws") or (key == "on_failure" and not failed):
            continue
        if _without_reprs(given.get(key)) != _without_reprs(value):
            verb, now = "are" if key == "inputs" else "is", given.get(key)
            raise _refusal(
                name, f"its {key} {verb} {value!r:.200}, but this run's {verb} {now!r:.200}"
            )
    _require_close(name, stored["fingerprint"], given["fingerprint"])
    if "laws" in stored:  # earlier releases kept none
        _require_close(name, stored["laws"], given["laws"])


def _without_reprs(value: Any) -> Any:
    """A ``repr`` changes with SciPy's version and NumPy's settings, so it is only for messages."""
    if isinstance(value, dict):
        return {key: _without_reprs(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_without_reprs, value))
    found = isinstance(value, str) and _UNNAMED_LAW.fullmatch(value)
    return found.groups() if found else value


def _unnamed_laws(question: Question, method: Choice) -> Fingerprint:
    """Quantiles far into both tails, of the inputs and proposals that no name identifies."""
    candidates = {**vars(method), "inputs": getattr(question.subject, "inputs", None)}
    return {
        f"law of the {name}": law.to_physical(np.outer(_NORMAL_SCORES, np.ones(law.dim)), unheard).T
        for name, law in candidates.items()
        if isinstance(law, Inputs) and any(map(_UNNAMED_LAW.fullmatch, law.describe()))
    }


def require_same_behaviour(name: str, run: Run, fingerprints: tuple[Fingerprint, ...]) -> None:
    """Call the user's code again on a few stored points. These calls are not counted."""
    if fingerprints:
        (outputs,) = run.aside().collect(_recheck, [1], fingerprints)
        for evidence, output in zip(fingerprints, outputs, strict=True):
            _require_close(name, evidence, output)


def _recheck(task: Task, fingerprints: tuple[Fingerprint, ...]) -> list[Fingerprint]:
    return [task.subject.recheck(evidence, task) for evidence in fingerprints]


def _require_close(name: str, stored: Fingerprint, given: Fingerprint) -> None:
    for key, now in given.items():
        before = stored.get(key)
        if before is None or before.shape != now.shape:
            raise _refusal(name, f"the {key} has changed its shape")
        if (differs := apart(before, now)).any():
            was, is_now = before[differs][0].item(), now[differs][0].item()
            raise _refusal(
                name, f"the model has changed: the {key} gave {was!r} and now gives {is_now!r}"
            )


def apart(before: Array, now: Array) -> Array:
    """Where values differ beyond rounding, relative to their own size plus the row's median."""
    before, now = before.astype(float), now.astype(float)
    sizes = np.abs(np.where(np.isfinite(before), before, 0.0))
    typical = np.quantile(sizes, 0.5, axis=-1, keepdims=True, method="lower")
    with np.errstate(invalid="ignore", over="ignore"):
        close = np.abs(now - before) <= TOLERANCE * (sizes + typical)
    return ~(close | (before == now) | (np.isnan(before) & np.isnan(now)))


def _refusal(name: str, difference: str) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint {name} is of another run: {difference}. "
        "Undo the change to resume, or give another checkpoint. Nothing was changed."
    )
