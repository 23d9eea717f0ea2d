"""The moves of a repairable system, whose state is the number of failed components of each type."""

import math
from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.chains.transitions import Transitions
from dask_rare.models.subject import Fingerprint


@dataclass(frozen=True)
class Groups:
    """Moves of several components at once: a row of ``members`` by type for each of ``rates``."""

    members: Array
    rates: Floats


@dataclass(eq=False)
class Rates(Transitions):
    """Single failures, group failures, single repairs and group repairs, in that order."""

    counts: Array
    failure: Floats
    repair: Floats
    shocks: Groups
    group_repairs: Groups
    crews: int | None

    def __post_init__(self) -> None:
        self.most_states = math.prod((self.counts + 1).tolist())
        single = np.eye(len(self.counts), dtype=np.int64)
        #: What each kind of failure adds to a state, if enough components work.
        self.damage = np.concatenate([single, self.shocks.members])
        #: What each kind of repair takes from a state.
        self.mending = np.concatenate([single, self.group_repairs.members])
        self._changes = np.concatenate([self.damage, -self.mending])

    def failures(self, x: Array) -> Floats:
        """The rate of each kind of failure."""
        working = self.counts - x
        strikes = (working > 0) @ (self.shocks.members.T > 0)
        return np.hstack([working * self.failure, strikes * self.shocks.rates])

    def repairs(self, x: Array) -> Floats:
        """The rate of each kind of repair."""
        served = x
        if self.crews is not None:
            waiting = x * (self.repair > 0)
            served = np.clip(self.crews - (np.cumsum(waiting, axis=1) - waiting), 0, waiting)
        ready = (x[:, None] >= self.group_repairs.members).all(axis=2)
        return np.hstack([served * self.repair, ready * self.group_repairs.rates])

    def __call__(self, x: Array) -> tuple[Array, Floats]:
        successors = x[:, None] + self._changes
        struck = successors[:, len(self.counts) : len(self.damage)]
        np.minimum(struck, self.counts, out=struck)
        return successors, np.hstack([self.failures(x), self.repairs(x)])

    def require_states(self, name: str, states: Array) -> None:
        if (states < 0).any() or (states > self.counts).any():
            raise ValueError(f"{name} must count failures, from 0 to {self.counts.tolist()}")

    def fingerprint(self) -> Fingerprint:
        """Each number in a row of its own, so that a small rate is not compared with large ones."""
        numbers: dict[str, Array] = {
            "count": self.counts,
            "failure rate": self.failure,
            "repair rate": self.repair,
            "number of crews": np.array([self.crews or 0]),
            "group failure": np.column_stack([self.shocks.members, self.shocks.rates]),
            "group repair": np.column_stack([self.group_repairs.members, self.group_repairs.rates]),
        }
        return {name: np.append(values, 0.0)[:, None] for name, values in numbers.items()}
