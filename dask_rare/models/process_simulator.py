"""An event of a costly simulator, which moves one trajectory at a time.

Methods see an ordinary process, whose state is a row of *readings*: the score, and the importance
and the stop if there are any. The simulator's own state travels beside it, a field for each array.
"""

import copy
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.errors import ModelError
from dask_rare.models import usercode
from dask_rare.models.process_events import ProcessEvent, highest_margin
from dask_rare.models.subject import Fingerprint

if TYPE_CHECKING:
    from dask_rare.models.process import Process

#: The names of a state's fields begin so. A state that is one array has just this name.
STATE = "state"
Fields = dict[str, Array]


def as_fields(what: str, state: Any) -> Fields:
    """A state as a population holds it."""
    if not isinstance(state, Mapping):
        named = {STATE: state}
    elif state and all(isinstance(key, str) for key in state):
        named = {f"{STATE}-{quote(key, safe='')}": state[key] for key in sorted(state)}
    else:
        raise ModelError(f"{what} must give a dict of arrays by name, not {state!r:.80}")
    fields = {}
    for name, value in named.items():
        try:
            fields[name] = np.array(value)
        except ValueError:
            fields[name] = np.array(None)
        if fields[name].dtype.kind not in "biufcmMSU" or not fields[name].size:
            raise ModelError(
                f"{what} gave {value!r:.80} as {_spelt(name)}, which must be an array of numbers, "
                "dates or strings, and not empty. Checkpoints hold no Python objects."
            )
    return fields


def _spelt(name: str) -> str:
    return "the state" if name == STATE else f"state[{unquote(name[len(STATE) + 1 :])!r}]"


def _state_of(fields: Fields) -> Any:
    """A copy, as the user's code knows it."""
    if STATE in fields:
        return fields[STATE].copy()
    return {unquote(name[len(STATE) + 1 :]): value.copy() for name, value in fields.items()}


def _column(number: int, x: Array, t: Array) -> Array:
    return x[:, number]


class SimulatorEvent(ProcessEvent):
    """The union of ``conditions``, each a process of one score, a relation and a threshold."""

    vectorized, is_costly, solvers = False, True, ()

    def __init__(
        self, conditions: tuple[tuple["Process", str, float], ...], *, final: bool
    ) -> None:
        simulator, relation, threshold = conditions[0]
        self.simulator, readings = simulator, copy.copy(simulator)
        given = {"importance": simulator.importance, "stop": simulator.stop}
        self.names = ("score", *(name for name, function in given.items() if function))
        for number, name in enumerate(self.names):
            setattr(readings, name, partial(_column, number))
        readings.start = np.zeros(len(self.names))
        if len(conditions) > 1:
            relation, threshold = ">=", 0.0
        super().__init__(readings, relation, threshold, final=final)
        self.conditions = conditions

    def begin(self, n: int, rng: np.random.Generator) -> Fields:
        """The fields of ``n`` trajectories at step 0, their readings ``x`` among them."""
        start = self.simulator.start
        states = [
            as_fields("start", usercode.call("start", start, rng) if callable(start) else start)
            for _ in range(n)
        ]
        fields = {name: np.empty((n, *x.shape), x.dtype) for name, x in states[0].items()}
        for row, state in enumerate(states):
            _store("start", state, fields, row)
        return fields | {"x": np.array([self._read(state, 0) for state in states])}

    def advance(
        self, fields: Fields, rows: Array, t: Array, rng: np.random.Generator, task: Any
    ) -> Floats:
        """Move these rows one step on, in place. Gives their new readings."""
        held, found = {name: x for name, x in fields.items() if name.startswith(STATE)}, []
        for row, now in zip(rows.tolist(), t.tolist(), strict=True):
            before = {name: x[row, ...] for name, x in held.items()}
            arguments = partial(_arguments, before, now, int(rng.integers(2**63)))
            _store("step", as_fields("step", task.simulate(self.simulator, arguments)), held, row)
            found.append(self._read({name: x[row, ...] for name, x in held.items()}, now + 1))
        return np.array(found)

    def _read(self, fields: Fields, t: int) -> list[float]:
        def number(what: str, function: Any) -> float:
            output = usercode.call(what, function, _state_of(fields), t)
            if np.isnan(value := float(usercode.column(what, output, 1)[0])):
                raise ModelError(f"{what} returned NaN at t = {t}")
            return value

        simulator = self.simulator
        scores = [np.array([number("score", one.score)]) for one, *_ in self.conditions]
        found = {"score": (highest_margin(self.conditions, scores) if scores[1:] else scores[0])[0]}
        found["stop"] = number("stop", simulator.stop) if simulator.stop else 0.0
        is_asked = simulator.importance and not found["stop"] and t != simulator.horizon
        found["importance"] = number("importance", simulator.importance) if is_asked else 0.0
        return [found[name] for name in self.names or ()]

    def recheck(self, evidence: Fingerprint, meter: Any) -> Fingerprint:
        """The readings before and after one step from the start, with fixed random numbers."""
        rng, first = np.random.default_rng(0), np.zeros(1, dtype=int)
        fields = self.begin(1, rng)
        if self.stopped(fields["x"], first)[0]:
            return {"start": fields["x"].T}
        return {"start": fields["x"].T, "step": self.advance(fields, first, first, rng, meter).T}

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"start": "one trajectory at a time"}


def _arguments(fields: Fields, t: int, seed: int) -> tuple[Any, ...]:
    """Fresh for each try, so that a retry gives what the first try would have."""
    return _state_of(fields), t, np.random.default_rng(seed)


def _store(what: str, state: Fields, fields: Fields, row: int) -> None:
    if state.keys() != fields.keys():
        odd = _spelt(min(state.keys() ^ fields.keys()))
        raise ModelError(f"{what} must keep the keys of the first state, but differs in {odd}")
    for name, value in state.items():
        held = fields[name]
        if value.shape != held.shape[1:] or not np.can_cast(value.dtype, held.dtype):
            raise ModelError(
                f"{what} gave {_spelt(name)} as {value.dtype} of shape {value.shape}, but it "
                f"started as {held.dtype} of shape {held.shape[1:]}. Neither may change."
            )
        held[row] = value
