"""Proposals in standard normal space: a member of some family for each region, and defences."""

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
from dask_rare.methods.geometry import limit_for
from dask_rare.methods.importance import defences, regions
from dask_rare.methods.importance.adaptive import Fitter
from dask_rare.methods.importance.normal import Normal
from dask_rare.methods.importance.pilot import Elite
from dask_rare.methods.importance.sampling import Proposal, log_sizes
from dask_rare.records import record

#: At this depth or less, the inputs' own law already covers every region.
_SHALLOW = 1.2
_REWEIGHINGS = 6


@record("importance_blend")
@dataclass(frozen=True)
class Blend:
    """``parts`` and ``defences``, drawn in ``shares`` that list the parts first.

    The model sees coordinates clipped to ``limit``, so that a wide law asks it nothing absurd.
    ``marks`` are the directions in which the event has lain.
    """

    parts: tuple[Any, ...]
    defences: tuple[Normal, ...]
    shares: tuple[float, ...]
    limit: float = math.inf
    marks: Floats | None = None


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
        counts = iter(rng.multinomial(n, blend.shares).tolist())
        drawn = [self.members.draw(part, next(counts), rng) for part in blend.parts]
        points = np.concatenate(drawn + [law.draw(next(counts), rng) for law in blend.defences])
        log_weights = self.log_weights(points)
        np.clip(points, -blend.limit, blend.limit, out=points)
        return points, task.score(points), log_weights

    def log_weights(self, points: Floats) -> Floats:
        defences = (law.log_ratio(points) for law in self.blend.defences)
        ratios = np.array([*self.members.log_ratios(self.blend.parts, points), *defences])
        ratios += np.log(self.blend.shares)[:, None]
        top = ratios.max(axis=0)
        return -top - np.log(np.exp(ratios - top).sum(axis=0))


@dataclass(frozen=True)
class MixtureFitter(Fitter):
    """Fits by cross-entropy; with ``least_variance``, goes on from there once it has arrived."""

    members: Members
    least_variance: bool

    def fit(self, run: Run, elite: Elite, before: Blend | None, arrived: bool) -> Blend:
        earlier, marks = (before.parts, before.marks) if before else ((), None)
        log_terms, groups = elite.log_terms, [np.arange(len(elite))]
        if elite.depth > _SHALLOW:
            groups = regions.split(elite.points, log_terms, marks)
        fitted = self._parts(elite.points, groups, log_terms, earlier, arrived)
        frame = self._frame(run, elite, groups, fitted, marks)
        if not (arrived and self.least_variance):
            return _defended(fitted, frame)
        # The second moment is least where the likelihood is greatest under weights in proportion
        # to each point's own share of it. Averaging the weights makes that iteration converge.
        tried, target = [], log_terms
        for count in range(2, _REWEIGHINGS + 2):
            blend = _defended(fitted, frame)
            squares = log_terms + log_sizes(elite.values)
            squares += self.proposal(blend).log_weights(elite.points)
            tried.append((moment := float(special.logsumexp(squares)), blend))
            target = np.logaddexp(special.log_softmax(target) + math.log(count), squares - moment)
            fitted = self._parts(elite.points, groups, target, earlier, arrived)
        return min(tried, key=lambda pair: pair[0])[1]

    def proposal(self, fit: Blend) -> Mixture:
        return Mixture(self.members, fit)

    def widened(self, run: Run, before: Blend | None, stalls: int) -> Blend:
        scale = 1 + 0.75 * stalls
        wide = Normal.spherical(np.zeros(run.subject.inputs.dim), scale)
        if before is None or not before.parts:
            return Blend((), (wide,), (1.0,), 4 + 2.5 * scale)
        shares = (*(share / 2 for share in before.shares), 0.5)
        return replace(before, defences=(*before.defences, wide), shares=shares)

    def details(self, fit: Blend) -> dict[str, Any]:
        if not fit.parts:
            return {"regions": 0}
        main = fit.parts[int(np.argmax(fit.shares[: len(fit.parts)]))]
        return {"regions": len(fit.parts), **self.members.details(main)}

    def _frame(
        self, run: Run, elite: Elite, groups: list[Array], fitted: Blend, marks: Floats | None
    ) -> Blend:
        """The defences that go with ``fitted``, as a blend with no parts."""
        points, depth, dim = elite.points, elite.depth, elite.points.shape[1]
        is_event = run.question.kind == "probability"
        limit = limit_for(elite.log_mean, dim) if is_event else math.inf
        weights = regions.tempered(elite.log_terms)
        envelope = defences.envelope(points, weights)
        centres = [points[rows].mean(axis=0) for rows in groups if len(rows) > 1]
        marks = defences.remembered(marks, [weights @ points, *centres, *envelope.axes])
        lookout, share = defences.lookout(depth, dim, marks), 0.1 if depth > _SHALLOW else 0.02
        parts = -self.proposal(fitted).log_weights(points)
        for rows in groups:  # roughly what a part gains from having been fitted to this point
            parts[rows] -= dim * regions.tempered(elite.log_terms[rows])
        wide = envelope.log_ratio(points) - (1 + len(envelope.axes)) * dim * weights
        if more := _likeliest_share(parts, wide, weights):
            return Blend((), (lookout, envelope), (share, more), limit, marks)
        return Blend((), (lookout,), (share,), limit, marks)

    def _parts(
        self,
        points: Floats,
        groups: list[Array],
        log_terms: Floats,
        earlier: Sequence[Any],
        arrived: bool,
    ) -> Blend:
        """A blend with no defences."""
        parts = tuple(
            self.members.fit(points[rows], regions.tempered(log_terms[rows]), earlier, arrived)
            for rows in groups
        )
        shares = regions.shares(points, log_terms, groups, 0.3 if arrived else 0.1)
        return Blend(parts, (), tuple(shares.tolist()))


def _defended(fitted: Blend, frame: Blend) -> Blend:
    shares = (share * (1 - sum(frame.shares)) for share in fitted.shares)
    return replace(frame, parts=fitted.parts, shares=(*shares, *frame.shares))


def _likeliest_share(first: Floats, second: Floats, weights: Floats) -> float:
    """The share of the second law in a mixture of two, from their log-densities at some points."""
    tried = (0.1, 0.3, 0.5, 0.8)
    mixed = [np.logaddexp(math.log1p(-x) + first, math.log(x) + second) for x in tried]
    return (0.0, *tried)[int((np.array([first, *mixed]) @ weights).argmax())]
