"""The proposal that a few chain states and the conditionals make.

It mixes two parts. The *joint* part is a product over blocks of inputs, each drawn by one Gibbs
sweep from a state. The *marginal* part draws every input by itself, from its conditional at a state
or from a wide law. That wide law makes the marginal part positive wherever the inputs are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.models.conditionals.laws import Law
from dask_rare.records import record
from dask_rare.sampling.gibbs.conditionals import Conditionals

#: A tile holds about this many numbers, so memory does not grow with the draws.
_TILE_VALUES = 2**18
_LEAST_PAIRS, _MOST_PAIRS = 2**12, 2**15


@record("markov_chain_density")
@dataclass(frozen=True, eq=False)
class Mixture:
    """The ``states``, and their weights: a row for each block, then one for each input.

    The last column of ``weights`` is for the wide law, and is 0 in the blocks' rows. ``share`` is
    the weight of the marginal part.
    """

    states: Floats
    weights: Floats
    share: float


@dataclass(frozen=True)
class Parts:
    """Both parts' log-densities at some points.

    ``credit`` is shaped like the weights: how many of the points each state accounts for.
    """

    joint: Floats
    marginal: Floats
    credit: Floats

    def mixed(self, share: float) -> Floats:
        with np.errstate(divide="ignore"):
            return np.logaddexp(np.log1p(-share) + self.joint, np.log(share) + self.marginal)


@dataclass(frozen=True)
class Density:
    conditionals: Conditionals
    blocks: tuple[tuple[int, ...], ...]
    mixture: Mixture

    @property
    def width(self) -> int:
        """The work for one point, as the numbers that a particle of the same cost would hold."""
        count, inputs = self.mixture.states.shape
        return inputs + count * (1 + inputs // 4 * bool(self.blocks))

    def draw(self, task: Task, n: int) -> Floats:
        """``n`` independent points. One that met an empty law holds NaN, and counts as a miss."""
        apart = int(task.rng.binomial(n, self.mixture.share))
        x = np.empty((n, self.mixture.states.shape[1]), order="F")
        for column in range(x.shape[1] if apart else 0):
            x[:apart, column] = self._draw_input(task, column, apart)
        for index, block in enumerate(self.blocks if apart < n else ()):
            x[apart:, list(block)] = self._draw_block(task, index, n - apart)
        return x

    @np.errstate(divide="ignore")
    def parts(self, task: Task, x: Floats) -> Parts:
        credit = np.zeros(self.mixture.weights.shape)
        joint, marginal = np.full((2, len(x)), -np.inf)
        if self.blocks:
            joint = sum(self._log_block(task, x, i, credit[i]) for i in range(len(self.blocks)))
        if self.mixture.share:
            rows = enumerate(credit[len(self.blocks) :])
            marginal = sum(self._log_input(task, x[:, i], i, own) for i, own in rows)
        return Parts(joint, marginal, credit)

    def tables(self, task: Task, x: Floats, index: int) -> Iterator[Floats]:
        """The log-density of a block's sweep from each state (rows) to each point, in tiles."""
        block, count = self.blocks[index], len(self.mixture.states)
        first = self._laws[block[0]].take(np.arange(count)[:, None])
        pairs = min(max(_TILE_VALUES // x.shape[1], _LEAST_PAIRS), _MOST_PAIRS)
        for tile in _tiles(len(x), pairs // count):
            task.charge(0)
            table = np.empty((count, tile.stop - tile.start))
            table[:] = first.logpdf(x[tile, block[0]])
            self._add_sweep(table, x[tile], block)
            yield table

    @cached_property
    def _laws(self) -> list[Law]:
        """Each input's conditional at every state."""
        states = self.mixture.states
        return [self.conditionals.law(states, column) for column in range(states.shape[1])]

    @cached_property
    def _distinct(self) -> list[tuple[Law, Array]]:
        """For each input, its different laws as a column, and which of them each state has."""
        found, count = [], len(self.mixture.states)
        for law in self._laws:
            table = np.column_stack([np.zeros(count), *(p for p in law.parameters if p.ndim)])
            _, first, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
            found.append((law.take(first[:, None]), which.ravel()))
        return found

    def _pick(self, task: Task, row: int, n: int) -> Array:
        weights = self.mixture.weights[row]
        picks = np.repeat(np.arange(len(weights)), task.rng.multinomial(n, weights))
        return task.rng.permutation(picks)

    def _draw_input(self, task: Task, column: int, n: int) -> Floats:
        picks, count = self._pick(task, len(self.blocks) + column, n), len(self.mixture.states)
        values = self._laws[column].take(np.minimum(picks, count - 1)).sample(n, task.rng)
        wide = np.flatnonzero(picks == count)
        if self.conditionals.discrete[column]:
            normals = task.rng.standard_normal(len(wide))
            values[wide] = task.subject.inputs.marginals[column].from_normal(normals, task.warn)
        else:
            values[wide] = task.rng.laplace(*self._laplace(column), len(wide))
        return values

    def _laplace(self, column: int) -> tuple[float, float]:
        """The centre and the scale of a continuous input's wide law."""
        values = self.mixture.states[:, column]
        low, high = values.min(), values.max()
        return (low + high) / 2, (high - low) / 4 or abs(high) or 1.0

    def _draw_block(self, task: Task, index: int, n: int) -> Floats:
        states, block = self.mixture.states, list(self.blocks[index])
        x, alive = states[np.minimum(self._pick(task, index, n), len(states) - 1)], np.arange(n)
        for column in block:
            if len(alive):
                x[alive, column] = self.conditionals.law(x[alive], column).sample(
                    len(alive), task.rng
                )
                alive = alive[~np.isnan(x[alive, column])]
        return x[:, block]

    def _log_input(self, task: Task, values: Floats, column: int, credit: Floats) -> Floats:
        (law, which), weights = (
            self._distinct[column],
            self.mixture.weights[len(self.blocks) + column],
        )
        which = np.append(which, which.max() + 1)
        summed = np.bincount(which, weights).astype(float)
        if self.conditionals.discrete[column]:
            wide = task.subject.inputs.marginals[column].logpdf(values)
        else:
            centre, scale = self._laplace(column)
            wide = -np.abs(values - centre) / scale - np.log(2 * scale)
        logs, earned = np.empty(len(values)), np.zeros(len(summed))
        for tile in _tiles(len(values), _MOST_PAIRS // len(summed)):
            table = np.empty((len(summed), tile.stop - tile.start))
            table[:-1], table[-1] = law.logpdf(values[tile]), wide[tile]
            logs[tile] = _mix(table, summed, earned)
        credit += weights * earned[which]
        return logs

    def _log_block(self, task: Task, x: Floats, index: int, credit: Floats) -> Floats:
        weights = self.mixture.weights[index, :-1]
        earned = np.zeros(len(weights))
        logs = [_mix(table, weights, earned) for table in self.tables(task, x, index)]
        credit[:-1] += weights * earned
        return np.concatenate([np.empty(0), *logs])

    def _add_sweep(self, table: Floats, x: Floats, block: tuple[int, ...]) -> None:
        """Add the rest of the sweep from each state to each point, dropping pairs that it cannot
        join. The conditionals therefore see only rows that a sweep could pass through."""
        pairs = np.flatnonzero(table > -np.inf)
        state, point = np.divmod(pairs, len(x))
        columns, logs = self.mixture.states.T.take(state, axis=1), table.take(pairs)
        table.fill(-np.inf)
        columns[block[0]] = x[:, block[0]].take(point)
        for column in block[1:]:
            if not len(pairs):
                return
            law = self.conditionals.law(columns.T, column)
            columns[column] = x[:, column].take(point)
            logs += law.logpdf(columns[column])
            if not (alive := logs > -np.inf).all():
                kept = np.flatnonzero(alive)
                pairs, point, logs = pairs.take(kept), point.take(kept), logs.take(kept)
                columns = columns.take(kept, axis=1)
        table.put(pairs, logs)


def _tiles(n: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def _mix(table: Floats, weights: Floats, earned: Floats) -> Floats:
    """The mixture's log-density, from each component's in a row of ``table``, which is used up.

    Each component's density over the mixture's, summed over the points, is added to ``earned``.
    """
    top = table.max(axis=0)
    table -= np.where(top > -np.inf, top, 0.0)
    np.exp(np.maximum(table, -600.0, out=table), out=table)  # an underflow is slow
    total = weights @ table
    earned += table @ np.where(top > -np.inf, 1 / total, 0.0)
    return top + np.log(total)
