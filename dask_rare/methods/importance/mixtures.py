"""Proposals in standard normal space: a member of some family for each region, and a wide law.

The wide law is a defence in the sense of Hesterberg (1995). It bounds the weights, and keeps
looking for regions that the search has lost.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.methods.importance import regions
from dask_rare.methods.importance.adaptive import Fitter
from dask_rare.methods.importance.pilot import Elite
from dask_rare.methods.importance.sampling import Proposal, log_sizes
from dask_rare.records import record

#: The most that holding points within `Blend.limit` can change a probability, relative to it.
_CLIPPING_BIAS = 1e-8
_NEGLIGIBLE_REGION = 1e-6
#: At this depth or less, the inputs' own law already covers every region.
_SHALLOW = 1.2
_REWEIGHINGS = 6


@record("importance_blend")
@dataclass(frozen=True)
class Blend:
    """``parts`` and a centred normal of standard deviation ``scale``, drawn in ``shares``.

    The model sees coordinates clipped to ``limit``, so that a wide law asks it nothing absurd.
    """

    parts: tuple[Any, ...]
    shares: tuple[float, ...]
    scale: float
    limit: float = math.inf


class Members(ABC):
    """A family of laws with one centre. A *part* is a record that picks one."""

    @abstractmethod
    def fit(self, points: Floats, weights: Floats, before: Sequence[Any], arrived: bool) -> Any:
        """The part of greatest weighted likelihood, less its noise. ``weights`` sum to one."""

    @abstractmethod
    def draw(self, part: Any, n: int, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def log_ratios(self, parts: Sequence[Any], points: Floats) -> list[Floats]:
        """The logarithm of each part's density over the inputs'."""

    @abstractmethod
    def details(self, part: Any) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Mixture(Proposal):
    members: Members
    blend: Blend

    def draw(self, task: Task, n: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        blend = self.blend
        *counts, wide = rng.multinomial(n, blend.shares)
        drawn = [self.members.draw(p, k, rng) for p, k in zip(blend.parts, counts, strict=True)]
        drawn.append(blend.scale * rng.standard_normal((wide, task.subject.inputs.dim)))
        points = np.concatenate(drawn)
        log_weights = self.log_weights(points)
        np.clip(points, -blend.limit, blend.limit, out=points)
        return points, task.score(points), log_weights

    def log_weights(self, points: Floats) -> Floats:
        wide = wide_log_ratio(points, self.blend.scale)
        ratios = np.array([*self.members.log_ratios(self.blend.parts, points), wide])
        ratios += np.log(self.blend.shares)[:, None]
        top = ratios.max(axis=0)
        return -top - np.log(np.exp(ratios - top).sum(axis=0))


@dataclass(frozen=True)
class MixtureFitter(Fitter):
    """Fits by cross-entropy; with ``least_variance``, goes on from there once it has arrived."""

    members: Members
    least_variance: bool

    def fit(self, run: Run, elite: Elite, before: Blend | None, arrived: bool) -> Blend:
        log_terms, earlier = elite.log_terms, before.parts if before else ()
        masses = special.softmax(log_terms)
        groups = [np.arange(len(elite))]
        if elite.depth > _SHALLOW:
            groups = regions.split(elite.points, log_terms)
        groups = [rows for rows in groups if masses[rows].sum() > _NEGLIGIBLE_REGION]
        frame = self._frame(run, elite, before)
        blend = self._filled(frame, elite.points, groups, log_terms, earlier, arrived)
        if not (arrived and self.least_variance):
            return blend
        # The second moment is least where the likelihood is greatest under weights in proportion
        # to each point's own share of it. Averaging the weights makes that iteration converge.
        least, chosen, target = math.inf, blend, log_terms
        for count in range(1, _REWEIGHINGS + 1):
            squares = log_terms + log_sizes(elite.values)
            squares += self.proposal(blend).log_weights(elite.points)
            if (moment := float(special.logsumexp(squares))) < least:
                least, chosen = moment, blend
            mixed = special.log_softmax(target) + math.log(count + 1)
            target = np.logaddexp(mixed, squares - moment)
            blend = self._filled(frame, elite.points, groups, target, earlier, arrived)
        return chosen

    def proposal(self, fit: Blend) -> Mixture:
        return Mixture(self.members, fit)

    def widened(self, before: Blend | None, stalls: int) -> Blend:
        scale = 1 + 0.75 * stalls
        if before is None or not before.parts:
            return Blend((), (1.0,), scale, 4 + 2.5 * scale)
        shares = np.array(before.shares[:-1]) / sum(before.shares[:-1]) / 2
        return replace(before, shares=(*shares.tolist(), 0.5), scale=max(scale, before.scale))

    def details(self, fit: Blend) -> dict[str, Any]:
        if not fit.parts:
            return {"regions": 0}
        main = fit.parts[int(np.argmax(fit.shares[:-1]))]
        return {"regions": len(fit.parts), **self.members.details(main)}

    def _frame(self, run: Run, elite: Elite, before: Blend | None) -> Blend:
        """A blend with no parts yet. Its one share is that of the wide law."""
        depth, dim = elite.depth, elite.points.shape[1]
        weights = regions.tempered(elite.log_terms)
        scale = wide_scale(depth, dim, float(weights @ (elite.points**2).sum(axis=1)))
        share = 0.1 if depth > _SHALLOW else 0.02
        if before and before.parts:
            # These points are new to the last fit, so they show how much of the event it missed.
            fitted = np.array(before.shares[:-1]) / sum(before.shares[:-1])
            ratios = np.array(self.members.log_ratios(before.parts, elite.points))
            parts = special.logsumexp(ratios + np.log(fitted)[:, None], axis=0)
            tried = np.array([share, 0.3, 0.5, 0.7, 0.9])[:, None]
            wide = wide_log_ratio(elite.points, scale)
            mixed = np.logaddexp(np.log1p(-tried) + parts, np.log(tried) + wide)
            share = float(tried[(mixed @ weights).argmax(), 0])
        limit = math.inf
        if run.question.kind == "probability":
            limit = limit_for(elite.log_mean, dim)
        return Blend((), (share,), scale, limit)

    def _filled(
        self,
        frame: Blend,
        points: Floats,
        groups: list[Array],
        log_terms: Floats,
        earlier: Sequence[Any],
        arrived: bool,
    ) -> Blend:
        parts = tuple(
            self.members.fit(points[rows], regions.tempered(log_terms[rows]), earlier, arrived)
            for rows in groups
        )
        # A minor region gets more than its due: it may be the major one at a higher level.
        log_masses = np.array([special.logsumexp(log_terms[rows]) for rows in groups])
        shares = (1 - frame.shares[0]) * special.softmax(log_masses * (0.7 if arrived else 0.4))
        return replace(frame, parts=parts, shares=(*shares.tolist(), *frame.shares))


def wide_scale(depth: float, dim: int, squared_length: float = 0.0) -> float:
    """The standard deviation of a centred normal that reaches ``depth`` in any direction."""
    return min(math.sqrt(max(dim + depth**2, squared_length) / dim), max(depth / 1.5, 1.0))


def wide_log_ratio(points: Floats, scale: float) -> Floats:
    """The logarithm of a centred normal's density over the inputs'."""
    norms = np.einsum("ij,ij->i", points, points)
    return norms * (1 - scale**-2) / 2 - points.shape[1] * math.log(scale)


def limit_for(log_probability: float, dim: int) -> float:
    """The size of a coordinate beyond which it cannot matter to an event of this probability."""
    log_tail = min(log_probability, 0.0) + math.log(_CLIPPING_BIAS / (2 * dim))
    return -float(special.ndtri_exp(log_tail))


def denoised(mean: Floats, errors: Floats, guesses: Sequence[Floats]) -> Floats:
    """``mean``, whose coordinates have standard ``errors``, with most of their noise taken out.

    What lies along the ``guesses`` is kept, and so is any coordinate that stands out from them.
    The rest is shrunk as by James and Stein. Without this, the noise of a hundred coordinates
    makes the next round's weights degenerate.
    """
    scores, dim = mean / errors, len(mean)
    if dim <= 3:
        return mean
    basis = np.column_stack([*guesses, np.ones(dim)]) / errors[:, None]
    ordinary = np.ones(dim, bool)
    for _ in range(2):
        known = basis @ np.linalg.lstsq(basis[ordinary], scores[ordinary])[0]
        ordinary = np.abs(scores - known) < 1 + math.sqrt(2 * math.log(dim))
        if not ordinary.any():
            return mean
    left = (scores - known)[ordinary]
    freedom = max(len(left) - basis.shape[1] - 1, 0)
    kept = max(1 - freedom / max(float(left @ left), 1e-300), 0.0)
    return errors * np.where(ordinary, known + kept * (scores - known), scores)


def nearest(mean: Floats, centres: Sequence[Floats]) -> list[Floats]:
    """The one of ``centres`` that points most nearly along ``mean``, if there is any."""
    return sorted(centres, key=lambda c: float(c @ mean / (np.linalg.norm(c) + 1e-300)))[-1:]
