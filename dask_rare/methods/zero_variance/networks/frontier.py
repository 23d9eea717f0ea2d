"""The state after some links are drawn: how they partition the nodes of the frontier.

The frontier holds the nodes with both a drawn link and one still to draw. Histories with the same
partition have the same future, so they are one *state*: a row with a column per frontier node.
"""

from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array
from dask_rare.methods.zero_variance.networks.plan import Plan

#: What a link leads to if it settles the question, in place of a state's number.
JOINED, APART = -1, -2


@dataclass(frozen=True, eq=False)
class States:
    """``groups``: the first column of each node's component. ``marked``: it has a terminal."""

    groups: Array
    marked: Array

    @classmethod
    def loose(cls, columns: int = 0) -> "States":
        """The one state in which nothing is joined or marked."""
        return cls(np.arange(columns)[None], np.zeros((1, columns), dtype=bool))

    def __len__(self) -> int:
        return len(self.groups)

    def take(self, rows: Array) -> "States":
        return States(self.groups[rows], self.marked[rows])

    def leaders(self) -> Array:
        """A mask of the first column of each component that holds a terminal."""
        return self.marked & (self.groups == np.arange(self.groups.shape[1]))


def advance(plan: Plan, link: int, states: States) -> tuple[States, Array]:
    """The distinct states after ``link``, and each old state's successors.

    The successors have a row for a working link and one for a failed link. Each entry is the index
    of a new state, `JOINED` or `APART`.
    """
    new_nodes = np.arange(plan.reached(link), plan.reached(link + 1))
    nodes = np.concatenate([plan.frontier(link), new_nodes])
    failed = _widened(states, plan.is_terminal[new_nodes])
    working = _joined(failed, np.searchsorted(nodes, plan.ends[link]))
    both = States(
        np.vstack([working.groups, failed.groups]), np.vstack([working.marked, failed.marked])
    )
    after = _narrowed(both, np.isin(nodes, plan.frontier(link + 1)))

    pieces = both.leaders().sum(axis=1)
    is_joined = pieces + plan.is_terminal[plan.reached(link + 1) :].sum() == 1
    is_open = ~is_joined & (after.leaders().sum(axis=1) == pieces)
    fates = np.where(is_joined, JOINED, APART)
    distinct, fates[is_open] = _distinct(after.take(is_open))
    return distinct, fates.reshape(2, -1)


def _widened(states: States, is_terminal: Array) -> States:
    """With a column for each newly reached node."""
    count, columns = states.groups.shape
    own = np.tile(columns + np.arange(len(is_terminal)), (count, 1))
    marked = np.tile(is_terminal, (count, 1))
    return States(np.hstack([states.groups, own]), np.hstack([states.marked, marked]))


def _joined(states: States, pair: Array) -> States:
    """With the components of this ``pair`` of columns merged."""
    ends = states.groups[:, pair]
    inside = (states.groups == ends[:, :1]) | (states.groups == ends[:, 1:])
    is_marked = states.marked[:, pair].any(axis=1, keepdims=True)
    groups = np.where(inside, ends.min(axis=1, keepdims=True), states.groups)
    return States(groups, states.marked | (inside & is_marked))


def _narrowed(states: States, stays: Array) -> States:
    """With only the columns that stay in the frontier."""
    groups, rows = states.groups[:, stays], np.arange(len(states))[:, None]
    first = np.full(states.groups.shape, len(stays))
    np.minimum.at(first, (rows, groups), np.arange(groups.shape[1]))
    return States(first[rows, groups], states.marked[:, stays])


def _distinct(states: States) -> tuple[States, Array]:
    if not states.groups.size:
        return states, np.arange(len(states))
    codes = np.ascontiguousarray(2 * states.groups + states.marked, dtype=">u4")
    rows = codes.view(f"V{codes.itemsize * codes.shape[1]}").ravel()
    _, first, numbers = np.unique(rows, return_index=True, return_inverse=True)
    return states.take(first), numbers
