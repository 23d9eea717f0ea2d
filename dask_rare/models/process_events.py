"""An event of a process, which calls the user's functions and checks what they return."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.errors import ModelError
from dask_rare.models import usercode
from dask_rare.models.events import least_score, signed
from dask_rare.models.repeatable import refuse_shared_noise
from dask_rare.models.subject import FINGERPRINT_VALUES, Fingerprint, Meter, Standalone

if TYPE_CHECKING:
    from dask_rare.models.process import Process

#: A process of one score, a relation and a threshold.
Condition = tuple["Process", str, float]

_RETRY = object()
_TYPE_WORDS = ("integer", "cast", "input types")
_TYPE_ADVICE = "States are integers if start is a NumPy array of integers, and otherwise floats."


def as_states(x: Array) -> Array:
    """A copy of ``x`` as booleans, or as integers or floats of 64 bits."""
    return x.astype({"b": bool, "i": np.int64, "u": np.int64}.get(x.dtype.kind, float))


def evaluate(what: str, function: Any, x: Array, t: Array) -> Floats:
    """``function(x, t)`` as a number for each row. NaN passes, and ``x`` and ``t`` are unharmed."""
    states, times = x.view(), t.view()
    states.setflags(write=False)
    times.setflags(write=False)
    try:
        values = function(states, times)
    except Exception:  # it may need to write, which is worth a copy only then
        values = _RETRY
    if values is _RETRY:
        values = _call(what, function, x.copy(), t.copy())
    if type(values) is np.ndarray and values.shape == t.shape and values.dtype.kind in "bif":
        return values if values.itemsize == 8 or values.dtype == bool else values.astype(float)
    return usercode.column(what, values, len(t))


def checked(what: str, function: Any, x: Array, t: Array) -> Floats:
    """Like `evaluate`, but NaN is an error, and the function is spared an empty batch."""
    if not len(t):
        return np.empty(0)
    values = evaluate(what, function, x, t).astype(float)
    refuse(what, "NaN", np.isnan(values), x, t)
    return values


def refuse(what: str, fault: str, where: Array, x: Array, t: Array) -> None:
    """Raise, showing the first state ``where`` the function ``what`` returned ``fault``."""
    if where.any():
        row = int(where.argmax())
        state = np.array2string(x[row], threshold=20, separator=", ")
        raise ModelError(f"{what} returned {fault} at t = {t[row]}, x = {state}")


def _call(what: str, function: Any, x: Array, *more: Any) -> Any:
    try:
        return function(x, *more)
    except Exception as error:
        of_type = any(word in str(error) for word in _TYPE_WORDS)
        raise usercode.raised(what, error, _TYPE_ADVICE if of_type else "") from error


def highest_margin(conditions: Sequence[Condition], scores: Sequence[Floats]) -> Floats:
    """By how much the best of the ``scores`` meets its condition: 0 or more just if one does."""
    bounds = [least_score(relation, threshold) for _, relation, threshold in conditions]
    with np.errstate(over="ignore"):
        margins = [
            signed(x, sign) - target for x, (sign, target) in zip(scores, bounds, strict=True)
        ]
    return np.max(margins, axis=0)


class ProcessEvent(Standalone):
    """``process <relation> threshold``, at some step or, if ``final``, at the horizon.

    Methods see it as ``score >= target``, signed like the event of a model.
    """

    _no_combining = (
        "Events of a process do not combine with &, nor with those of another process. Put the "
        "condition in its score: the smaller of two margins for both."
    )

    def __init__(self, process: "Process", relation: str, threshold: float, *, final: bool) -> None:
        self.process, self.final = process, final
        self.relation, self.threshold = relation, threshold
        self.sign, self.target = least_score(relation, threshold)
        #: The comparisons whose union this is.
        self.conditions: tuple[Condition, ...] = ((process, relation, threshold),)
        first = self._draw(2, np.random.default_rng(0))
        self.width, self._dtype = first.shape[1], first.dtype
        self._fingerprint_rows = max(FINGERPRINT_VALUES // max(self.width, 2), 1)

    def __or__(self, other: Any) -> "ProcessEvent":  # type: ignore[override]
        whole = self.process.whole
        if not isinstance(other, ProcessEvent) or other.process.whole is not whole:
            raise TypeError(self._no_combining)
        if other.final != self.final:
            raise TypeError("Events joined by | must all be at the horizon, or all at some step.")
        return whole._any_of(self.conditions + other.conditions, final=self.final)

    @cached_property
    def parts(self) -> tuple["ProcessEvent", ...]:
        """An event for each condition."""
        return tuple(ProcessEvent(*condition, final=self.final) for condition in self.conditions)

    def starts(self, n: int, rng: np.random.Generator) -> Floats:
        """``n`` states at step 0. Populations store every kind of state as floats."""
        x = self._draw(n, rng)
        if x.shape[1] != self.width:
            raise ModelError(f"start returned shape {x.shape}, not ({n}, {self.width})")
        return x.astype(float, order="C")

    def _draw(self, n: int, rng: np.random.Generator) -> Array:
        if not callable(start := self.process.start):
            return np.tile(start, (n, 1))
        x = usercode.array("start", usercode.call("start", start, n, rng))
        if x.ndim not in (1, 2) or len(x) != n or not x.size:
            raise ModelError(f"start returned shape {x.shape} for {n} states, not ({n}, k)")
        x = as_states(x.reshape(n, -1))
        refuse("start", "NaN", np.isnan(x.max(axis=1)), x, np.zeros(n, dtype=int))
        return x

    def typed(self, x: Floats) -> Array:
        """Stored states in the type of the start, if they still fit it."""
        if self._dtype.kind == "f":
            return x
        with np.errstate(invalid="ignore"):
            whole = x.astype(self._dtype)
        return whole if np.array_equal(whole, x) else x

    def step(self, x: Array, t: Array, rng: np.random.Generator, meter: Meter) -> Array:
        """The next states, as an array that may be written into. ``x`` may be overwritten."""
        meter.charge(len(x))
        moved = _call("step", self.process.step, x, t.copy(), rng)
        if type(moved) is not np.ndarray or moved.dtype != x.dtype or not moved.flags.writeable:
            moved = as_states(usercode.array("step", moved))
        if moved.shape != (len(t), self.width):
            raise ModelError(
                f"step returned shape {moved.shape}, not the shape ({len(t)}, {self.width}) of its "
                "states x. t has one axis: t[:, None] lines up with x."
            )
        if moved.dtype.kind == "f" and math.isnan(np.maximum.reduce(moved, axis=None)):
            refuse("step", "NaN", np.isnan(moved).any(axis=1), moved, t)
        return moved

    def score(self, x: Array, t: Array) -> Floats:
        """The score, signed so that higher is nearer the event."""
        return signed(checked("score", self.process.score, x, t), self.sign)

    def below(self, level: float, x: Array, t: Array) -> Array:
        """Quickly, where the signed score is under ``level``; false where it is NaN."""
        values = evaluate("score", self.process.score, x, t)
        return values < level if self.sign > 0 else values > -level

    def importance(self, x: Array, t: Array) -> Floats:
        return signed(checked("importance", self.process.importance, x, t), 1.0)

    def stopped(self, x: Array, t: Array) -> Array:
        if self.process.stop is None or not len(t):
            return np.zeros(len(t), dtype=bool)
        values: Array = evaluate("stop", self.process.stop, x, t)
        if values.dtype != bool:
            refuse("stop", "neither true nor false", (values != 0) & (values != 1), x, t)
        return values.astype(bool, copy=False)

    def fingerprinted_step(
        self, x: Array, t: Array, rng: np.random.Generator, meter: Meter
    ) -> tuple[Array, Fingerprint]:
        """Like `step`, but a few rows move as a batch of their own, which `recheck` can repeat."""
        few = np.zeros(len(t), dtype=bool)
        few[:: -(-len(t) // self._fingerprint_rows)] = True
        evidence = {"x": x[few], "t": t[few], "seed": rng.integers(2**52, size=1)}
        evidence |= self._repeat_step(evidence, meter)
        first = evidence["step"].T
        rest = first[:0] if few.all() else self.step(x[~few], t[~few], rng, meter)
        moved = np.empty(x.shape, np.result_type(first, rest))
        moved[few], moved[~few] = first, rest
        refuse_shared_noise(x, t, moved, few)
        return moved, evidence

    def _repeat_step(self, evidence: Fingerprint, meter: Meter) -> Fingerprint:
        x, t, rng = evidence["x"], evidence["t"], np.random.default_rng(evidence["seed"])
        outputs = {"step": self.step(x.copy(), t, rng, meter).T.copy()}
        if not self.final:
            outputs["score on the way"] = self.sign * self.score(x, t)
        if self.process.importance:
            outputs["importance"] = self.importance(x, t)
        return outputs | {"stop on the way": self.stopped(x, t).astype(float)}

    def fingerprinted_ends(self, x: Array, t: Array) -> Fingerprint:
        """A fingerprint of the user's code at a few of the states where particles stopped."""
        stride = -(-len(t) // self._fingerprint_rows)
        evidence = {"last x": x[::stride].copy(), "last t": t[::stride].copy()}
        return evidence | self._repeat_ends(evidence)

    def _repeat_ends(self, evidence: Fingerprint) -> Fingerprint:
        x, t = evidence["last x"], evidence["last t"]
        return {"score": self.sign * self.score(x, t), "stop": self.stopped(x, t).astype(float)}

    def recheck(self, evidence: Fingerprint, meter: Meter) -> Fingerprint:
        stepped = self._repeat_step(evidence, meter) if "step" in evidence else {}
        return stepped | self._repeat_ends(evidence)

    def fingerprint(self) -> Fingerprint:
        return {"start": self.starts(self._fingerprint_rows, np.random.default_rng(0)).T.copy()}

    def describe(self) -> dict[str, Any]:
        when = "the horizon" if self.final else "some step"
        tests = " or ".join(
            f"score{'' if one.output is None else [one.output]} {relation} {threshold!r}"
            for one, relation, threshold in self.conditions
        )
        return {
            "event": f"{tests} at {when}",
            "horizon": self.process.horizon,
            "start": f"{self.width} of {self._dtype.name}",
            "stop": "given" if self.process.stop else None,
            "importance": "given" if self.process.importance else None,
        }
