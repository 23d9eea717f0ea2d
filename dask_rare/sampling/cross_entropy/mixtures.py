"""Proposals in standard normal space: a member of some family for each region, and defences."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.proposals import clustering, defences
from dask_rare.proposals.fitting import fit_gaussian
from dask_rare.proposals.gaussian import Gaussian, Mixture
from dask_rare.proposals.shrinkage import denoise, fitting_weights
from dask_rare.proposals.tuning import FEWEST_POINTS
from dask_rare.records import record
from dask_rare.sampling.cross_entropy.adaptive import Fitter
from dask_rare.sampling.cross_entropy.elites import Elite
from dask_rare.sampling.estimation import Proposal, log_sizes
from dask_rare.stats.geometry import effective_sample_size, limit_for

#: At this depth or less, the inputs' own law already covers every region.
_SHALLOW = 1.2
_REWEIGHINGS = 6


@record("importance_blend")
@dataclass(frozen=True)
class Blend:
    """``components`` and ``defences``, drawn in ``shares`` that list the parts first.

    The search clips coordinates to ``limit``, so that a wide law asks the model nothing absurd.
    ``marks`` are the directions in which the event has lain.
    """

    components: tuple[Any, ...]
    defences: tuple[Gaussian, ...]
    shares: tuple[float, ...]
    limit: float = math.inf
    marks: Floats | None = None


class Normals:
    """The family of `Gaussian` laws. Other families override these, with records of their own."""

    def fit(self, points: Floats, weights: Floats, arrived: bool) -> Any:
        """The member of greatest weighted likelihood, less its noise. ``weights`` sum to one."""
        count = effective_sample_size(weights)
        if count < FEWEST_POINTS:
            return Gaussian.shifted(denoise(weights @ points, 1 / count))
        law = fit_gaussian(points, weights, count, points[:0])
        # Beyond a plane the variance is about 1 / (offset² + 3). To fit that would halt the climb.
        is_open = (np.abs(law.offsets) > 0.5) & (law.spreads**2 * (law.offsets**2 + 3) > 0.35)
        return replace(law, spreads=np.maximum(law.spreads, is_open * (not arrived)))

    def law(self, component: Any) -> Any:
        """A member as a component of a `Mixture`."""
        return component

    def details(self, component: Any) -> dict[str, Any]:
        return {"centre": tuple(component.centre.tolist())}


@dataclass(frozen=True)
class Clipped(Proposal):
    """A mixture whose draws the model sees clipped to ``limit``."""

    mixture: Mixture
    limit: float

    def draw(self, task: Task, n: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        points = self.mixture.draw(n, rng)
        log_weights = self.mixture.log_weights(points)
        np.clip(points, -self.limit, self.limit, out=points)
        return points, task.score(points), log_weights


@dataclass(frozen=True)
class MixtureFitter(Fitter):
    """Fits by cross-entropy; with ``least_variance``, goes on from there once it has arrived."""

    family: Normals
    least_variance: bool

    def fit(self, run: Run, elite: Elite, before: Blend | None, arrived: bool) -> Blend:
        marks = before.marks if before else None
        log_terms, groups = elite.log_terms, [np.arange(len(elite))]
        if elite.beta > _SHALLOW:
            groups = clustering.split(elite.points, log_terms, marks)
        fitted = self._components(elite.points, groups, log_terms, arrived)
        frame = self._frame(run, elite, groups, fitted, marks)
        if not (arrived and self.least_variance):
            return _defended(fitted, frame)
        # The second moment is least where the likelihood is greatest under weights in proportion
        # to each point's own share of it. Averaging the weights makes that iteration converge.
        tried, target = [], log_terms
        for count in range(2, _REWEIGHINGS + 2):
            blend = _defended(fitted, frame)
            squares = log_terms + log_sizes(elite.values)
            squares += self.proposal(blend).mixture.log_weights(elite.points)
            tried.append((moment := float(special.logsumexp(squares)), blend))
            target = np.logaddexp(special.log_softmax(target) + math.log(count), squares - moment)
            fitted = self._components(elite.points, groups, target, arrived)
        return min(tried, key=lambda pair: pair[0])[1]

    def proposal(self, fit: Blend) -> Clipped:
        laws = (*map(self.family.law, fit.components), *map(defences.Wide, fit.defences))
        return Clipped(Mixture(laws, np.array(fit.shares)), fit.limit)

    def final(self, run: Run, fit: Blend, log_value: float) -> Clipped:
        return replace(self.proposal(fit), limit=limit_for(log_value, run.subject.inputs.dim))

    def widened(self, run: Run, before: Blend | None, stalls: int) -> Blend:
        scale = 1 + 0.75 * stalls
        wide = Gaussian.scaled(run.subject.inputs.dim, scale)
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
        weights = fitting_weights(elite.log_terms, dim)
        envelope = defences.envelope(points, weights)
        centres = [points[rows].mean(axis=0) for rows in groups if len(rows) > 1]
        marks = defences.remembered(
            marks, [weights @ points, *centres, *envelope.axes.T[envelope.spreads > 1]]
        )
        scaled_sigma, share = (
            defences.scaled_sigma(beta, dim, marks),
            0.1 if beta > _SHALLOW else 0.02,
        )
        components = -self.proposal(fitted).mixture.log_weights(points)
        for rows in groups:  # roughly what a part gains from having been fitted to this point
            components[rows] -= dim * fitting_weights(elite.log_terms[rows], dim)
        wide = -envelope.log_weights(points) - envelope.parameters * weights
        if more := _likeliest_share(components, wide, weights):
            return Blend((), (scaled_sigma, envelope), (share, more), limit, marks)
        return Blend((), (scaled_sigma,), (share,), limit, marks)

    def _components(
        self,
        points: Floats,
        groups: list[Array],
        log_terms: Floats,
        arrived: bool,
    ) -> Blend:
        """A blend with no defences."""
        components = tuple(
            self.family.fit(
                points[rows], fitting_weights(log_terms[rows], points.shape[1]), arrived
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
