"""What `Auto` runs for an expectation: search the tails for mass, and weigh any that is found.

Values many deviations from the median make an event, whose modes the shared search finds. If they
hold much of the variance, a mixture is fitted to |score - median| times the inputs' density, and
the estimate is the median plus the weighted mean of the differences. Otherwise plain draws meet
all that matters, and `VarianceMinimization` does the rest.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.methods.auto import tuning
from dask_rare.methods.auto.pilot import scale_of
from dask_rare.methods.variance_minimization import VarianceMinimization
from dask_rare.models.static import Output
from dask_rare.models.subject import Question
from dask_rare.proposals import refining
from dask_rare.proposals.defences import with_defence
from dask_rare.proposals.gaussian import Gaussian, Mixture
from dask_rare.proposals.refining import Mode
from dask_rare.records import record
from dask_rare.results.estimates import Student
from dask_rare.sampling import estimation
from dask_rare.sampling.design_points import multistart
from dask_rare.sampling.design_points.lockstep import scores_at
from dask_rare.sampling.design_points.state import ModeSearch
from dask_rare.sampling.design_points.tuning import FIRST_REACH
from dask_rare.stats.geometry import log_sum, unit_rows
from dask_rare.stats.weighted_mean import Draws


@record("auto_mean")
@dataclass(frozen=True)
class MeanState:
    """``baseline`` and ``spread`` are the median and deviation of some plain draws.

    ``modes`` have the mean absolute difference from the baseline as their mass, and are refitted
    ``fits`` times before ``sums`` begin.
    """

    search: ModeSearch
    baseline: float = math.nan
    spread: float = math.nan
    modes: tuple[Mode, ...] = ()
    fits: int = 0
    sums: estimation.Sums | None = None


@dataclass(frozen=True)
class TailMean(Method):
    """Any state but a `MeanState` is that of `VarianceMinimization`."""

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Output) and question.subject.inputs.standard

    def start(self, run: Run) -> Any:
        dim = run.subject.inputs.dim
        if scale_of(run) < tuning.MEAN_SEARCHES * multistart.search_cost(dim):
            return _usual(run).start(run)
        return MeanState(ModeSearch.begin(dim))

    def step(self, run: Run, state: Any) -> Any:
        if not isinstance(state, MeanState):
            return _usual(run).step(run, state)
        if math.isnan(state.baseline):
            return _with_baseline(run, state)
        if state.sums:
            return replace(state, sums=estimation.advance(run, _proposal(state), None, state.sums))
        if state.modes:
            return _refitted(run, state)
        # A model that fails far out has still an expectation, as far as plain draws can tell.
        run.calling.negligible = math.log(tuning.MEAN_FAR)
        view = run.viewing((state.baseline, tuning.OUTLYING * state.spread))
        calls = tuning.MEAN_SEARCH_SHARE * scale_of(run) - run.calls
        draws = min(tuning.MEAN_SEARCH_SHARE * scale_of(run) / 2, tuning.MEAN_EXPLORING)
        if search := multistart.advance(view, state.search, calls, draws):
            return replace(state, search=replace(search, reach=min(search.reach, FIRST_REACH + 2)))
        modes = _tails(run, state)
        return replace(state, modes=modes) if modes else _usual(run).start(run)

    def summarise(self, run: Run, state: Any) -> Summary:
        if not isinstance(state, MeanState):
            return _usual(run).summarise(run, state)
        details = {
            "chosen": "importance sampling",
            "reason": "Rare values hold much of the variance.",
        }
        if not state.sums:
            return Summary(Student(), settled=False)
        summary = estimation.summary(run, None, state.sums, defended=True)
        return replace(summary, details=details | {"parts": len(state.modes)} | summary.details)


def _usual(run: Run) -> Method:
    return VarianceMinimization().resolve(run.question)


def _with_baseline(run: Run, state: MeanState) -> MeanState:
    size = int(min(tuning.BASELINE_DRAWS, run.remaining / 10))
    run.reserve(max(size, 2))
    scores = scores_at(run, run.subject.inputs.draw(max(size, 2), run.rng()))
    scores = estimation.values_of(run.subject, scores, np.zeros(len(scores)))
    # The few furthest may be of the very tails that are sought, and would hide them.
    gaps = np.sort(np.abs(scores - (baseline := float(np.median(scores)))))[: -len(scores) // 50]
    return replace(state, baseline=baseline, spread=float(np.hypot.reduce(gaps) / len(gaps) ** 0.5))


def _tails(run: Run, state: MeanState) -> tuple[Mode, ...]:
    """Components where the rays through the modes hold their mass; none if that hardly matters."""
    search, dim = state.search, run.subject.inputs.dim
    points = np.vstack([search.design_points, search.images, search.strays[:1]])[: tuning.MOST_RAYS]
    radii = np.linspace(0, search.reach + 2, tuning.RAY_POINTS)
    if not len(points) or len(points) * len(radii) > run.remaining / 2:
        return ()
    betas = np.linalg.norm(points, axis=1)
    # Each ray has a call just inside its mode, which may be a thin one.
    radii = radii[None] * (1 - betas[:, None] / radii[-1]).clip(0.3) + 1.001 * betas[:, None]
    rays = (radii[..., None] * unit_rows(points)[:, None]).reshape(-1, dim)
    gaps = np.nan_to_num(
        scores_at(run, rays.clip(-search.reach - 2, search.reach + 2)) - state.baseline
    )
    log_gaps = np.log(np.abs(gaps).clip(1e-300, 1e300)).reshape(radii.shape)
    log_tails = special.log_ndtr(-radii)
    log_cells = log_tails + np.log(-np.expm1(np.diff(log_tails, append=-np.inf)))
    log_squares = float(log_sum((2 * log_gaps + log_cells).ravel()))
    if state.spread and log_squares < 2 * math.log(state.spread) + math.log(tuning.TAIL_VARIANCE):
        return ()
    terms = log_gaps + log_cells
    centres = (special.softmax(terms, axis=1) * radii).sum(axis=1)[:, None] * unit_rows(points)
    tails = [
        Mode(Gaussian.shifted(centre), float(mass), basis=unit_rows(centre[None]))
        for centre, mass in zip(centres, log_sum(terms.T), strict=True)
    ]
    # The search's own components know the shape of a narrow mode, or of a shell.
    typical = refining.log_total(tuple(tails)) - refining.log_total(search.modes)
    shaped = [replace(mode, log_mass=mode.log_mass + typical) for mode in search.modes]
    bulk = [Mode(Gaussian.scaled(dim, 1.0), math.log(state.spread))] if state.spread else []
    return (*tails, *shaped, *bulk)


@dataclass(frozen=True)
class _Differences(estimation.Proposal):
    """Draws of a mixture, scored by their difference from a baseline."""

    mixture: Mixture
    baseline: float
    limit: float

    def draw(self, task: Task, n: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        points = self.mixture.draw(n, rng)
        scores = task.score(points.clip(-self.limit, self.limit))
        return points, scores - self.baseline, self.mixture.log_weights(points)


def _proposal(state: MeanState) -> _Differences:
    fitted = refining.mixture_of(
        state.modes, tuning.EVEN_ESTIMATING if state.sums else tuning.EVEN_FITTING
    )
    beta = max(float(np.linalg.norm(mode.component.centre)) for mode in state.modes)
    defended, own = with_defence(fitted, beta), Gaussian.scaled(fitted.components[0].dim, 1.0)
    shares = np.append((1 - tuning.OWN_SHARE) * defended.shares, tuning.OWN_SHARE)
    limit = (
        max(float(np.abs([mode.component.centre for mode in state.modes]).max()), 3.0)
        + tuning.MEAN_MARGIN
    )
    return _Differences(Mixture((*defended.components, own), shares), state.baseline, limit)


def _refitted(run: Run, state: MeanState) -> MeanState:
    proposal, rng = _proposal(state), run.rng()
    wanted = tuning.LEAST_BATCH + tuning.BATCH_PER_MODE * len(state.modes)
    size = int(min(wanted, run.remaining / tuning.BUDGET_DIVISOR))
    if state.fits >= tuning.MEAN_FITS or size < tuning.SMALLEST_BATCH:
        return replace(
            state, sums=estimation.Sums(Draws(), spent=run.calls, baseline=state.baseline)
        )
    points = proposal.mixture.draw(size, rng)
    gaps = scores_at(run, points.clip(-proposal.limit, proposal.limit)) - state.baseline
    gaps = estimation.values_of(run.subject, gaps, np.zeros(size))
    if not len(rows := np.flatnonzero(gaps)):
        return replace(state, fits=state.fits + 1)
    points, log_values = points[rows], np.log(np.abs(gaps[rows]))
    log_mass = float(log_sum(proposal.mixture.log_weights(points) + log_values)) - math.log(size)
    modes = refining.refine(state.modes, proposal.mixture, points, log_mass, rng, log_values)
    return replace(state, modes=modes, fits=state.fits + 1)
