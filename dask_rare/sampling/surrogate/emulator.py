"""The surrogate of an event: a Gaussian process for the margin of each of its comparisons."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.events import LARGEST
from dask_rare.models.inputs import Inputs
from dask_rare.models.inputs.base import unheard
from dask_rare.proposals.gaussian_process import Design, GaussianProcess, likeliest
from dask_rare.sampling.surrogate import tuning

_GROUPS = 4  # of the trend: a constant, linear, linear in physical units, and squares


class Features:
    """Standard normal points as a `Design`."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        points = inputs.draw(512, np.random.Generator(np.random.PCG64(0)))
        x = inputs.to_physical(points, unheard)
        low, self._centre, high = np.quantile(x, [0.16, 0.5, 0.84], axis=0)
        self._spread = np.where(high > low, (high - low) / 2, 1.0)
        residuals = np.linalg.lstsq(np.c_[points, np.ones(len(x))], self._standard(x))[1]
        self._curved = (
            np.flatnonzero(residuals > 1e-9) if len(residuals) else np.arange(inputs.size)
        )
        self._discrete = (
            np.flatnonzero(inputs.support()[2]) if inputs.marginals else self._curved[:0]
        )

    def _standard(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.clip((x - self._centre) / self._spread, -1e100, 1e100)

    def __call__(self, points: Floats) -> Design:
        x = points[:, :0]
        if len(self._curved):
            x = self._standard(self._inputs.to_physical(points, unheard))
            excess = np.maximum(np.abs(x) - tuning.SOFT_CLIP, 0)
            x -= np.sign(x) * (excess - np.log1p(excess))
            if len(self._discrete):  # points with the same values are the same point
                points = points.copy()
                points[:, self._discrete] = x[:, self._discrete]
            x = x[:, self._curved]
        columns = np.ones((len(points), 1)), points, x, points**2 / 4
        groups = np.repeat(np.arange(_GROUPS), [column.shape[1] for column in columns])
        return Design(points, np.hstack(columns), groups)

    def prior(self) -> Floats:
        length = math.log(tuning.LENGTH * math.sqrt(self._inputs.dim))
        trend = [0.0, *[tuning.TREND - math.log(self._inputs.dim)] * (_GROUPS - 1)]
        dim = self._inputs.dim
        # Directions of 0 would stay 0, so they start as faint cosine waves over the inputs.
        waves = np.cos(np.outer(np.arange(min(tuning.AXES, dim - 1)), np.arange(dim) + 0.3) * 2)
        return np.array(
            [*[length] * dim, *trend, tuning.NOISE, tuning.ROUGH_NOISE, *0.3 * waves.flat[:] / dim]
        )


@dataclass(frozen=True)
class Warp:
    """A rising map of a score, with value 0 and slope 1 / ``unit`` at ``centre``.

    It is a logarithm whose pole lies ``1 / bend`` units below the centre, or above it if that is
    negative; or with ``is_even``, an inverse hyperbolic sine. Either tames a span of decades.
    """

    centre: float
    unit: float
    bend: float = 0.0
    is_even: bool = False

    def __call__(self, scores: Any) -> Floats:
        y = (scores - self.centre) / self.unit
        if not self.bend:
            return y
        if self.is_even:
            return np.arcsinh(self.bend * y) / self.bend
        return np.log1p(np.maximum(self.bend * y, -1 + 1e-15)) / self.bend

    def inverse(self, values: Floats) -> Floats:
        bent = np.clip(self.bend * values, -300, 300)
        y = (np.sinh if self.is_even else np.expm1)(bent) / self.bend if self.bend else values
        return self.centre + self.unit * y

    def log_slopes(self, scores: Floats) -> float:
        bent = self.bend * (scores - self.centre) / self.unit
        return -float(np.log(np.hypot(1, bent) if self.is_even else 1 + bent).sum())


def _warps(scores: Floats, centre: float, unit: float) -> list[Warp]:
    y = (scores - centre) / unit
    below, above = max(-y.min(), 0.1), max(y.max(), 0.1)
    bends = [share / reach for share in (0.3, 0.6, 0.8, 0.95) for reach in (below, -above)]
    if (np.sign(scores) == np.sign(centre)).all() and abs(centre) > 1e-6 * unit:
        bends.append(unit / centre)  # the logarithm of the score itself
    logs = [Warp(centre, unit, bend) for bend in (0.0, *bends) if (bend * y > -1 + 1e-12).all()]
    return [*logs, *(Warp(centre, unit, bend, is_even=True) for bend in (0.3, 1.0))]


def _cleaned(scores: Floats, level: float) -> tuple[Floats, float]:
    """Finite scores, and where the event begins. Failed points lie well inside or outside it."""
    finite = scores[np.abs(scores) < LARGEST]
    level = level if abs(level) < LARGEST else float(finite.max(initial=0.0))
    gap = float(np.median(np.abs(finite - level))) if len(finite) else 0.0
    scores = np.where(np.abs(scores) < LARGEST, scores, level + np.sign(scores) * (gap or 1.0))
    scores = np.clip(scores, level - 1e12 * (gap or 1.0), level + 1e12 * (gap or 1.0))
    hits, misses = scores[scores >= level], scores[scores < level]
    if len(hits) and len(misses) and (np.isin(scores, [hits.min(), misses.max()]).sum() > 3):
        level = hits.min() / 2 + misses.max() / 2  # rounded scores step over the level
    return scores, level


def _roughness(scores: Floats, warp: Warp) -> Floats:
    return np.arcsinh((scores.clip(-1e150, 1e150) - warp.centre) / warp.unit) ** 2


@dataclass(frozen=True)
class _Tuned:
    """The calls to which a process's parameters are fitted."""

    design: Design
    scores: Floats
    roughness: Floats
    prior: Floats

    def fit(self, warps: list[Warp], start: Floats, steps: int) -> tuple[float, Warp, Floats]:
        """The likeliest warp at ``start`` and better parameters for it, after their deviance."""
        n, process = len(self.scores), self._process(warps[0], start)
        costs = [
            n / 2 * math.log(process.variance_of(warp(self.scores))) - warp.log_slopes(self.scores)
            for warp in warps
        ]
        warp = warps[int(np.argmin(costs))]
        if not steps:
            return 0.0, warp, start
        found = likeliest(self.design, warp(self.scores), self.roughness, self.prior, start, steps)
        return self._process(warp, found).deviance()[0] - warp.log_slopes(self.scores), warp, found

    def _process(self, warp: Warp, parameters: Floats) -> GaussianProcess:
        return GaussianProcess(self.design, warp(self.scores), self.roughness, parameters)


def _with_strong_trend(prior: Floats, design: Design) -> Floats:
    start, size = prior.copy(), design.features.shape[1]
    start[size : size + _GROUPS] += tuning.STRONG_TREND
    return start


class Margin:
    """A model of one comparison's signed score, which is 0 at ``level``.

    A point's noise grows with its distance from the level. So the fit is close where the sign is at
    stake, and kinks and steep slopes elsewhere do it little harm.
    """

    def __init__(
        self,
        design: Design,
        scores: Floats,
        level: float,
        prior: Floats,
        start: Floats | None,
        steps: int,
        restarts: bool,
    ) -> None:
        scores, level = _cleaned(scores, level)
        gaps = np.abs(scores - level)
        unit = float(np.quantile(gaps, 0.85)) or float(gaps.max()) or 1.0
        warps = _warps(scores, level, unit)
        roughness = _roughness(scores, warps[0])
        few = np.unique(np.linspace(0, len(scores) - 1, tuning.MOST_TUNED).astype(int))
        tuned = _Tuned(design[few], scores[few], roughness[few], prior)
        if start is None:
            start = tuned.fit(warps, prior, tuning.FIRST_STEPS // 2)[2]
        fits = [tuned.fit(warps, start, steps)]
        if restarts:  # the likelihood has many peaks, and that of a plain trend is easily missed
            fits.append(tuned.fit(warps[:1], _with_strong_trend(prior, design), steps))
        _, self.warp, self.parameters = min(fits, key=lambda fit: fit[0])
        self.process = GaussianProcess(design, self.warp(scores), roughness, self.parameters)
        self.has_slope = len(np.unique(scores)) > 2
        #: The value of the process that counts as 0. It moves with the guess at a quantile.
        self.shift = 0.0

    def mean(self, design: Design) -> Floats:
        return self.process.mean(design) - self.shift

    def scores_at(self, margins: Floats) -> Floats:
        return self.warp.inverse(margins + self.shift)

    def excess(self, design: Design, scores: Floats) -> Floats:
        """By how many deviations the scores pass the prediction; 0 where a call failed."""
        values = self.warp(np.where(np.abs(scores) < 1e150, scores, np.nan))
        noise = (
            self.process.variance * self.process.noise_per_roughness * _roughness(scores, self.warp)
        )
        return np.nan_to_num(
            (values - self.process.mean(design))
            / np.sqrt(self.process.deviation(design) ** 2 + noise)
        )


class Emulator:
    """Predicts for an ``event``, from the ``scores`` of its comparisons at ``points``."""

    def __init__(
        self,
        event: Any,
        points: Floats,
        scores: Floats,
        levels: Floats,
        starts: tuple[Floats, ...],
        steps: int = tuning.STEPS,
        restarts: bool = False,
    ) -> None:
        self.features, self._rule = Features(event.inputs), event.rule()
        design, prior, self.margins = self.features(points), self.features.prior(), []
        for index, level in enumerate(levels):
            known = np.flatnonzero(~np.isnan(scores[:, index]))
            known = known if len(known) > 1 else np.arange(len(scores))
            start = starts[index] if starts else None
            self.margins.append(
                Margin(
                    design[known],
                    np.nan_to_num(scores[known, index], nan=-np.inf),
                    level,
                    prior,
                    start,
                    steps,
                    restarts,
                )
            )
        self.has_slope = any(margin.has_slope for margin in self.margins)

    def mean(self, points: Floats) -> Floats:
        """A margin that is at least 0 where the event is predicted."""
        design = self.features(points)
        return _joined(self._rule, np.array([x.mean(design) for x in self.margins]))

    def _moments(self, points: Floats) -> tuple[Floats, Floats]:
        design = self.features(points)
        means = np.array([margin.mean(design) for margin in self.margins])
        return means, np.array([margin.process.deviation(design) for margin in self.margins])

    def excess(self, points: Floats, scores: Floats) -> Floats:
        """The most that any comparison's score passes its prediction, in deviations."""
        design = self.features(points)
        return np.max(
            [x.excess(design, y) for x, y in zip(self.margins, scores.T, strict=True)], axis=0
        )

    def optimistic(self, points: Floats) -> Floats:
        """A margin that is at least 0 wherever the event may be."""
        means, deviations = self._moments(points)
        return _joined(self._rule, means + tuning.OPTIMISM * deviations)

    def predict(self, points: Floats) -> tuple[Floats, Floats, Array]:
        """The `mean`, the same in its own deviations, and the comparison that decides it."""
        means, deviations = self._moments(points)
        joined = _joined(self._rule, certainties := means / deviations)
        return _joined(self._rule, means), joined, np.abs(certainties - joined).argmin(axis=0)


def _joined(rule: Any, margins: Floats) -> Floats:
    """At least k parts happen just where the k-th largest of their margins is at least 0."""
    if isinstance(rule, int):
        return margins[rule]
    least, parts = rule
    return np.sort([_joined(part, margins) for part in parts], axis=0)[-least]
