"""A small table of each input's own law, against which a result shows its sample of the event."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.models.inputs import Inputs, Marginal
from dask_rare.models.inputs.base import unheard
from dask_rare.models.inputs.laws import normal_score
from dask_rare.models.networks.events import LinkStates
from dask_rare.records import record
from dask_rare.results.sample import MOST_VALUES

# The normal scores at which a law is tabulated: dense in the bulk, sparse in the tails.
_FAR = np.array([6.5, 7, 8, 9, 10, 12, 15, 20, 27, 37, 60, 200])
_SCORES = np.concatenate([-_FAR[::-1], np.arange(-6, 6.1, 0.25), _FAR])
_MOST_ATOMS = 128  # a discrete law with more is tabulated by quantiles, to keep the table small
# Draws of a law without known marginals: enough for its tails, and fewer if inputs are many.
_DRAWS, _LEAST_DRAWS = 20_000, 200


@dataclass(frozen=True, eq=False)
class Margin:
    """One input's ``values`` at rising standard normal ``scores``. An atom is a flat stretch."""

    values: Floats
    scores: Floats

    @property
    def discrete(self) -> bool:
        """Whether the atoms hold most of the probability."""
        return np.diff(special.ndtr(self.scores))[np.diff(self.values) == 0].sum() > 0.5

    def at(self, scores: Any) -> Floats:
        """The input's values at standard normal scores."""
        return np.interp(scores, self.scores, self.values)

    def to_normal(self, x: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest score at which the input is ``x``. They differ at an atom."""
        least = -np.interp(-x, -self.values[::-1], -self.scores[::-1])
        return least, np.interp(x, self.values, self.scores)


@record("margins")
@dataclass(frozen=True, eq=False)
class Margins:
    """Each row of ``columns`` is an input: its first and last ``knots``, location and scale.

    A knot is a value and its normal score. Laws that were ``drawn``, and not computed, end some
    three standard deviations out.
    """

    knots: Floats
    columns: Floats
    drawn: bool = False

    def __getitem__(self, column: int) -> Margin:
        start, stop, loc, scale = self.columns[column]
        values, scores = self.knots[int(start) : int(stop)].T
        return Margin(values * scale + loc, scores)


def margins_of(subject: Any) -> Margins | None:
    """The laws of the columns of a subject's samples; None if those are not its inputs."""
    inputs = getattr(subject, "inputs", None)
    if isinstance(inputs, LinkStates):
        chances = inputs.failure.tolist()
        return _packed({x: _of_link(x) for x in chances}, [(x, 0.0, 1.0) for x in chances])
    if not isinstance(inputs, Inputs) or inputs.size != subject.width:
        return None
    laws = inputs.marginal_laws or (None,) * inputs.size
    if not all(laws):
        n = max(min(_DRAWS, 4 * MOST_VALUES // inputs.dim), _LEAST_DRAWS)
        x = inputs.to_physical(inputs.draw(n, np.random.default_rng(0)), unheard)
    tables: dict[Hashable, Floats] = {}
    uses: list[tuple[Hashable, float, float]] = []
    for column, one in enumerate(laws):
        if one is None:
            uses.append((column, 0.0, 1.0))
            tables[column] = _of_draws(x[:, column])
            continue
        # Atoms stay in physical units, so that a sample's values equal them exactly.
        uses.append((one.key, 0.0, 1.0) if one.discrete else one.key)
        if (key := uses[-1][0]) not in tables:
            tables[key] = _of_discrete(one) if one.discrete else _of_quantiles(one)
    return _packed(tables, uses, drawn=not all(laws))


def _packed(tables: dict[Any, Floats], uses: Sequence[Any], drawn: bool = False) -> Margins:
    stops = dict(zip(tables, np.cumsum([len(table) for table in tables.values()]), strict=True))
    columns = [(stops[key] - len(tables[key]), stops[key], *placing) for key, *placing in uses]
    return Margins(np.vstack(list(tables.values())), np.array(columns, float), drawn)


def _of_quantiles(marginal: Marginal) -> Floats:
    scores = np.unique(np.clip(_SCORES, *marginal.quantiles.reach))
    table = np.column_stack([marginal.quantiles.from_normal(scores.copy()), scores])
    table = table[np.abs(table[:, 0]) < 1e300]
    table[:, 0] = np.maximum.accumulate(table[:, 0])
    return table


def _of_discrete(marginal: Marginal) -> Floats:
    with suppress(ValueError):  # there are too many atoms to list
        table = _of_atoms(*marginal.atoms())
        for reach in np.inf, 12.0, 8.0:
            pairs = table.reshape(-1, 2, 2)
            near = pairs[(pairs[:, 0, 1] < reach) & (pairs[:, 1, 1] > -reach)]
            if len(near) <= _MOST_ATOMS:
                return near.reshape(-1, 2)
    table = _of_quantiles(marginal)
    table[:, 0] = table[:, 0] * marginal.scale + marginal.loc
    return table


def _of_atoms(values: Floats, log_masses: Floats) -> Floats:
    below = np.logaddexp.accumulate(log_masses)[:-1]
    above = np.logaddexp.accumulate(log_masses[::-1])[::-1][1:]
    inner = np.maximum.accumulate(normal_score(np.minimum(below, 0.0), np.minimum(above, 0.0)))
    edges = np.clip(np.r_[-np.inf, inner, np.inf], -40.0, 40.0)
    return np.column_stack([np.repeat(values, 2), np.repeat(edges, 2)[1:-1]])


def _of_link(failure: float) -> Floats:
    with np.errstate(divide="ignore"):
        log_masses = np.array([np.log1p(-failure), np.log(failure)])
    possible = log_masses > -np.inf
    return _of_atoms(np.array([0.0, 1.0])[possible], log_masses[possible])


def _of_draws(x: Floats) -> Floats:
    values, counts = np.unique(x, return_counts=True)
    if len(values) <= _MOST_ATOMS:
        return _of_atoms(values, np.log(counts / len(x)))
    scores = _SCORES[special.ndtr(-np.abs(_SCORES)) > 2 / len(x)]
    return np.column_stack([np.quantile(x, special.ndtr(scores)), scores])
