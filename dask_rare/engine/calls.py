"""Call a score: look in the log, try, try again, write the call down, and explain a failure."""

import itertools
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.memory import Memory, Place, as_keys
from dask_rare.engine.site import Site
from dask_rare.errors import ModelError
from dask_rare.models import outputs, usercode
from dask_rare.models.command import Command
from dask_rare.models.inputs.base import as_keywords
from dask_rare.models.scoring import Request, Solver
from dask_rare.models.usercode import Failure, Unusable

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 60.0  # seconds; doubling between them, ten retries wait 102 s
_NAN = "returned NaN"
_ADVICE = (
    "If that may pass, give Model retries. To count such points in or out, pass "
    'on_failure="event" or "safe".'
)


@dataclass
class Answer:
    """The outputs that a request asked for, NaN where they failed, and what they cost.

    ``calls`` were charged. ``made`` were really made, in ``seconds``, and ``reused`` were logged.
    """

    values: Floats
    calls: int = 0
    reused: int = 0
    made: int = 0
    seconds: float = 0.0
    error: str = ""  # the last failure, in words


class Caller:
    """Answers one request. ``charge`` is that of a `Meter`. A plain NumPy score has no ``site``."""

    def __init__(
        self,
        request: Request,
        solver: Solver,
        charge: Callable[[int], None],
        site: Site | None = None,
        place: Place | None = None,
        step: int = 0,
    ) -> None:
        self._request, self._solver, self._model = request, solver, solver.model
        self._meter, self._site, self._step = charge, site, step
        self._memory: Memory | None = None
        if site and place and request.records:
            self._memory = site.memory(request.solver, solver, place)
        self._recalled = self._memory if request.recalls else None
        self._answer = Answer(np.empty((request.size, len(solver.keys))))

    def answer(self) -> Answer:
        if self._recalled:
            self._recalled.refresh()
        if self._model.vectorized:
            self._answer_at_once()
        else:
            for row, point in enumerate(self._request.rows(slice(None))):
                self._charge(self._request.counted)
                self._answer.values[row] = self._at_point(row, point)
        return self._answer

    def _charge(self, calls: int) -> None:
        self._meter(calls)
        self._answer.calls += calls

    def _count(self, calls: int, failed: int = 0) -> None:
        if self._site:
            self._site.count(self._step, calls * self._request.counted, failed)

    def _invoke(self, x: Any) -> tuple[Any, BaseException | None, float]:
        """One call of the user's code: what it returned, or else raised, and its seconds."""
        model, site, by_name = self._model, self._site, self._model.inputs.arguments
        arguments, keywords = ((), as_keywords(by_name, x)) if by_name else ((x,), {})
        is_program = isinstance(model.score, Command)  # which has a process of its own anyway
        child = None
        if site and model.isolated and not is_program:
            child = self._unless_ended(site.child, self._request.solver, model.score)
        output, error, started = None, None, time.monotonic()
        if site:
            site.under_way[threading.get_ident()] = started
        try:
            if child:
                output = child.call(arguments, keywords, model.timeout)
            elif is_program:
                inputs = dict(zip(self._solver.labels, x.tolist(), strict=True))
                output = model.score.run(inputs, model.timeout)  # type: ignore[attr-defined]
            else:
                output = model.score(*arguments, **keywords)
        except (Exception, SystemExit) as raised:
            if isinstance(raised, Unusable) or usercode.is_from_signal(raised):
                raise
            self._unless_ended(bool)
            error = raised
        finally:
            if site:
                del site.under_way[threading.get_ident()]
                if child:
                    site.give_back(self._request.solver, child)
        took = time.monotonic() - started
        self._answer.made += len(x) if model.vectorized else 1
        self._answer.seconds += took
        return output, error, took

    def _unless_ended(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A child that was killed because the run ended is no failure of the model."""
        try:
            return function(*arguments)
        finally:
            if self._site and self._site.closed.is_set():
                self._meter(0)

    def _pause(self, tried: int) -> None:
        _wait(self._site, tried)
        self._meter(0)

    def _at_point(self, row: int, point: Floats) -> Any:
        memory, keys, retries = self._memory, self._solver.keys, self._model.retries
        if self._recalled and (known := self._recalled.recall_point(point)) is not None:
            self._answer.reused += 1
            self._count(1)
            return known
        for tried in range(retries + 1):
            output, error, took = self._invoke(point.copy())
            names, every = ((), [math.nan]) if error else outputs.of_point(output, keys)
            wanted = [math.nan] * len(keys)
            try:
                if not error:
                    wanted = []
                    wanted = [every[place] for place in outputs.positions(names, keys)]
            finally:  # even if the wrong output was asked for, the call is paid
                failed = any(map(math.isnan, wanted))
                if memory:
                    memory.record_point(point, names, every, took, _clause(error) * failed)
            self._count(not failed or tried == retries, failed)
            if not failed:
                if memory:
                    memory.remember_point(point, wanted)
                return wanted
            if tried < retries:
                self._pause(tried)
        self._fail(np.array([row]), error)
        return wanted

    def _answer_at_once(self) -> None:
        request, answer = self._request, self._answer
        self._charge(request.size * request.counted)
        if not self._recalled:
            answer.values = self._in_batch(slice(None), self._model.retries)
            return
        x = request.rows(slice(None))
        answer.values = self._recalled.recall(x)
        rows, copies = unknown_rows(x, answer.values)
        answer.reused = request.size - len(rows)
        self._count(answer.reused)
        if len(rows):
            values = self._in_batch(rows, self._model.retries)
            answer.values[copies >= 0] = values[copies[copies >= 0]]

    def _in_batch(self, rows: slice | Array, retries: int) -> Floats:
        """Score rows at once. If that raises, halve them until the failing ones stand alone."""
        values, error = self._once(rows)
        if not np.isnan(values).any():
            return values
        rows = np.arange(self._request.size)[rows]
        for tried in range(retries):
            if (failed := np.isnan(values).any(axis=1)).any():
                self._pause(tried)
                values[failed], error = self._once(rows[failed])
        failed = np.isnan(values).any(axis=1)
        if error is None or failed.sum() == 1:
            self._fail(rows[failed], error)
        elif not self._request.may_fail(rows[failed]).any():
            raise self._explained(self._culprit(rows[failed]), error) from error
        else:
            self._charge(int(failed.sum()))
            halves = np.split(rows[failed], [failed.sum() // 2])
            again = [
                self._in_batch(half, self._model.retries * (len(half) == 1)) for half in halves
            ]
            values[failed] = np.concatenate(again)
        return values

    def _once(self, rows: slice | Array) -> tuple[Floats, BaseException | None]:
        keys, x = self._solver.keys, self._request.rows(rows)
        n, kept = len(x), x.copy() if self._memory else x
        output, error, took = self._invoke(x)
        if error:
            _refuse_scalar_code(self._solver, error)
            self._count(0, 1)
            if self._memory and n == 1:
                self._memory.record(kept, (), np.full((1, 1), np.nan), took, _clause(error))
            return np.full((n, len(keys)), np.nan), error
        names, every = outputs.of_batch(output, n, keys, self._model._scalar_advice)
        places = outputs.positions(names, keys)
        values = every if places == [0] and not names else every[:, places]
        if self._site:
            failed = np.isnan(values).any(axis=1)
            self._count(n - int(failed.sum()), int(failed.sum()))
            for chosen, clause in ((~failed, ""), (failed, _NAN)) if self._memory else ():
                self._memory.record(kept[chosen], names, every[chosen], took / n, clause)  # type: ignore[union-attr]
        return values, None

    def _culprit(self, rows: Array) -> int | None:
        """A row on which the score raises by itself, if there is one."""

        def raises(rows: Array) -> bool:
            return self._invoke(self._request.rows(rows))[1] is not None

        while len(rows) > 1:
            first, second = np.split(rows, [len(rows) // 2])
            rows = first if raises(first) else second
        return rows[0] if raises(rows) else None

    def _fail(self, rows: Array, error: BaseException | None) -> None:
        """Note that these rows have had all their tries, and raise unless they may fail."""
        if len(rows):
            self._answer.error = _clause(error)
            if len(fatal := rows[~self._request.may_fail(rows)]):
                raise self._explained(fatal[0], error) from error

    def _explained(self, row: int | None, error: BaseException | None) -> ModelError:
        model = self._model
        if row is None:
            context = f"It did so on many points at once, but not on one. {model._scalar_advice}"
        else:
            point = self._solver.spell(self._request.rows(np.array([row]))[0])
            tries = f", in the last of {model.retries + 1} tries" * bool(model.retries)
            if error is None:
                return ModelError(f"The score {_NAN} at {point}{tries}. {_ADVICE}")
            context = f"It did so at {point}{tries}. {_ADVICE}"
            if model.vectorized and not isinstance(error, ArithmeticError | Failure):
                context += f" {model._scalar_advice}"
        frames = error.frames if isinstance(error, Failure) else usercode.user_frames(error)  # type: ignore[arg-type]
        return ModelError(f"The score {_clause(error)}\n{context}", frames)


def _wait(site: Site | None, tried: int) -> None:
    seconds = min(_FIRST_PAUSE * 2.0 ** min(tried, 20), _LONGEST_PAUSE)
    (site.closed if site else threading.Event()).wait(seconds)


def simulate(
    process: Any, arguments: Callable[[], Any], charge: Callable[[int], None], site: Site, step: int
) -> Any:
    """One step of a process that is not vectorised, with its retries and its child process."""
    charge(1)
    for tried in itertools.count():
        given, child = arguments(), None
        site.under_way[threading.get_ident()] = time.monotonic()
        try:
            child = site.child(0, process.step) if process.isolated else None
            output = child.call(given, {}, process.timeout) if child else process.step(*given)
        except (Exception, SystemExit) as error:
            if site.closed.is_set():  # a child that was killed because the run ended
                charge(0)
            if isinstance(error, Unusable) or usercode.is_from_signal(error):
                raise
            site.count(step, 0, 1)
            if tried == process.retries:
                frames = error.frames if isinstance(error, Failure) else usercode.user_frames(error)
                where = f"at t = {given[1]}" + f", in the last of {tried + 1} tries" * bool(tried)
                advice = "If that may pass, give Process retries."
                raise ModelError(
                    f"step {_clause(error)}\nIt did so {where}. {advice}", frames
                ) from error
        else:
            site.count(step, 1)
            return output
        finally:
            del site.under_way[threading.get_ident()]
            if child:
                site.give_back(0, child)
        _wait(site, tried)
        charge(0)


def unknown_rows(x: Floats, known: Floats) -> tuple[Array, Array]:
    """The first of each distinct row with no ``known`` outputs; and each row's place among them.

    The place of a known row is -1.
    """
    missing = np.flatnonzero(np.isnan(known).any(axis=1))
    places: dict[bytes, int] = {}
    copies = np.full(len(x), -1)
    copies[missing] = [places.setdefault(key, len(places)) for key in as_keys(x[missing])]
    return missing[np.unique(copies[missing], return_index=True)[1]], copies


def _clause(error: BaseException | None) -> str:
    """What the score did, to follow "The score"."""
    if error is None:
        return _NAN
    return str(error) if isinstance(error, Failure) else f"raised {type(error).__name__}: {error}"


def _refuse_scalar_code(solver: Solver, error: BaseException) -> None:
    """NumPy's complaints about code written for one point are no failure of the model."""
    complaints = ("truth value of an array", "converted to Python scalars", "values to unpack")
    if any(complaint in str(error) for complaint in complaints):
        frames = error.frames if isinstance(error, Failure) else usercode.user_frames(error)
        message = f"The score {_clause(error)}\n{solver.model._scalar_advice}"
        raise ModelError(message, frames) from error
