"""The rounds of the surrogate method: a first design, batches that teach, and one that corrects."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.models.events import Comparison, Event
from dask_rare.models.inputs.base import unheard
from dask_rare.models.subject import Question
from dask_rare.results.sample import Sample, capacity
from dask_rare.sampling import quantiles
from dask_rare.sampling.design_points.state import ModeSearch
from dask_rare.sampling.known import read_known
from dask_rare.sampling.surrogate import audit, choosing, correcting, locating, pool, terms, tuning
from dask_rare.sampling.surrogate.emulator import Emulator
from dask_rare.sampling.surrogate.locating import Region
from dask_rare.sampling.surrogate.state import Calls, SurrogateState, outputs_at
from dask_rare.stats.geometry import limit_for, reliability_index
from dask_rare.stats.weighted_mean import merged


@dataclass(frozen=True)
class SurrogateSampler(Method):
    """``known`` is a source of earlier calls, as `read_known` takes."""

    known: Any = None

    @classmethod
    def fits(cls, question: Question) -> bool:
        kind = {"quantile": Comparison, "probability": Event}.get(question.kind, ())
        return isinstance(question.subject, kind) and question.subject.inputs.standard

    def start(self, run: Run) -> SurrogateState:
        event, none = run.subject, Calls.none(run.subject)
        levels = np.array([part.target for part in event.comparisons()])
        state = SurrogateState(none, none, levels, ModeSearch.begin(event.inputs.dim))
        if self.known is None:
            return state
        known = read_known(self.known, event)
        calls = Calls.of(event, choosing.drawn_in(event.inputs, known.points), known.outputs)
        taught = calls[choosing.most_telling(calls.parts, levels)]
        return replace(
            state, taught=taught, warnings=known.notes, details={"known_calls": len(calls)}
        )

    def step(self, run: Run, state: SurrogateState) -> SurrogateState:
        if not state.stage or state.is_corrected:
            state = _next_stage(run, state)
        left = int(min(state.stage - run.calls, run.remaining))
        run.reserve(max(left, 1))
        if not state.rounds:
            return _designed(run, state, left)
        state, emulator, region = _fitted(run, state)
        drawn = pool.Pool.draw(run, tuning.POOL, emulator, region.mixture, _reach(state, region))
        before, state = state, audit.judged(state, emulator, drawn.doubt())
        if state.misfit and not before.misfit:
            return state  # another method may take over
        calls = left - (1 - tuning.LEARNING_SHARE) * state.stage
        if searched := audit.followed_up(run, state, emulator, calls):
            return searched
        size = min(state.batch, _learning_end(run, state) - run.calls)
        is_learnt = (
            max(before.doubt, state.doubt) < tuning.SURE and len(state.rounds) > tuning.LEAST_ROUNDS
        )
        if size >= state.batch / 2 > 0 and not (is_learnt and not _audit_size(run, state)):
            return _learnt(run, state, emulator, region, drawn, int(size))
        return _corrected(run, state, emulator, region, max(left, 1))

    def summarise(self, run: Run, state: SurrogateState) -> Summary:
        found = quantiles.of(run, state.curve) if run.question.probability else state.found
        is_last = run.goal.rel_error or not run.goal.max_calls or run.remaining < _least_stage(run)
        settled = state.is_corrected and bool(is_last) and found.seen()
        parts = state.rounds, state.sample, state.warnings, state.details, state.curve
        obstacle = quantiles.obstacle(run, found)
        return Summary(
            found, settled, *parts, obstacle=obstacle, log_guess=state.log_guess, terms=state.terms
        )


def _least_stage(run: Run) -> float:
    """Fewer calls than this would give a worse estimate than the one that stands."""
    return max(tuning.LEAST_CALLS, (1 - tuning.LEARNING_SHARE) * min(run.calls, tuning.ONE_STAGE))


def _next_stage(run: Run, state: SurrogateState) -> SurrogateState:
    """Stages grow, so that a long run has estimates on the way. A small budget is a single one."""
    run.reserve(_least_stage(run))
    budget, dim = run.calls + run.remaining, run.subject.inputs.dim
    planned = max(tuning.STAGE_GROWTH * run.calls, tuning.FIRST_STAGE, tuning.STAGE_PER_INPUT * dim)
    if not run.goal.rel_error and budget < math.inf:
        planned = budget if budget <= tuning.ONE_STAGE or state.rounds else tuning.ONE_STAGE / 2
    if budget < planned + max(_least_stage(run), planned / 2):
        planned = budget
    state = replace(state, stage=int(planned), is_corrected=False)
    return replace(state, batch=_batch_size(run, state))


def _learning_end(run: Run, state: SurrogateState) -> float:
    """The calls at which this stage stops learning."""
    stage = min(state.stage, run.calls + run.remaining)
    room = tuning.MOST_LEARNT - len(state.taught) + _audit_size(run, state)
    return min(tuning.LEARNING_SHARE * stage, run.calls + room)


def _batch_size(run: Run, state: SurrogateState) -> int:
    calls = _learning_end(run, state) - run.calls - _audit_size(run, state)
    return max(math.ceil(calls / tuning.ROUNDS), tuning.LEAST_ROUND)


def _audit_size(run: Run, state: SurrogateState) -> int:
    """The wide draws that this stage still owes."""
    wanted = min(tuning.AUDIT_SHARE * state.stage, tuning.MOST_AUDIT)
    owed = wanted - sum(count for _, count in state.search.draws)
    return int(owed) if owed > wanted / 3 else 0


def _designed(run: Run, state: SurrogateState, left: int) -> SurrogateState:
    dim = run.subject.inputs.dim
    usual = min(tuning.DESIGN_SHARE * state.stage, tuning.MOST_DESIGN)
    size = max(
        usual, min(tuning.DESIGN_PER_INPUT * (dim + 5), tuning.MOST_DESIGN_SHARE * state.stage)
    )
    # Known calls seldom reach far out, so they stand in for only part of it.
    size = min(max(size - len(state.taught) / 2, size / 4, 4), left)
    points = choosing.first_design(int(size), dim, run.rng())
    state = state.after(len(points), taught=state.taught + Calls.made(run, points))
    return replace(state, batch=_batch_size(run, state))


def _fitted(run: Run, state: SurrogateState) -> tuple[SurrogateState, Emulator, Region]:
    taught = state.taught
    steps = 0 if state.doubt < tuning.SURE else tuning.STEPS
    emulator = Emulator(
        run.subject,
        taught.points,
        taught.parts,
        state.levels,
        state.parameters,
        steps,
        state.doubt > tuning.RESTART_DOUBT,
    )
    if run.question.probability:
        state = replace(state, levels=locating.quantile(run, emulator))
    region = locating.locate(run, emulator, taught.points[emulator.mean(taught.points) >= 0])
    parameters = tuple(margin.parameters for margin in emulator.margins)
    return replace(state, parameters=parameters, log_guess=region.log_mass), emulator, region


def _reach(state: SurrogateState, region: Region) -> float:
    """The bound on the coordinates of a call that teaches."""
    furthest = float(np.abs(state.taught.points).max())
    return min(
        limit_for(region.log_mass, state.taught.points.shape[1]), furthest + tuning.REACH_GROWTH
    )


def _learnt(
    run: Run, state: SurrogateState, emulator: Emulator, region: Region, drawn: pool.Pool, size: int
) -> SurrogateState:
    dim, beta = run.subject.inputs.dim, reliability_index(region.log_mass)
    limit = _reach(state, region)
    count = int(tuning.EXPLORING_SHARE * size)
    far = choosing.exploring(
        run.rng(), emulator, dim, min(beta, limit - tuning.REACH_GROWTH), count
    )
    near = choosing.near_the_limit_state(run, emulator, drawn, size - len(far))
    search, wide = state.search, near[:0]
    if owed := min(_audit_size(run, state), int(min(run.remaining - size, state.stage)) // 2):
        search, wide = audit.draws(run, state, emulator, owed)
    calls = Calls.made(run, np.vstack([near, far, wide]))
    new, held = calls[:size], state.held + calls[size:]
    if dim <= tuning.FEW_INPUTS and len(held):  # here it can learn any mode, so it is shown them
        rows = audit.surprises(run, replace(state, held=held), emulator)[: tuning.LEAST_ROUND]
        new, held = new + held[rows], held[np.delete(np.arange(len(held)), rows)]
    return state.after(len(calls), taught=state.taught + new, held=held, search=search)


def _corrected(
    run: Run, state: SurrogateState, emulator: Emulator, region: Region, size: int
) -> SurrogateState:
    event, mixture = run.subject, region.mixture
    limit = limit_for(region.log_mass, event.inputs.dim)
    pooled = max(tuning.LEAST_POOL, tuning.POOL_PER_CALL * size)
    drawn = pool.Pool.draw(run, pooled, emulator, mixture, limit)
    called = correcting.subsample(drawn, size, region.log_mass, run.rng())
    knots = correcting.knots(drawn, run.question.probability)
    if not run.question.probability:
        knots = terms.knots(event, drawn, region.log_mass)
    wanted = tuning.RIVAL_WORK / (run.goal.rel_error or 1.0) ** 2
    most = min(max(tuning.MEAN_DRAWS, wanted), tuning.MOST_MEAN_DRAWS)
    many = pool.blocks(int(min(tuning.MEAN_DRAWS_PER_CALL * size, most)))
    blocks = run.collect(correcting.predicted, many, emulator, mixture, limit, knots)
    own = list(map(merged, zip(*blocks, strict=True)))
    outputs = outputs_at(run, points := drawn.points(run, called.rows))
    calls, means = Calls.of(event, points, outputs), drawn.means[called.rows]
    target: float = event.target
    changes: dict[str, Any] = {}
    if run.question.probability:
        scores = emulator.margins[0].scores_at(knots)
        curve = correcting.curve(
            event.sign, scores, own, called, calls.scores, means[:, None] >= knots
        )
        target = quantiles.of(run, curve).signed() if curve else float(state.levels[0])
        changes = {"curve": curve or state.curve}
        index = min(int(np.searchsorted(scores, target)), len(own) - 1)
        own, means = own[index:], means - knots[index]
    hits, foreseen = calls.scores >= target, means >= 0
    found = correcting.corrected(own[0], called, hits, foreseen)
    details = {
        "surrogate_value": own[0].probability().point(),
        "correcting_calls": len(hits),
        "disagreements": int((hits != foreseen).sum()),
        "search_power": state.search.power(found.log_point()) if found.seen() else 0.0,
    }
    if found.relative_error() > math.sqrt(tuning.RIVAL_WORK / size) and not state.search.modes:
        changes["misfit"] = "its corrections were as noisy as plain importance sampling"
    sample = None
    if hits.any():
        sample = Sample(
            event.inputs.to_physical(calls.points[hits], unheard), np.log(called.sizes[hits])
        )
        sample = sample.thinned(capacity(event.width), run.rng())
    if not run.question.probability:
        signed = terms.signed_sample(run, emulator, mixture, limit, called, points, outputs, found)
        around = terms.curve(event, emulator, knots, own, called, calls.scores, means)
        changes |= {"terms": signed, "curve": around}
    room = max(tuning.MOST_POINTS - len(state.taught), 0)
    taught = state.taught + calls[np.argsort(hits == foreseen, kind="stable")[:room]]
    state = state.after(len(calls), taught=taught, found=found, sample=sample, **changes)
    earlier = (entry | {"counted": False} for entry in state.rounds[:-1])
    rounds = (*earlier, state.rounds[-1] | found.figures() | {"counted": True})
    return replace(state, is_corrected=True, rounds=rounds, details=state.details | details)
