"""The proposal density, built from the full conditionals at a few states ``y_j`` of the chain.

It is ``(1 - share) * joint + share * marginal``, where::

    joint(x)    = prod over blocks b of  sum_j w_bj K_b(x_b | y_j)
    marginal(x) = prod over inputs i of  sum_j w_ij g(x_i | y_j without i) + w_i d_i(x_i)

``K_b`` is the transition density of a Gibbs sweep through block b, and g is a full conditional. The
defensive law ``d_i`` is a Laplace law, or a discrete input's own. It makes the marginal part
positive wherever the inputs' density is.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.methods.markov_chain_is import tuning
from dask_rare.models.conditionals.laws import Law
from dask_rare.models.inputs import Marginal
from dask_rare.records import record
from dask_rare.sampling.gibbs.conditionals import Conditionals


@record("markov_chain_density")
@dataclass(frozen=True, eq=False)
class Mixture:
    """The ``states``, and their mixture weights: a row for each block, then one for each input.

    The last column of ``weights`` is for the defensive law, and is 0 in the blocks' rows. ``share``
    is the weight of the marginal part.
    """

    states: Floats
    weights: Floats
    share: float


@dataclass(frozen=True)
class Density:
    conditionals: Conditionals
    blocks: tuple[tuple[int, ...], ...]
    mixture: Mixture

    @property
    def width(self) -> int:
        """The work for one point, as the numbers that a particle of the same cost would hold."""
        count, inputs = self.mixture.states.shape
        return inputs + count * (1 + inputs // tuning.INPUTS_PER_VALUE * bool(self.blocks))

    def draw(self, task: Task, n: int) -> Floats:
        """``n`` independent points. One whose conditional was empty holds NaN, and has weight 0."""
        n_marginal = int(task.rng.binomial(n, self.mixture.share))
        x = np.empty((n, self.mixture.states.shape[1]), order="F")
        for column in range(x.shape[1] if n_marginal else 0):
            x[:n_marginal, column] = self._draw_input(task, column, n_marginal)
        for index, block in enumerate(self.blocks if n_marginal < n else ()):
            x[n_marginal:, list(block)] = self._draw_block(task, index, n - n_marginal)
        return x

    @np.errstate(divide="ignore")
    def evaluate(self, task: Task, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The log-densities of the joint and the marginal part, and the E-step's counts.

        The counts are shaped like the weights: each component's posterior probability, summed over
        the points.
        """
        counts = np.zeros(self.mixture.weights.shape)
        joint, marginal = np.full((2, len(x)), -np.inf)
        if self.blocks:
            joint = sum(self._log_block(task, x, i, counts[i]) for i in range(len(self.blocks)))
        if self.mixture.share:
            rows = enumerate(counts[len(self.blocks) :])
            marginal = sum(self._log_input(task, x[:, i], i, own) for i, own in rows)
        return joint, marginal, counts

    def tables(self, task: Task, x: Floats, index: int) -> Iterator[Floats]:
        """The log-density of a block's sweep from each state (rows) to each point, in tiles."""
        block, count = self.blocks[index], len(self.mixture.states)
        first = self._laws[block[0]].take(np.arange(count)[:, None])
        pairs = min(max(tuning.TILE_VALUES // x.shape[1], tuning.MIN_PAIRS), tuning.MAX_PAIRS)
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
        """``n`` independent draws of a state's index, by one row of the weights."""
        weights = self.mixture.weights[row]
        picks = np.repeat(np.arange(len(weights)), task.rng.multinomial(n, weights))
        return task.rng.permutation(picks)

    def _draw_input(self, task: Task, column: int, n: int) -> Floats:
        picks, count = self._pick(task, len(self.blocks) + column, n), len(self.mixture.states)
        values = self._laws[column].take(np.minimum(picks, count - 1)).sample(n, task.rng)
        defensive = np.flatnonzero(picks == count)
        if self.conditionals.discrete[column]:
            normals = task.rng.standard_normal(len(defensive))
            own = self._own_law(task, column)
            values[defensive] = own.from_normal(normals, task.warn)
        else:
            values[defensive] = task.rng.laplace(*self._laplace(column), len(defensive))
        return values

    def _own_law(self, task: Task, column: int) -> Marginal:
        """The defensive law of a discrete input."""
        if (law := task.subject.inputs.marginal_laws[column]) is None:
            raise ValueError(
                f"{self.conditionals.title(column)} is discrete and Conditional, so this density "
                "has no law to defend it with. Use another density, or Auto."
            )
        return law

    def _laplace(self, column: int) -> tuple[float, float]:
        """The centre and the scale of a continuous input's defensive law."""
        values = self.mixture.states[:, column]
        low, high = values.min(), values.max()
        return (low + high) / 2, (high - low) / tuning.LAPLACE_SCALES or abs(high) or 1.0

    def _draw_block(self, task: Task, index: int, n: int) -> Floats:
        states, block = self.mixture.states, list(self.blocks[index])
        x, alive = states[np.minimum(self._pick(task, index, n), len(states) - 1)], np.arange(n)
        for column in block:
            if len(alive):
                law = self.conditionals.law(x[alive], column)
                x[alive, column] = law.sample(len(alive), task.rng)
                alive = alive[~np.isnan(x[alive, column])]
        return x[:, block]

    def _log_input(self, task: Task, values: Floats, column: int, counts: Floats) -> Floats:
        law, which = self._distinct[column]
        weights = self.mixture.weights[len(self.blocks) + column]
        which = np.append(which, which.max() + 1)
        summed = np.bincount(which, weights).astype(float)
        if self.conditionals.discrete[column]:
            defensive = self._own_law(task, column).logpdf(values)
        else:
            centre, scale = self._laplace(column)
            defensive = -np.abs(values - centre) / scale - np.log(2 * scale)
        logs, ratios = np.empty(len(values)), np.zeros(len(summed))
        for tile in _tiles(len(values), tuning.MAX_PAIRS // len(summed)):
            table = np.empty((len(summed), tile.stop - tile.start))
            table[:-1], table[-1] = law.logpdf(values[tile]), defensive[tile]
            logs[tile] = _log_mixture(table, summed, ratios)
        counts += weights * ratios[which]
        return logs

    def _log_block(self, task: Task, x: Floats, index: int, counts: Floats) -> Floats:
        weights = self.mixture.weights[index, :-1]
        ratios = np.zeros(len(weights))
        logs = [_log_mixture(table, weights, ratios) for table in self.tables(task, x, index)]
        counts[:-1] += weights * ratios
        return np.concatenate([np.empty(0), *logs])

    def _add_sweep(self, table: Floats, x: Floats, block: tuple[int, ...]) -> None:
        """Add to ``table`` the log-densities of the block's inputs after the first.

        A pair of a state and a point is dropped as soon as its density is 0, so the user's
        conditionals see only rows that a sweep could pass through.
        """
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


@np.errstate(divide="ignore")
def mixed(joint: Floats, marginal: Floats, share: float) -> Floats:
    """The proposal's log-density, from those of its two parts."""
    return np.logaddexp(np.log1p(-share) + joint, np.log(share) + marginal)


def _tiles(n: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def _log_mixture(table: Floats, weights: Floats, ratios: Floats) -> Floats:
    """The mixture's log-density, from each component's in a row of ``table`` (overwritten).

    Each component's density over the mixture's, summed over the points, is added to ``ratios``.
    """
    top = table.max(axis=0)
    table -= np.where(top > -np.inf, top, 0.0)
    np.exp(np.maximum(table, -600.0, out=table), out=table)  # an underflow is slow
    total = weights @ table
    ratios += table @ np.where(top > -np.inf, 1 / total, 0.0)
    return top + np.log(total)
