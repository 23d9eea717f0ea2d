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
from dask_rare.proposals import clustering
from dask_rare.records import record
from dask_rare.sampling.cross_entropy import defences
from dask_rare.sampling.cross_entropy.adaptive import Fitter
from dask_rare.sampling.cross_entropy.elites import Elite
from dask_rare.sampling.cross_entropy.normal import Normal
from dask_rare.sampling.estimation import Proposal, log_sizes
from dask_rare.stats.geometry import limit_for

#: At this depth or less, the inputs' own law already covers every region.
_SHALLOW = 1.2
_REWEIGHINGS = 6


@record("importance_blend")
@dataclass(frozen=True)
class Blend:
    """``components`` and ``defences``, drawn in ``shares`` that list the parts first.

    The model sees coordinates clipped to ``limit``, so that a wide law asks it nothing absurd.
    ``marks`` are the directions in which the event has lain.
    """

    components: tuple[Any, ...]
    defences: tuple[Normal, ...]
    shares: tuple[float, ...]
    limit: float = math.inf
    marks: Floats | None = None


class ComponentFamily(ABC):
    """A family of laws with one centre. A *part* is a record that picks one."""

    @abstractmethod
    def fit(self, points: Floats, weights: Floats, before: Sequence[Any], arrived: bool) -> Any:
        """The part of greatest weighted likelihood, less its noise. ``weights`` sum to one."""

    @abstractmethod
    def draw(self, component: Any, n: int, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def log_ratios(self, components: Sequence[Any], points: Floats) -> list[Floats]:
        """The logarithm of each part's density over the inputs'."""

    @abstractmethod
    def details(self, component: Any) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Mixture(Proposal):
    family: ComponentFamily
    blend: Blend

    def draw(self, task: Task, n: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        blend = self.blend
        counts = iter(rng.multinomial(n, blend.shares).tolist())
        drawn = [self.family.draw(component, next(counts), rng) for component in blend.components]
        points = np.concatenate(drawn + [law.draw(next(counts), rng) for law in blend.defences])
        log_weights = self.log_weights(points)
        np.clip(points, -blend.limit, blend.limit, out=points)
        return points, task.score(points), log_weights

    def log_weights(self, points: Floats) -> Floats:
        defences = (law.log_ratio(points) for law in self.blend.defences)
        ratios = np.array([*self.family.log_ratios(self.blend.components, points), *defences])
        ratios += np.log(self.blend.shares)[:, None]
        top = ratios.max(axis=0)
        return -top - np.log(np.exp(ratios - top).sum(axis=0))


@dataclass(frozen=True)
class MixtureFitter(Fitter):
    """Fits by cross-entropy; with ``least_variance``, goes on from there once it has arrived."""

    family: ComponentFamily
    least_variance: bool

    def fit(self, run: Run, elite: Elite, before: Blend | None, arrived: bool) -> Blend:
        earlier, marks = (before.components, before.marks) if before else ((), None)
        log_terms, groups = elite.log_terms, [np.arange(len(elite))]
        if elite.beta > _SHALLOW:
            groups = clustering.split(elite.points, log_terms, marks)
        fitted = self._components(elite.points, groups, log_terms, earlier, arrived)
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
            fitted = self._components(elite.points, groups, target, earlier, arrived)
        return min(tried, key=lambda pair: pair[0])[1]

    def proposal(self, fit: Blend) -> Mixture:
        return Mixture(self.family, fit)

    def widened(self, run: Run, before: Blend | None, stalls: int) -> Blend:
        scale = 1 + 0.75 * stalls
        wide = Normal.spherical(np.zeros(run.subject.inputs.dim), scale)
        if before is None or not before.components:
            return Blend((), (wide,), (1.0,), 4 + 2.5 * scale)
        shares = (*(share / 2 for share in before.shares), 0.5)
        return replace(before, defences=(*before.defences, wide), shares=shares)

    def details(self, fit: Blend) -> dict[str, Any]:
        if not fit.components:
            return {"regions": 0}
        main = fit.components[int(np.argmax(fit.shares[: len(fit.components)]))]
        return {"regions": len(fit.components), **self.family.details(main)}

    def _frame(
        self, run: Run, elite: Elite, groups: list[Array], fitted: Blend, marks: Floats | None
    ) -> Blend:
        """The defences that go with ``fitted``, as a blend with no parts."""
        points, beta, dim = elite.points, elite.beta, elite.points.shape[1]
        is_event = run.question.kind == "probability"
        limit = limit_for(elite.log_mean, dim) if is_event else math.inf
        weights = clustering.clipped_weights(elite.log_terms)
        envelope = defences.envelope(points, weights)
        centres = [points[rows].mean(axis=0) for rows in groups if len(rows) > 1]
        marks = defences.remembered(marks, [weights @ points, *centres, *envelope.axes])
        scaled_sigma, share = (
            defences.scaled_sigma(beta, dim, marks),
            0.1 if beta > _SHALLOW else 0.02,
        )
        components = -self.proposal(fitted).log_weights(points)
        for rows in groups:  # roughly what a part gains from having been fitted to this point
            components[rows] -= dim * clustering.clipped_weights(elite.log_terms[rows])
        wide = envelope.log_ratio(points) - (1 + len(envelope.axes)) * dim * weights
        if more := _likeliest_share(components, wide, weights):
            return Blend((), (scaled_sigma, envelope), (share, more), limit, marks)
        return Blend((), (scaled_sigma,), (share,), limit, marks)

    def _components(
        self,
        points: Floats,
        groups: list[Array],
        log_terms: Floats,
        earlier: Sequence[Any],
        arrived: bool,
    ) -> Blend:
        """A blend with no defences."""
        components = tuple(
            self.family.fit(
                points[rows], clustering.clipped_weights(log_terms[rows]), earlier, arrived
            )
            for rows in groups
        )
        shares = clustering.shares(points, log_terms, groups, 0.3 if arrived else 0.1)
        return Blend(components, (), tuple(shares.tolist()))


def _defended(fitted: Blend, frame: Blend) -> Blend:
    shares = (share * (1 - sum(frame.shares)) for share in fitted.shares)
    return replace(frame, components=fitted.components, shares=(*shares, *frame.shares))


def _likeliest_share(first: Floats, second: Floats, weights: Floats) -> float:
    """The share of the second law in a mixture of two, from their log-densities at some points."""
    tried = (0.1, 0.3, 0.5, 0.8)
    mixed = [np.logaddexp(math.log1p(-x) + first, math.log(x) + second) for x in tried]
    return (0.0, *tried)[int((np.array([first, *mixed]) @ weights).argmax())]
