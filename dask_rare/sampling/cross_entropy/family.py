"""A user's parametric family of proposals, and its fitting."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.models import usercode
from dask_rare.models.inputs import Inputs, as_inputs
from dask_rare.proposals.defences import scaled_sigma
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.proposals.shrinkage import fitting_weights
from dask_rare.sampling.cross_entropy import tuning
from dask_rare.sampling.cross_entropy.adaptive import Fitter
from dask_rare.sampling.cross_entropy.elites import Elite, Round
from dask_rare.sampling.estimation import log_sizes
from dask_rare.sampling.physical import Physical, require_density
from dask_rare.stats.geometry import limit_for

_NAME = "the family's proposal"


class Family:
    """Proposals that depend on parameters, for `CrossEntropy` and `VarianceMinimization` to fit.

    Parameters
    ----------
    make : callable
        ``make(parameters)`` takes a 1-D array, and returns a proposal given like a model's inputs.
    start : sequence of float
        Valid parameters to begin the fit from, best those that give the inputs' own law.
    bounds : (low, high), or one such pair per parameter, optional
        The range in which the parameters are valid, ends included. None is no limit.

    Examples
    --------
    >>> import dask_rare as dr
    >>> from scipy import stats
    >>> family = dr.Family(lambda p: stats.expon(scale=p), start=[1, 1, 1], bounds=(0.01, None))
    >>> family
    Family(3 parameters)
    >>> event = dr.Model(lambda x: x.sum(axis=1), [stats.expon()] * 3) > 30
    >>> method = dr.CrossEntropy(n=10_000, family=family)
    >>> result = dr.estimate(event, method, seed=1, progress=False)
    >>> bool(abs(result.value / stats.gamma.sf(30, 3) - 1) < 4 * result.rel_error < 0.3)
    True
    """

    def __init__(self, make: Callable[[Floats], Any], start: Any, bounds: Any = None) -> None:
        self.make = checks.function("make", make)
        self.start = np.array([checks.number("start", x) for x in np.ravel(start).tolist()])
        if not (len(self.start) and np.isfinite(self.start).all()):
            raise ValueError(f"start must hold at least one number, all finite: got {start}")
        self.bounds = _read_bounds(bounds, len(self.start))
        if not (self._within(self.start) == self.start).all():
            raise ValueError(f"start must lie within bounds: got {start} and {bounds}")
        require_density(self._member(self.start), "what make returns")

    def __repr__(self) -> str:
        return f"Family({len(self.start)} parameters)"

    def _member(self, parameters: Any) -> Inputs:
        """The proposal with these parameters."""
        return as_inputs(self._made(parameters), "what make returns")

    def describe(self) -> dict[str, Any]:
        """What a checkpoint identifies the family by.

        Returns
        -------
        dict
            ``start``, ``bounds``, and ``members``: the proposals at ``start`` and close to it.

        Examples
        --------
        >>> import dask_rare as dr
        >>> from scipy import stats
        >>> dr.Family(lambda p: stats.norm(p), start=[0, 1]).describe()["start"]
        [0.0, 1.0]
        """
        nudge = tuning.NUDGE * (1 + np.arange(len(self.start))) / len(self.start)
        nudge *= np.where(self.start == self.bounds[:, 1], -1, 1) * _sizes(self.start)
        family = self.start, self._within(self.start + nudge)
        return {
            "start": self.start.tolist(),
            "bounds": self.bounds.tolist(),
            "members": [self._member(parameters).describe() for parameters in family],
        }

    def _made(self, parameters: Any) -> Any:
        return usercode.call("The family's make", self.make, np.array(parameters, float))

    def _within(self, parameters: Floats) -> Floats:
        return np.clip(parameters, *self.bounds.T)


@dataclass(frozen=True)
class FamilyFitter(Fitter):
    """A fit is a tuple of parameters."""

    family: Family
    inputs: Inputs
    least_variance: bool
    physical = True

    def fit(self, run: Run, elite: Elite, before: Any, at_target: bool) -> tuple[float, ...]:
        start = self.family.start if before is None else np.array(before)
        x = elite.points[:, np.argsort(self.proposal(start).columns)]
        weights = fitting_weights(elite.log_terms, len(start))
        best = self._minimise(lambda logs: -float(weights @ logs), x, start)
        if at_target and self.least_variance:
            with np.errstate(divide="ignore"):
                fixed = np.log(weights) + log_sizes(elite.values) + self.inputs.logpdf(elite.points)
            best = self._minimise(lambda logs: float(special.logsumexp(fixed - logs)), x, best)
        return tuple(best.tolist())

    def proposal(self, fit: Any) -> Physical:
        return Physical(self.inputs, self.family._member(fit), _NAME)

    def details(self, fit: Any) -> dict[str, Any]:
        return {"parameters": tuple(fit)}

    def doubts(self, run: Run, fit: Any, last: Round) -> tuple[str, ...]:
        """Check by scaled-sigma sampling for regions of the event that the fit hardly visits."""
        proposal, found = self.proposal(fit), last.sums.estimate(run)
        count = int(min(tuning.WIDE_DRAWS, run.remaining / tuning.WIDE_DIVISOR))
        if run.question.kind != "probability" or not count:
            return proposal.gaps(self.inputs)
        beta, dim = math.sqrt(-2 * found.log_point()), self.inputs.dim
        arguments = proposal, scaled_sigma(beta, dim), found.log_point()
        unseen = sum(run.collect(_unvisited_share, run.sizes(count, dim), *arguments)) / count
        if unseen < tuning.UNVISITED_SHARE:
            return proposal.gaps(self.inputs)
        return (
            *proposal.gaps(self.inputs),
            f"The event has a part, of roughly {unseen:.2g} times the value, that the fitted "
            "proposal hardly ever visits, so the value is too low and the error bar cannot be "
            "trusted. Use the default family, which follows several regions.",
        )

    def _minimise(self, loss: Callable[[Floats], float], x: Floats, start: Floats) -> Floats:
        """The parameters whose log-densities at ``x`` have the least ``loss``."""
        sizes = _sizes(start)
        origin, bounds = start / sizes, self.family.bounds / sizes[:, None]

        def objective(scaled: Floats) -> float:
            with np.errstate(all="ignore"):
                return loss(self._logpdf(self.family._within(scaled * sizes), x))

        if not math.isfinite(first := objective(origin)):
            raise ValueError(
                f"The family's proposal with parameters {start.tolist()} has no density at some "
                "points that count. Its support must cover the inputs'."
            )

        def bounded(scaled: Floats) -> float:
            """Invalid parameters are just worse than the start, so a line search backs away."""
            value = objective(scaled) - first
            return min(value, tuning.INVALID_LOSS) if math.isfinite(value) else tuning.INVALID_LOSS

        options = {"ftol": 1e-5, "maxiter": tuning.MOST_ITERATIONS}
        found = optimize.minimize(bounded, origin, method="SLSQP", bounds=bounds, options=options)
        return self.family._within(found.x * sizes) if bounded(found.x) < 0 else start

    def _logpdf(self, parameters: Floats, x: Floats) -> Floats:
        """Asked of SciPy directly where possible, since reading a law as inputs builds tables."""
        made = self.family._made(parameters)
        laws = list(made.values()) if isinstance(made, Mapping) else made
        if _is_univariate(made):
            return _log_density(made, x).sum(axis=1)
        has_one_each = isinstance(laws, Sequence) and len(laws) == x.shape[1]
        if has_one_each and all(map(_is_univariate, laws)):
            return np.sum([_log_density(law, x[:, i]) for i, law in enumerate(laws)], axis=0)
        try:
            return as_inputs(made).logpdf(x)
        except ValueError:
            return np.full(len(x), np.nan)


def _is_univariate(law: Any) -> bool:
    return hasattr(law, "dist") and hasattr(law, "kwds")


def _log_density(law: Any, x: Floats) -> Floats:
    return law.logpdf(x) if hasattr(law.dist, "logpdf") else law.logpmf(x)


def _sizes(parameters: Floats) -> Floats:
    return np.where(np.abs(parameters) > 0, np.abs(parameters), 1.0)


def _read_bounds(bounds: Any, count: int) -> Floats:
    try:
        pairs = np.array((None, None) if bounds is None else bounds, float)
        pairs = np.broadcast_to(pairs, (count, 2)) if pairs.shape[-1:] == (2,) else np.empty(0)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if not pairs.size or (pairs[:, 0] > pairs[:, 1]).any():
        raise ValueError(f"bounds must be (low, high), or {count} such pairs: got {bounds}")
    return np.where(np.isnan(pairs), [-np.inf, np.inf], pairs)


def _unvisited_share(task: Task, proposal: Physical, wide: Gaussian, log_value: float) -> float:
    """The sum of weight over p, for the hits of ``wide`` that ``proposal`` would hardly draw."""
    inputs = task.subject.inputs
    points = wide.draw(task.size, task.rng)
    log_weights = wide.log_weights(points)
    limit = limit_for(log_value, inputs.dim)
    x = task.physical(points.clip(-limit, limit))
    hit = task.score_physical(x) >= task.subject.target
    hidden = proposal.log_weights(inputs, x[hit]) > log_value + math.log(tuning.UNVISITED_WEIGHT)
    return float(np.exp(np.minimum(log_weights[hit][hidden] - log_value, 600)).sum())
