"""What is asked of a chain, in one form: the mean of the rewards gathered until it stops.

Reaching a target is a reward of 1 for the move into it.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.errors import ModelError
from dask_rare.models import usercode
from dask_rare.models.chains.transitions import is_size, keys_of, refuse, shown
from dask_rare.models.subject import FINGERPRINT_VALUES, Fingerprint, Meter, Standalone

if TYPE_CHECKING:
    from dask_rare.models.chains.chain import MarkovChain

#: A set of states: a function that is true in it, or its rows.
States = Callable[..., Any] | Array
Price = Callable[..., Any] | float
#: The logarithm of a rough value of each of some states.
LogGuess = Callable[[Array], Floats]


@dataclass(frozen=True)
class Moves:
    """The ``m`` moves from each of ``n`` states. Self-loops are removed, and the rest rescaled.

    ``reward`` is that of the stay and the move together. A move ``goes_on`` if it is possible and
    the chain does not stop after it. ``rate`` is that of leaving each state.
    """

    successors: Array
    keys: Array
    chance: Floats
    reward: Floats
    goes_on: Array
    rate: Floats


def inside(what: str, states: States | None, x: Array) -> Array:
    """Which rows of ``x`` are in a set."""
    if states is None or not len(x):
        return np.zeros(len(x), dtype=bool)
    if not callable(states):
        return np.isin(keys_of(x), keys_of(states))
    values = usercode.column(what, usercode.call(what, states, x.copy()), len(x))
    refuse(what, "neither true nor false", (values != 0) & (values != 1), x)
    return values == 1


def either(what: str, states: States | None, more: Array) -> States:
    """A set with some ``more`` states."""
    return lambda x: inside(what, states, x) | inside(what, more, x)


def sizes(what: str, function: Price, x: Array, *more: Array) -> Floats:
    """``function(x, *more)``, which may be one number for all, and may not be negative."""
    if not callable(function) or not len(x):
        return np.full(len(x), 0.0 if callable(function) else function)
    output = usercode.call(what, function, x.copy(), *(other.copy() for other in more))
    values = usercode.numbers(what, output)
    values = usercode.column(what, values if values.ndim else np.full(len(x), values), len(x))
    refuse(what, "a negative, infinite or NaN value", ~is_size(values), x)
    return values


class ChainSubject(Standalone):
    """Anything asked of a chain. Its value is that of its one part, or the ratio of its two."""

    _no_combining = "Events of a chain do not combine with | or &. Put the condition in its target."

    def __init__(self, chain: "MarkovChain") -> None:
        self.chain, self.width, self.names = chain, len(chain.start), chain.names

    @abstractmethod
    def parts(self) -> tuple["Rewards", ...]:
        """What must be estimated. A user's ``guess`` approximates the last part's value."""

    def cycles(self) -> tuple["Rewards", ...]:
        """The parts, where paths are cut at each return to the start."""
        return self.parts()

    def view(self, view: tuple[bool, int]) -> "Rewards":
        by_cycles, index = view
        return (self.cycles() if by_cycles else self.parts())[index]

    def recheck(self, evidence: Fingerprint, meter: Meter) -> Fingerprint:
        return self.parts()[-1].behaviour(evidence["states"])

    def fingerprint(self) -> Fingerprint:
        return self.chain.transitions.fingerprint()

    def describe(self) -> dict[str, Any]:
        return {"start": self.chain.start.tolist(), "names": self.names}

    def __bool__(self) -> bool:
        raise TypeError(f"{self!r} is neither true nor false. Pass it to estimate or expectation.")


class Rewards(ChainSubject):
    """The rewards of a chain from its start until it stops."""

    #: The chain's own guess of the value, for when the user gives none.
    log_guess: LogGuess | None = None

    def parts(self) -> tuple["Rewards", ...]:
        return (self,)

    @abstractmethod
    def _outcomes(self, x: Array, successors: Array) -> tuple[Floats, Array]:
        """The reward of each move, and whether the chain stops after it."""

    def _per_time(self, x: Array) -> Floats:
        return np.zeros(len(x))

    def moves(self, x: Array) -> Moves:
        """The moves from each row of ``x``. The caller accounts for the calls."""
        successors, rates = self.chain.transitions(x)
        possible = rates > 0
        reward, goes_on = np.zeros(rates.shape), possible.copy()
        reward[possible], stops = self._outcomes(x[np.nonzero(possible)[0]], successors[possible])
        goes_on[possible] = ~stops
        keys = keys_of(successors)
        stays = goes_on & (keys == keys_of(x)[:, None])
        stay_reward = self._per_time(x) + (rates * reward).sum(axis=1, where=stays)
        rates = np.where(stays, 0.0, rates)
        leaving = rates.sum(axis=1)
        if (stuck := (leaving == 0) & (stay_reward > 0)).any():
            raise endless_cost(x[stuck.argmax()])
        rate, leaving = leaving, np.where(leaving == 0, 1.0, leaving)
        reward = np.where(rates > 0, reward + (stay_reward / leaving)[:, None], 0.0)
        return Moves(successors, keys, rates / leaving[:, None], reward, goes_on & ~stays, rate)

    def fingerprinted(self, *groups: Array) -> Fingerprint:
        """A fingerprint of the user's code at a few states, spread over each of the groups."""
        each = max(FINGERPRINT_VALUES // (self.width * len(groups)), 4)
        rows = [
            x[np.unique(np.linspace(0, len(x) - 1, each).astype(int))] for x in groups if len(x)
        ]
        states = np.unique(np.concatenate(rows), axis=0)
        return {"states": states, **self.behaviour(states)}

    def behaviour(self, x: Array) -> Fingerprint:
        """Checksums of each state's moves. They sum logarithms, so that a rare move counts too."""
        moves = self.moves(x)
        possible = moves.chance > 0
        marks = np.sqrt(np.arange(2, self.width + 2))
        places = 1 + np.abs((moves.successors * 1.0 - x[:, None] + np.sqrt(marks)) @ marks)
        log_chance = np.log(np.where(possible, moves.chance, 1.0))
        log_reward = np.log(np.where(moves.reward > 0, moves.reward, 1.0)) + (moves.reward > 0)
        return {
            "checksum of the transitions": (places * (log_chance - 1)).sum(axis=1, where=possible),
            "checksum of the target or cost": (places * log_reward).sum(axis=1, where=possible),
            "checksum of the stopping set": places.sum(axis=1, where=moves.goes_on),
        }


def endless_cost(state: Array) -> ModelError:
    return ModelError(
        f"The expected cost is infinite: from x = {shown(state)} the chain pays for ever and never "
        "reaches `until`. Add such states to `until`."
    )


def _described(given: States | Price | None) -> Any:
    if isinstance(given, np.ndarray):
        return np.unique(given, axis=0).tolist()
    return "a function" if callable(given) else given


class Reaching(Rewards):
    """The event that a chain reaches ``target`` no later than ``before``."""

    def __init__(
        self,
        chain: "MarkovChain",
        target: States,
        before: States | None,
        title: str = "the chain reaches its target",
        log_guess: LogGuess | None = None,
    ) -> None:
        super().__init__(chain)
        self.target, self.before, self._title, self.log_guess = target, before, title, log_guess

    def _outcomes(self, x: Array, successors: Array) -> tuple[Floats, Array]:
        hits = inside("target", self.target, successors)
        return hits.astype(float), hits | inside("before", self.before, successors)

    def moves(self, x: Array) -> Moves:
        is_start = len(x) == 1 and (x == self.chain.start).all()
        if is_start and inside("target", self.target, x)[0]:  # the event holds before any move
            one = np.ones((1, 1))
            return Moves(x[:, None], keys_of(x[:, None]), one, one, one == 0, np.full(1, np.inf))
        return super().moves(x)

    def describe(self) -> dict[str, Any]:
        sets = {"target": _described(self.target), "before": _described(self.before)}
        return super().describe() | sets

    def title(self) -> str:
        return self._title


class Cost(Rewards):
    """The total cost of a chain's moves and stays, up to the set ``until``."""

    kind = "expectation"

    def __init__(self, chain: "MarkovChain", until: States, cost: Price, per_time: Price) -> None:
        super().__init__(chain)
        self.until, self.cost, self.per_time = until, cost, per_time

    def _outcomes(self, x: Array, successors: Array) -> tuple[Floats, Array]:
        return sizes("cost", self.cost, x, successors), inside("until", self.until, successors)

    def _per_time(self, x: Array) -> Floats:
        return sizes("per_time", self.per_time, x)

    def cycles(self) -> tuple[Rewards, ...]:
        """A cycle's cost, and the event that it is the last, as in a `Renewal`."""
        start = self.chain.start[None]
        cycle = Cost(self.chain, either("until", self.until, start), self.cost, self.per_time)
        return cycle, Reaching(self.chain, self.until, start)

    def describe(self) -> dict[str, Any]:
        given = {"until": self.until, "cost": self.cost, "per_time": self.per_time}
        return super().describe() | {name: _described(value) for name, value in given.items()}

    def title(self) -> str:
        return "the chain's cost"


class Renewal(ChainSubject):
    """The regenerative ratio: a ``cycle``'s mean cost over the chance that it is the ``last``."""

    kind = "expectation"

    def __init__(self, cycle: Cost, last: Reaching) -> None:
        super().__init__(cycle.chain)
        self.cycle, self.last = cycle, last

    def parts(self) -> tuple[Rewards, ...]:
        return self.cycle, self.last

    def describe(self) -> dict[str, Any]:
        return self.cycle.describe() | self.last.describe()

    def title(self) -> str:
        return "time to failure"


class Mission(ChainSubject):
    """The ``event`` that a chain in continuous time reaches its target, within a ``time``."""

    def __init__(self, event: Reaching, time: float) -> None:
        super().__init__(event.chain)
        self.event, self.time = event, time

    def parts(self) -> tuple[Rewards, ...]:
        return (Clocked(self.event),)

    def cycles(self) -> tuple[Rewards, ...]:
        return (Excursion(self),)

    def describe(self) -> dict[str, Any]:
        return self.event.describe() | {"within": self.time}

    def title(self) -> str:
        return f"{self.event.title()} within {self.time:g}"


class Clocked(Reaching):
    """An event whose fingerprint holds the chain's speed too."""

    def __init__(self, event: Reaching) -> None:
        super().__init__(event.chain, event.target, event.before)

    def behaviour(self, x: Array) -> Fingerprint:
        return super().behaviour(x) | {"total rate": self.moves(x).rate[:, None]}


class Excursion(Reaching):
    """The event that a ``mission``'s chain reaches the target before it is back at its start."""

    def __init__(self, mission: Mission) -> None:
        event = mission.event
        before = either("before", event.before, event.chain.start[None])
        super().__init__(event.chain, event.target, before, log_guess=event.log_guess)
        self.mission = mission
