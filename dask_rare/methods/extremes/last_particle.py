"""The `LastParticle` method: ascents in independent rounds, sized to the goal."""

import math
from dataclasses import dataclass, replace

from dask_rare import checks
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.estimates import Bound, Estimate
from dask_rare.methods import curves, quantiles
from dask_rare.methods.calibration import calibrated
from dask_rare.methods.extremes import ascent as ascents
from dask_rare.methods.extremes.ascent import Ascent
from dask_rare.methods.extremes.poisson import Poisson
from dask_rare.methods.extremes.tally import Tally
from dask_rare.methods.splitting import levels, moves
from dask_rare.methods.splitting.climb import Climb, Ladder
from dask_rare.methods.splitting.moves import Kernel
from dask_rare.models.events import Event
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.sample import pooled

_DEFAULT_N, _LEAST_N, _MOST_N = 1000, 200, 2**18
#: A budget too small for `_LEAST_N` particles is better spent on as few moves each as this.
_FEWEST_MOVES = 6
#: A budget is planned as if the probability's logarithm were this much lower.
_SPARE_DEPTH = 2.0
#: A scout with this many particles is believed when it cannot reach the event.
_TRUSTED_SCOUT = 400


@record("last_particle")
@dataclass(frozen=True)
class Progress:
    """The ``ascent`` under way since ``calls``, the ``first`` finished one, and all of them.

    The ``scout`` is a small splitting run that tells how deep the event lies.
    """

    tally: Tally
    scout: Climb | None = None
    ascent: Ascent | None = None
    calls: int = 0
    first: Ascent | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class LastParticle(Method):
    """Splitting that replaces one particle at a time: the lowest, by a fresh one above it.

    The number of replacements is a Poisson count, which gives the probability an interval, and the
    levels between two ranks give a quantile one. See Guyader, Hengartner and Matzner-Løber (2011),
    "Simulation and estimation of extreme quantiles and extreme probabilities". The relative error
    is close to ``sqrt(-ln p / n)``, for about ``-n ln p`` times ``moves`` calls.

    The particles form independent sub-populations. If those disagree more than Poisson counts do,
    or new particles resemble their originals, the interval is widened and the result warns.

    Parameters
    ----------
    n : int, optional
        Particles. By default what ``rel_error`` needs or ``max_calls`` allows, or else 1,000.
    moves : int, optional
        Markov moves that make each new particle. By default, from 8 to 60: enough to forget the
        particle that it was copied from.
    kernel : callable, optional
        As for `Splitting`.

    Examples
    --------
    >>> import dask_rare as dr
    >>> model = dr.Model(lambda x: x[:, 0], 1)
    >>> result = dr.tail_quantile(model, 1e-9, dr.LastParticle(200), seed=1)
    >>> low, high = result.confidence_interval()
    >>> 5.7 < low < high < 6.3
    True
    """

    n: int | None = None
    moves: int | None = None
    kernel: Kernel | None = None

    def __post_init__(self) -> None:
        self._normalise(n=checks.size("n", self.n, 2))
        self._normalise(moves=checks.size("moves", self.moves))
        if self.kernel is not None:
            checks.function("kernel", self.kernel)

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Event)

    def resolve(self, question: Question) -> Method:
        return calibrated(self, question, self.kernel)

    def start(self, run: Run) -> Progress:
        run.require_memory(self.n or 1, run.subject.inputs.dim)
        scouts = self.n is None and run.question.kind == "probability"
        return Progress(Tally(), Climb() if scouts else None)

    def step(self, run: Run, state: Progress) -> Progress:
        move = moves.choose(run.subject.inputs, self.kernel)
        if state.scout and state.scout.outcome is None:
            return _scouted(run, state, move)
        if state.ascent is None:
            begun = Ascent(self._size(run, state), move.first_step)
            return replace(state, calls=run.calls, ascent=ascents.begun(run, begun, move))
        ascent = ascents.advanced(run, state.ascent, move, self._moves(run, state, state.ascent))
        if run.question.kind == "probability" and ascent.floor < run.subject.target:
            stall = ascent.levels and levels.hopeless(ascent.levels, run.subject)
            ascent = replace(ascent, reason=ascent.reason or stall or "")
        if ascent.reason or _has_arrived(run, ascent):
            return _finished(run, state, ascent, move)
        return replace(state, ascent=ascent)

    def summarise(self, run: Run, state: Progress) -> Summary:
        first, tally = state.first or state.ascent, state.tally
        if first is None:
            return _scout_summary(run, state)
        curve = tally.curve if state.first else first.corrected()
        found = _estimate(run, state, first)
        if state.first:
            settled = bool(self.n) or not found.seen() or tally.has_spent(run, _LEAST_N)
        else:  # what is left of the ascent would only firm up a quantile's far end
            settled = not self.n and found.seen() and first.replacements() * 2 > run.remaining
        warnings = state.warnings if state.first else first.mixing.warnings()
        entries = (level.entry(index, run.subject) for index, level in enumerate(first.levels))
        details = {
            "particles": sum(tally.sizes) or first.n,
            "rounds": len(tally.sizes),
            "sub_populations": len(first.mixing.sizes),
            "moves": self.moves or round(first.moves),
            "dispersion": first.mixing.dispersion,
            "memory": first.mixing.memory,
        }
        summary = Summary(
            found,
            settled,
            levels=(*entries, *tally.records()),
            sample=tally.sample,
            warnings=(first.reason,) if first.reason and not found.seen() else warnings,
            details=details,
            curve=curves.shown(curve, run.subject),
        )
        return quantiles.concluded(run, summary)

    def _size(self, run: Run, state: Progress) -> int:
        goal, depth = run.goal, _depth(run, state)
        if state.first:
            least, most = min(self.n or _LEAST_N, _LEAST_N), max(self.n or 0, _MOST_N)
            return state.tally.next_size(run, _estimate(run, state, state.first), least, most)
        if self.n:
            return self.n
        wanted: float = _MOST_N if goal.max_calls else _DEFAULT_N
        if goal.rel_error or goal.max_time:
            plain = run.question.kind == "probability" and not goal.max_time
            wanted = 1.15 * depth / (goal.rel_error or 1.0) ** 2 if plain else 0.0
        affordable = run.remaining / (depth + _SPARE_DEPTH)
        full = affordable / (self.moves or ascents.FIRST_MOVES)
        fitted = max(full, min(affordable / (self.moves or _FEWEST_MOVES), _LEAST_N))
        return int(max(min(max(wanted, _LEAST_N), fitted, _MOST_N), 2))

    def _moves(self, run: Run, state: Progress, ascent: Ascent) -> int:
        """The moves wanted, or as many as let a round that was sized here arrive within budget."""
        wanted = self.moves or round(ascent.moves)
        if self.n and (self.moves or not state.first):
            return wanted
        left = max(_depth(run, state) + ascent.base.log_value, 0.0) + _SPARE_DEPTH
        return int(max(min(wanted, run.remaining / (ascent.n * left)), 1))


def _scouted(run: Run, state: Progress, move: moves.Move) -> Progress:
    """One level of the scout. ``calls`` holds its size, since the budget may change meanwhile."""
    assert state.scout is not None
    n = state.calls or int(min(max((run.goal.max_calls or 3e5) / 300, 40), 20_000))
    scout = Ladder(n, 0.15, move, traced=True).advance(run, state.scout)
    if scout.reason and n < _TRUSTED_SCOUT:
        scout = replace(scout, reason="")
    return replace(state, scout=replace(scout, sample=None), calls=n)


def _scout_summary(run: Run, state: Progress) -> Summary:
    if run.question.kind == "quantile":
        return Summary(quantiles.of(run, None), settled=False)
    scout = state.scout or Climb()
    if not scout.reason:
        return Summary(Bound(scout.levels[-1].estimate if scout.levels else None), settled=False)
    entries = tuple(level.entry(index, run.subject) for index, level in enumerate(scout.levels))
    curve = curves.shown(scout.curve, run.subject)
    return Summary(scout.estimate(), True, entries, warnings=(scout.reason,), curve=curve)


def _depth(run: Run, state: Progress) -> float:
    """The fall in log-probability that a round is expected to climb."""
    if state.first:
        return -state.first.base.log_value
    if run.question.probability:
        return 1 - math.log(run.question.probability)
    if not state.scout:
        return 0.0
    depth = -state.scout.levels[-1].estimate.log_point() if state.scout.levels else 0.0
    return depth if state.scout.estimate().seen() else depth + 5


def _has_arrived(run: Run, ascent: Ascent) -> bool:
    if run.question.probability is None or ascent.floor >= run.subject.target:
        return ascent.floor >= run.subject.target
    if ascent.base.log_value < 2 * math.log(run.question.probability) - 20:
        return True
    found = quantiles.of(run, ascent.corrected())
    far, furthest = (found.ends(level, student=False)[1] for level in (0.95, quantiles.SURE))
    return far <= ascent.floor and furthest < math.inf


def _finished(run: Run, state: Progress, ascent: Ascent, move: moves.Move) -> Progress:
    assert ascent.particles is not None
    curve, least = ascent.corrected(), run.subject.target
    if run.question.kind == "quantile" and (found := quantiles.of(run, curve)).seen():
        least = found.signed()
    sample = pooled(
        run.collect(quantiles.beyond, ascent.particles, least, move.physical), run.rng()
    )
    tally = state.tally.add(run, curve, sample, ascent.n, 1.15 * (run.calls - state.calls))
    first = state.first or replace(ascent, particles=None, curve=None)
    return Progress(tally, first=first, warnings=state.warnings or ascent.mixing.warnings())


def _estimate(run: Run, state: Progress, first: Ascent) -> Estimate:
    curve, target = state.tally.curve, run.subject.target
    if run.question.kind == "quantile":
        return quantiles.of(run, curve if state.first else first.corrected())
    if curve is None or first.floor < target:
        return (curve and curve.remainder) or first.bound()
    log_value, error, freedom = map(float, curve.at(target))
    return Poisson(log_value, error, freedom, sum(state.tally.sizes))
