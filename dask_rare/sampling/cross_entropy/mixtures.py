"""Mixture proposals in standard normal space: a component for each region, and defensive ones."""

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
from dask_rare.sampling.cross_entropy import tuning
from dask_rare.sampling.cross_entropy.adaptive import Fitter
from dask_rare.sampling.cross_entropy.elites import Elite
from dask_rare.sampling.estimation import Proposal, log_sizes
from dask_rare.stats.geometry import effective_sample_size, limit_for


@record("importance_blend")
@dataclass(frozen=True)
class MixtureFit:
    """Fitted ``components`` and defensive ones (``defences``), with ``shares`` in that order.

    The search clips coordinates to ``limit``, so that a wide law gives the model no extreme inputs.
    The rows of ``marks`` span the directions in which the event has been seen.
    """

    components: tuple[Any, ...]
    defences: tuple[Gaussian, ...]
    shares: tuple[float, ...]
    limit: float = math.inf
    marks: Floats | None = None


class Normals:
    """The family of `Gaussian` laws. Other families override these, with records of their own."""

    def fit(self, points: Floats, weights: Floats, at_target: bool) -> Any:
        """The weighted maximum-likelihood member, with shrinkage. ``weights`` sum to one."""
        count = effective_sample_size(weights)
        if count < FEWEST_POINTS:
            return Gaussian.shifted(denoise(weights @ points, 1 / count))
        law = fit_gaussian(points, weights, count)
        # In a half-space the variance is about 1 / (offset² + 3). Fitting that stalls the levels.
        relative = law.spreads**2 * (law.offsets**2 + 3)
        is_open = (np.abs(law.offsets) > tuning.OPEN_OFFSET) & (relative > tuning.OPEN_VARIANCE)
        return replace(law, spreads=np.maximum(law.spreads, is_open * (not at_target)))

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
    """Fits by cross-entropy. With ``least_variance``, minimises variance at the target level."""

    family: Normals
    least_variance: bool

    def fit(self, run: Run, elite: Elite, before: MixtureFit | None, at_target: bool) -> MixtureFit:
        marks = before.marks if before else None
        log_terms, groups = elite.log_terms, [np.arange(len(elite))]
        if elite.beta > tuning.SHALLOW:
            groups = clustering.split(elite.points, log_terms, marks)
        fitted = self._components(elite.points, groups, log_terms, at_target)
        defensive = self._defensive(run, elite, groups, fitted, marks)
        if not (at_target and self.least_variance):
            return _defended(fitted, defensive)
        # The second moment is least where the likelihood is greatest under weights in proportion
        # to each point's own share of it. Averaging the weights makes that iteration converge.
        tried, target = [], log_terms
        for count in range(2, tuning.REWEIGHTINGS + 2):
            mixture = _defended(fitted, defensive)
            squares = log_terms + log_sizes(elite.values)
            squares += self.proposal(mixture).mixture.log_weights(elite.points)
            tried.append((moment := float(special.logsumexp(squares)), mixture))
            target = np.logaddexp(special.log_softmax(target) + math.log(count), squares - moment)
            fitted = self._components(elite.points, groups, target, at_target)
        return min(tried, key=lambda pair: pair[0])[1]

    def proposal(self, fit: MixtureFit) -> Clipped:
        laws = (*map(self.family.law, fit.components), *map(defences.Wide, fit.defences))
        return Clipped(Mixture(laws, np.array(fit.shares)), fit.limit)

    def final(self, run: Run, fit: MixtureFit, log_value: float) -> Clipped:
        return replace(self.proposal(fit), limit=limit_for(log_value, run.subject.inputs.dim))

    def widened(self, run: Run, before: MixtureFit | None, stalls: int) -> MixtureFit:
        scale = 1 + tuning.WIDENING * stalls
        wide = Gaussian.scaled(run.subject.inputs.dim, scale)
        if before is None or not before.components:
            limit = tuning.WIDE_LIMIT + tuning.WIDE_LIMIT_SDS * scale
            return MixtureFit((), (wide,), (1.0,), limit)
        shares = (*(share / 2 for share in before.shares), 0.5)
        return replace(before, defences=(*before.defences, wide), shares=shares)

    def details(self, fit: MixtureFit) -> dict[str, Any]:
        if not fit.components:
            return {"regions": 0}
        main = fit.components[int(np.argmax(fit.shares[: len(fit.components)]))]
        return {"regions": len(fit.components), **self.family.details(main)}

    def _defensive(
        self, run: Run, elite: Elite, groups: list[Array], fitted: MixtureFit, marks: Floats | None
    ) -> MixtureFit:
        """The defensive components to go with ``fitted``, as a mixture with no others."""
        points, beta, dim = elite.points, elite.beta, elite.points.shape[1]
        limit = limit_for(elite.log_mean, dim) if run.question.kind == "probability" else math.inf
        weights = fitting_weights(elite.log_terms, dim)
        envelope = defences.envelope(points, weights)
        centres = [points[rows].mean(axis=0) for rows in groups if len(rows) > 1]
        directions = [weights @ points, *centres, *envelope.axes.T[envelope.spreads > 1]]
        marks = defences.remembered(marks, directions)
        scaled_sigma = defences.scaled_sigma(beta, dim, marks)
        share = tuning.WIDE_SHARE if beta > tuning.SHALLOW else tuning.SHALLOW_WIDE_SHARE
        components = -self.proposal(fitted).mixture.log_weights(points)
        for rows in groups:  # roughly what a component gains from having been fitted to this point
            components[rows] -= dim * fitting_weights(elite.log_terms[rows], dim)
        wide = -envelope.log_weights(points) - envelope.parameters * weights
        if more := _likeliest_share(components, wide, weights):
            return MixtureFit((), (scaled_sigma, envelope), (share, more), limit, marks)
        return MixtureFit((), (scaled_sigma,), (share,), limit, marks)

    def _components(
        self, points: Floats, groups: list[Array], log_terms: Floats, at_target: bool
    ) -> MixtureFit:
        """One component for each group, and no defensive ones."""
        components = []
        for rows in groups:
            weights = fitting_weights(log_terms[rows], points.shape[1])
            components.append(self.family.fit(points[rows], weights, at_target))
        power = tuning.FINAL_POWER if at_target else tuning.SEARCH_POWER
        shares = clustering.shares(points, log_terms, groups, power)
        return MixtureFit(tuple(components), (), tuple(shares.tolist()))


def _defended(fitted: MixtureFit, defensive: MixtureFit) -> MixtureFit:
    shares = (share * (1 - sum(defensive.shares)) for share in fitted.shares)
    return replace(defensive, components=fitted.components, shares=(*shares, *defensive.shares))


def _likeliest_share(first: Floats, second: Floats, weights: Floats) -> float:
    """The share of the second law in a mixture of two, from their log-densities at some points."""
    tried = tuning.ENVELOPE_SHARES
    mixed = [np.logaddexp(math.log1p(-x) + first, math.log(x) + second) for x in tried]
    return (0.0, *tried)[int((np.array([first, *mixed]) @ weights).argmax())]
