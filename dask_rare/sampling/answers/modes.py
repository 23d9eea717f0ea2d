"""Divide a weighted sample of an event into failure modes, and locate each one's design point.

A point belongs to the mode whose linearised limit state it lies furthest beyond. A design point is
that of a quadratic response surface through the mode's points, if one fits them. Otherwise it is
the one that the method's search found, or else the edge of the sample in its mean direction.
"""

from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.inputs import Inputs
from dask_rare.models.inputs.base import unheard
from dask_rare.proposals import clustering
from dask_rare.results.answers import FailureModes
from dask_rare.results.sample import Sample, systematic
from dask_rare.sampling.answers.surfaces import fitted_design_point
from dask_rare.sampling.design_points.tuning import SAME_FACE
from dask_rare.stats.event_means import event_means, event_shares
from dask_rare.stats.geometry import squared_norms, unit_rows

_MOST_POINTS = 1000  # for clustering or one fit, so that either takes milliseconds
_LEAST_SHARE = 1e-3  # a smaller cluster is a few stray points, unless a search found it too
_FRINGE, _FRINGE_COSINE = 0.02, 0.5  # a cluster so small and so near a mode is its curved edge
_NOISE = 0.1  # of a mean's squared length: its direction is then good to about twenty degrees
_UNEXPLAINED, _BEHIND = 0.1, 1.0  # the most weight so many deviations short of every mode's plane
_INSIDE = 0.1  # deviations: a design point so near another mode's half-space is part of that mode
_NEAR_AXIS = 0.1  # the share of a mode's points that show where its axis enters the event
_NEGLIGIBLE = 1e-3  # of a mode's mean weight: such points lie too deep to say where its edge is


@dataclass(frozen=True)
class _Mode:
    point: Floats
    found_by: str


def failure_modes(
    inputs: Inputs, sample: Sample, points: Floats, margins: Floats | None, searched: Floats | None
) -> FailureModes | None:
    """None if the sample is too small, among so many inputs, to show where the modes lie.

    ``points`` are the sample's in standard normal space; ``searched`` holds design points.
    """
    weights, own_weights = np.maximum([_net_weights(sample), sample.weights], 1e-300)
    searched = points[:0] if searched is None else searched
    rng = np.random.default_rng(0)
    rows, counts = np.unique(systematic(np.log(weights), _MOST_POINTS, rng), return_counts=True)
    groups = [rows[group] for group in clustering.split(points[rows], np.log(counts), None)]
    modes = [_Mode(point, "search") for point in searched]
    families = sample.families
    if families is None:  # only copies are known to be correlated
        families = np.unique(squared_norms(points), return_inverse=True)[1]
    is_clear = [_is_clear(points[group], weights[group], families[group]) for group in groups]
    if vague := [group for group, clear in zip(groups, is_clear, strict=True) if not clear]:
        groups = [group for group, clear in zip(groups, is_clear, strict=True) if clear]
        rest = np.concatenate(vague)
        groups += [rest] * _is_clear(points[rest], weights[rest], families[rest])
    modes += [_Mode(_edge(points[group], weights[group]), "sample") for group in groups]
    if not modes:
        return None
    for _ in range(2):  # the second pass has whole modes, where the first may have pieces
        modes = _distinct(modes)
        owners = _owners(points, modes)
        modes = [
            _located(mode, points[own], own_weights[own], None if margins is None else margins[own])
            for i, mode in enumerate(modes)
            if weights[own := owners == i].sum()
            > min(_LEAST_SHARE, 1 / len(modes) / 2) * (mode.found_by != "search")
        ]
    modes = _without_fringes(_distinct(modes), points, weights)
    if vague and weights @ (_depths(points, modes).max(axis=1) < -_BEHIND) > _UNEXPLAINED:
        return None
    members = _owners(points, modes)[:, None] == np.arange(len(modes))
    shares, errors = event_shares(sample, members)
    order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    within = None
    if margins is not None and margins.shape[1] > 1 and not np.isnan(margins).any():
        totals = members[:, order].T * sample.weights
        within = (totals @ (margins >= 0) / totals.sum(axis=1)[:, None]).clip(0.0, 1.0)
    located = np.array([modes[i].point for i in order])
    found_by = tuple(modes[i].found_by for i in order)
    return described(inputs, located, shares[order], errors[order], found_by, within)


def described(
    inputs: Inputs,
    points: Floats,
    shares: Floats,
    errors: Floats,
    found_by: tuple[str, ...],
    comparisons: Floats | None,
) -> FailureModes:
    """Modes with their design ``points`` in the user's terms. A constant has no importance."""
    columns, importance = np.array(inputs.coordinate_columns), np.zeros((len(points), inputs.size))
    importance[:, columns[columns >= 0]] = unit_rows(points)[:, columns >= 0] ** 2
    if not (columns >= 0).any():  # under a singular copula no coordinate belongs to one input
        importance[:] = np.nan
    physical = np.ascontiguousarray(inputs.to_physical(points, unheard))
    indices = np.sqrt(squared_norms(points))
    return FailureModes(shares, errors, indices, physical, importance, found_by, comparisons)


def _net_weights(sample: Sample) -> Floats:
    """A real hit that a surrogate foresaw has two large terms that cancel: they make no cluster."""
    if sample.signs is None or sample.families is None:
        return sample.weights
    _, first, owners = np.unique(sample.families, return_index=True, return_inverse=True)
    return np.bincount(first[owners], sample.weights, len(owners)).astype(float)


def _is_clear(points: Floats, weights: Floats, families: Array) -> bool:
    """Whether the points' mean stands out from its own error."""
    mean, errors, _ = event_means(Sample(points, np.log(weights), families), points)
    return bool(errors @ errors < _NOISE * max(float(mean @ mean), 1.0))


def _depths(points: Floats, modes: list[_Mode]) -> Floats:
    """How far each point lies beyond each mode's tangent plane."""
    anchors = np.array([mode.point for mode in modes])
    return points @ unit_rows(anchors).T - np.sqrt(squared_norms(anchors))


def _owners(points: Floats, modes: list[_Mode]) -> Array:
    return _depths(points, modes).argmax(axis=1)


def _distinct(modes: list[_Mode]) -> list[_Mode]:
    """Without those that face the same way as a surer or nearer one, or lie inside it."""
    kept: list[_Mode] = []
    for mode in sorted(modes, key=lambda x: (x.found_by == "sample", x.point @ x.point)):
        others = np.array([other.point for other in kept]).reshape(-1, len(mode.point))
        edges = np.sqrt(squared_norms(others))
        least = np.minimum(edges - _INSIDE, SAME_FACE * np.linalg.norm(mode.point))
        if not (unit_rows(others) @ mode.point >= least).any():
            kept.append(mode)
    return kept


def _without_fringes(modes: list[_Mode], points: Floats, weights: Floats) -> list[_Mode]:
    shares = np.bincount(_owners(points, modes), weights, len(modes)) / weights.sum()
    axes = unit_rows(np.array([mode.point for mode in modes]))
    is_near = (axes @ axes[shares >= _FRINGE].T > _FRINGE_COSINE).any(axis=1) & (shares < _FRINGE)
    return [x for x, near in zip(modes, is_near, strict=True) if not near or x.found_by != "sample"]


def _located(mode: _Mode, points: Floats, weights: Floats, margins: Floats | None) -> _Mode:
    rows = np.flatnonzero(weights > _NEGLIGIBLE * weights.mean())
    if margins is not None:
        some = rows[:: -(-len(rows) // _MOST_POINTS)]
        point = fitted_design_point(points[some], weights[some], margins[some], mode.point)
        if point is not None:
            return _Mode(point, "response surface")
    if mode.found_by == "sample":
        return _Mode(_edge(points[rows], weights[rows]), "sample")
    return mode


def _edge(points: Floats, weights: Floats) -> Floats:
    """Where the ray through the points' mean enters them, as those nearest to it show."""
    axis = unit_rows((weights @ points)[None])[0]
    along, lengths = points @ axis, squared_norms(points)
    across = lengths - along**2
    entry = along[across <= np.quantile(across, _NEAR_AXIS)].min()
    # The mean of a shell, or of a common event, points nowhere.
    is_directed = entry > 0 and weights @ (along > 0) > weights.sum() * (1 - _NEAR_AXIS)
    return entry * axis if is_directed else points[lengths.argmin()]
