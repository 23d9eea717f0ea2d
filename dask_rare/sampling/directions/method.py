"""What the directional methods share: an adaptation phase, then an estimation phase.

The first fits the search along rays and the strata. Only the fresh rays of the second count.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.models.events import Event
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling import planning
from dask_rare.sampling.directions import findings, scans, tuning
from dask_rare.sampling.directions.findings import Findings
from dask_rare.sampling.directions.rays import Scan
from dask_rare.sampling.directions.strata import Strata
from dask_rare.stats.diagnoses import Diagnosis

_FEW_RAYS = "Use more directions; or, with more than about ten inputs, another method."


@record("directional")
@dataclass(frozen=True)
class DirectionalState:
    """The rays that were ``learnt`` from, those ``counted``, and the settings of the next batch.

    ``cost`` is the mean calls of a ray under those settings, or more.
    """

    scan: Scan | None = None
    strata: Strata = field(default_factory=Strata)
    learnt: Findings = field(default_factory=Findings)
    counted: Findings = field(default_factory=Findings)
    estimating: bool = False
    cost: float = 1.0
    sample: Sample | None = None
    levels: tuple[dict[str, Any], ...] = ()


@dataclass(frozen=True)
class RaySampling(Method):
    """Integrate the probability along random rays, in the strata that a subclass chooses."""

    n: int | None = None
    resolution: float | None = None

    def __post_init__(self) -> None:
        self._normalise(n=checks.size("n", self.n, 2))
        if self.resolution is not None:
            self._normalise(resolution=checks.positive("resolution", self.resolution))
            low, high = tuning.RESOLUTIONS
            if not low <= self.resolution <= high:
                raise ValueError(f"resolution must be from {low} to {high}, not {self.resolution}")

    @classmethod
    def fits(cls, question: Question) -> bool:
        subject = question.subject
        return isinstance(subject, Event) and subject.inputs.standard and not question.probability

    def start(self, run: Run) -> DirectionalState:
        return DirectionalState(strata=self._strata(run, Findings()))

    def step(self, run: Run, state: DirectionalState) -> DirectionalState:
        dim, scan = run.subject.inputs.dim, state.scan
        if scan is None:
            run.reserve(1)
            (inside,) = run.collect(findings.origin_is_inside, (1,))
            scan = scans.first(dim, inside, self.resolution)
            return replace(state, scan=scan, cost=scans.full_cost(scan))
        size = self._batch_size(run, state, scan)
        run.reserve(size or math.inf)
        sizes = run.sizes(size, dim + scan.points)
        reports = run.collect(findings.sample_rays, sizes, state.strata, scan, state.estimating)
        batch = reduce(Findings.merge, (found for found, _ in reports), Findings())
        state = replace(state, levels=(*state.levels, _entry(state, scan, batch)))
        if not state.estimating:
            return self._learn(run, replace(state, learnt=state.learnt.merge(batch)), scan, batch)
        sample = pooled([state.sample, *(sample for _, sample in reports)], run.rng())
        state = replace(state, counted=state.counted.merge(batch), sample=sample)
        return self._refitted(run, state, scan, batch)

    def summarise(self, run: Run, state: DirectionalState) -> Summary:
        best, count = _best(state), state.counted.draws.count
        found, few = best.estimate(), best.draws.diagnoses(defended=True)
        warnings: tuple[str | Diagnosis, ...] = (*few, _FEW_RAYS) if few else ()
        scan, slight = state.scan, count / tuning.SLIGHT_BATCH
        spent = not self.n and scan and scans.affordable(run, scan, state.cost) <= slight
        settled = state.estimating and count > 1 and (spent or self._has_enough(run, count, best))
        if not found.seen():
            found = state.learnt.merge(state.counted).estimate()
            unseen = "No ray met the event: the interval is only a bound. Try another method."
            warnings = (unseen,) if settled else ()
        if best.gapped > tuning.NOTABLE * best.total:
            warnings += (
                "Rays cross the event's edge more often than the resolution can follow, "
                "which biases the value. Give a lower resolution.",
            )
        obstacle = planning.obstacle(run, state.counted.draws, found, tuning.PATIENCE)
        parts = state.levels, state.sample, warnings, self._details(run, state, best)
        return Summary(found, bool(settled), *parts, obstacle=obstacle)

    def _learning_share(self) -> float:
        return tuning.LEARNING_SHARE

    def _strata(self, run: Run, learnt: Findings) -> Strata:
        return Strata()

    def _details(self, run: Run, state: DirectionalState, best: Findings) -> dict[str, Any]:
        details: dict[str, Any] = {"counted_draws": state.counted.draws.count}
        details |= {"hits": best.draws.hits, "effective_sample_size": best.draws.ess}
        if state.scan:
            details |= {"resolution": state.scan.step, "radius": state.scan.outer}
        if best.draws.hits:
            order = np.argsort(-best.squares, kind="stable")
            details["ranking"] = named(run, order.tolist())
            details["influence"] = tuple((best.squares[order] / best.squares.sum()).tolist())
        return details

    def _planned(self, run: Run) -> float:
        """About how many rays will count."""
        goal, usual = run.goal, tuning.DEFAULT_N
        if self.n or not (goal.rel_error or goal.max_calls):
            return self.n or usual
        needed = tuning.RELATIVE_VARIANCE / goal.rel_error**2 if goal.rel_error else math.inf
        return min(max(needed, usual), (goal.max_calls or math.inf) / tuning.CALLS_PER_RAY)

    def _learning_rays(self, run: Run) -> int:
        least, most = tuning.LEARNING_RAYS
        return int(min(max(self._learning_share() * self._planned(run), least), most))

    def _has_enough(self, run: Run, count: int, best: Findings) -> bool:
        searched = best.draws.hits or self.n or count >= min(self._planned(run), tuning.SEARCH)
        size = planning.size(run, self.n, tuning.DEFAULT_N)
        return bool(searched) and planning.settled(run, size, count)

    def _batch_size(self, run: Run, state: DirectionalState, scan: Scan) -> int:
        most = scans.affordable(run, scan, state.cost)
        if not state.estimating:
            rays = max(self._learning_rays(run), state.learnt.draws.count)
            part = scans.affordable(run, scan, state.cost, 1 / tuning.BATCH_BUDGETS)
            return int(min(rays / tuning.LEARNING_BATCHES, part or most))
        done, size = state.counted.draws.count, planning.size(run, self.n, tuning.DEFAULT_N)
        wanted = planning.next_size(run, size, done, _best(state).estimate())
        return int(min(wanted, max(tuning.GROWTH * done, tuning.LEAST_BATCH), most))

    def _learn(
        self, run: Run, state: DirectionalState, scan: Scan, batch: Findings
    ) -> DirectionalState:
        """Refit after a batch of the adaptation phase, and end that phase if it is time."""
        after, learnt = self._refitted(run, state, scan, batch), state.learnt.draws
        if not learnt.hits:
            wider = scans.widened(scan, run.subject.inputs.dim, len(state.levels))
            after = replace(after, scan=wider, cost=scans.full_cost(wider))
        assert after.scan is not None
        wanted = self._learning_rays(run)
        if after.scan.step == scan.step and learnt.hits >= tuning.ENOUGH_HITS:
            # Equal batches, each rounded down, can fall short of the rays wanted.
            rays: float = wanted - tuning.LEARNING_BATCHES + 1
            share = tuning.OVERRUN * self._learning_share()
        else:
            extra = min(tuning.EXTRA_SHARE * self._planned(run), tuning.LEARNING_RAYS[1])
            rays, share = max(tuning.EXTRA_RAYS * wanted, extra), tuning.MOST_LEARNING
        if learnt.count < rays and run.calls < share * (run.goal.max_calls or math.inf):
            return after
        chosen = self._strata(run, state.learnt)
        cost = max(after.cost, scans.full_cost(after.scan) if np.ptp(chosen.shares) else 0.0)
        return replace(after, strata=chosen, estimating=True, cost=cost)

    def _refitted(
        self, run: Run, state: DirectionalState, scan: Scan, batch: Findings
    ) -> DirectionalState:
        """The state with the scan, and the cost of a ray, fitted to the rays so far."""
        best, cost = _best(state), batch.calls / batch.draws.count
        if batch.draws.count < tuning.STEADY_COST:
            cost = max(cost, state.cost)
        if state.counted.draws.ess < state.learnt.draws.ess:
            best = state.learnt
        if not best.draws.hits:
            return replace(state, cost=cost)
        ahead, fixed = self._planned(run), self.resolution is not None
        after = scans.fitted(scan, run.subject.inputs.dim, best, batch, ahead, fixed)
        scanned = [(one.outer - one.inner) / one.step + 1 for one in (scan, after)]
        alike = after.points <= scan.points + 1 and scanned[1] <= scanned[0] + 0.5
        cost = max(cost, 0.0 if alike else scans.full_cost(after))
        if after.step < scan.step and state.counted.calls < run.remaining:
            state = _uncounted(state)
        return replace(state, scan=after, cost=cost)


def _best(state: DirectionalState) -> Findings:
    """The counted rays; but if they have yet to hit, the others show that the event is there."""
    return state.counted if state.counted.draws.hits else state.learnt.merge(state.counted)


def _uncounted(state: DirectionalState) -> DirectionalState:
    """Move the counted rays to the adaptation phase, since their grid has proved too coarse."""
    levels = tuple(entry | {"counted": False} for entry in state.levels)
    learnt = state.learnt.merge(state.counted)
    return replace(state, learnt=learnt, counted=Findings(), sample=None, levels=levels)


def named(run: Run, columns: Sequence[int]) -> tuple[Any, ...]:
    """Inputs by name if they have names, and else by index."""
    names, own = run.subject.names, run.subject.inputs.coordinate_columns
    return tuple(i if own[i] < 0 else names[own[i]] if names else own[i] for i in columns)


def _entry(state: DirectionalState, scan: Scan, batch: Findings) -> dict[str, Any]:
    return {
        "round": len(state.levels),
        "draws": batch.draws.count,
        "hits": batch.draws.hits,
        "value": batch.total / batch.draws.count,
        "radius": scan.outer,
        "counted": state.estimating,
    }
