"""The `LastParticle` method: independent rounds, sized to the goal."""

import math
from dataclasses import dataclass, replace
from functools import partial

from dask_rare import checks
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.methods.last_particle import tuning
from dask_rare.methods.last_particle.ascent import Ascent, advanced, begun
from dask_rare.methods.last_particle.mixing import Poisson
from dask_rare.models.events import Event
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.estimates import Bound, Estimate
from dask_rare.results.sample import pooled
from dask_rare.sampling import mcmc, planning, quantiles
from dask_rare.sampling.calibration import calibrated
from dask_rare.sampling.replicates import Replicates
from dask_rare.sampling.subset import levels, simulation
from dask_rare.sampling.subset.simulation import SubsetState
from dask_rare.stats import curves


@record("last_particle")
@dataclass(frozen=True)
class LastParticleState:
    """The finished ``rounds``, the ``first`` of them, and the round under way (``ascent``).

    ``calls`` is the run's count when that round began. The ``pilot`` is a small run of subset
    simulation that estimates ``-log p``, from which the first round is sized.
    """

    rounds: Replicates
    pilot: SubsetState | None = None
    ascent: Ascent | None = None
    calls: int = 0
    first: Ascent | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class LastParticle(Method):
    """Splitting that replaces one particle at a time: the lowest, by a fresh one above it.

    The number of replacements is a Poisson count, which gives the probability an interval, and the
    levels between two ranks give a quantile one. The relative error is close to
    ``sqrt(-ln p / n)``, for about ``-n ln p`` times ``moves`` calls.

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

    Notes
    -----
    If ``M`` replacements bring all ``n`` particles into the event, the estimator is::

        p = (1 - 1 / n) ** M

    For a continuous score and perfect mixing, ``M`` is Poisson with mean ``-n ln p``. A level at
    which ``k`` particles tie contributes the factor ``1 - k / n``. The quantile for a probability
    ``q`` is the level at which this product falls to ``q``.

    References
    ----------
    Guyader, Hengartner and Matzner-Løber (2011), "Simulation and estimation of extreme quantiles
    and extreme probabilities".

    Walter (2015), "Moving particles: a parallel optimal multilevel splitting method with
    application in quantiles estimation and meta-model based algorithms".

    Examples
    --------
    >>> import dask_rare as dr
    >>> model = dr.Model(lambda x: x[:, 0], 1)
    >>> result = dr.tail_quantile(model, 1e-9, dr.LastParticle(200), seed=1, progress=False)
    >>> low, high = result.confidence_interval()
    >>> 5.7 < low < high < 6.3
    True
    """

    n: int | None = None
    moves: int | None = None
    kernel: mcmc.KernelFunction | None = None

    def __post_init__(self) -> None:
        self._normalise(n=checks.size("n", self.n, 2), moves=checks.size("moves", self.moves))
        if self.kernel is not None:
            checks.function("kernel", self.kernel)

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Event)

    def resolve(self, question: Question) -> Method:
        return calibrated(self, question, self.kernel)

    def start(self, run: Run) -> LastParticleState:
        run.require_memory(self.n or 1, run.subject.inputs.dim)
        has_pilot = self.n is None and run.question.kind == "probability"
        return LastParticleState(Replicates(), SubsetState() if has_pilot else None)

    def step(self, run: Run, state: LastParticleState) -> LastParticleState:
        kernel = mcmc.choose(run.subject.inputs, self.kernel)
        if state.pilot and state.pilot.outcome is None:
            return replace(state, pilot=self._pilot(run, state.pilot))
        if state.ascent is None:
            empty = Ascent(self._size(run, state), kernel.first_step)
            return replace(state, calls=run.calls, ascent=begun(run, empty, kernel))
        ascent = advanced(run, state.ascent, kernel, self._moves(run, state, state.ascent))
        is_short = run.question.kind == "probability" and ascent.floor < run.subject.target
        if is_short and ascent.levels and not ascent.reason:
            ascent = replace(ascent, reason=levels.hopeless(ascent.levels, run.subject))
        if ascent.reason or _has_arrived(run, ascent):
            return _finished(run, state, ascent, kernel)
        return replace(state, ascent=ascent)

    def summarise(self, run: Run, state: LastParticleState) -> Summary:
        first, rounds = state.first or state.ascent, state.rounds
        if first is None:
            return _pilot_summary(run, state)
        curve = rounds.curve if state.first else first.corrected()
        found = _estimate(run, state, first)
        if state.first:
            is_final = bool(self.n) or not found.seen()
            settled = is_final or planning.is_spent(run, rounds, tuning.LEAST_N, tuning.MOST_N)
        else:  # the rest of the round would only refine the far end of a quantile's interval
            settled = not self.n and found.seen() and first.replacements() * 2 > run.remaining
        warnings = state.warnings if state.first else first.mixing.warnings()
        details = {
            "particles": rounds.particles or first.n,
            "rounds": len(rounds),
            "sub_populations": len(first.mixing.sizes),
            "moves": self.moves or round(first.moves),
            "dispersion": first.mixing.dispersion,
            "memory": first.mixing.memory,
        }
        return Summary(
            found,
            settled,
            levels=(*levels.entries(first.levels, run.subject), *rounds.records),
            sample=rounds.sample,
            warnings=(first.reason,) if first.reason and not found.seen() else warnings,
            details=details,
            curve=curves.shown(curve, run.subject),
            obstacle=quantiles.obstacle(run, found),
        )

    def _pilot(self, run: Run, pilot: SubsetState) -> SubsetState:
        """The pilot run, one level on."""
        n = (run.goal.max_calls or tuning.USUAL_CALLS) / tuning.CALLS_PER_PILOT_PARTICLE
        n = min(max(n, tuning.PILOT_N[0]), tuning.PILOT_N[1])
        pilot = simulation.pilot(run, pilot, n, tuning.PILOT_KEEP, self.kernel, traced=True)
        reason = pilot.reason if pilot.n >= tuning.TRUSTED_PILOT else ""
        return replace(pilot, sample=None, reason=reason)

    def _size(self, run: Run, state: LastParticleState) -> int:
        """The particles of the next round: ``-log p / rel_error**2``, if the budget allows."""
        goal, depth, least, most = run.goal, _depth(run, state), tuning.LEAST_N, tuning.MOST_N
        if state.first:
            least, most = min(self.n or least, least), max(self.n or 0, most)
            return planning.next_round(run, state.rounds, self.summarise(run, state), least, most)
        if self.n:
            return self.n
        wanted: float = most if goal.max_calls else tuning.DEFAULT_N
        if goal.rel_error or goal.max_time:
            plain = run.question.kind == "probability" and not goal.max_time
            wanted = tuning.MARGIN * depth / (goal.rel_error or 1.0) ** 2 if plain else 0.0
        affordable = run.remaining / (depth + tuning.SPARE_DEPTH)
        full = affordable / (self.moves or tuning.FIRST_MOVES)
        fitted = max(full, min(affordable / (self.moves or tuning.FEWEST_MOVES), least))
        return int(max(min(max(wanted, least), fitted, most), 2))

    def _moves(self, run: Run, state: LastParticleState, ascent: Ascent) -> int:
        """The moves wanted, or as many as let a round that was sized here arrive within budget."""
        wanted = self.moves or round(ascent.moves)
        if self.n and (self.moves or not state.first):
            return wanted
        left = max(_depth(run, state) + ascent.base.log_value, 0.0) + tuning.SPARE_DEPTH
        return int(max(min(wanted, run.remaining / (ascent.n * left)), 1))


def _pilot_summary(run: Run, state: LastParticleState) -> Summary:
    if run.question.kind == "quantile":
        return Summary(quantiles.of(run, None), settled=False)
    pilot = state.pilot or SubsetState()
    if not pilot.reason:
        return Summary(Bound(pilot.levels[-1].estimate if pilot.levels else None), settled=False)
    entries = levels.entries(pilot.levels, run.subject)
    curve = curves.shown(pilot.curve, run.subject)
    return Summary(pilot.estimate(), True, entries, warnings=(pilot.reason,), curve=curve)


def _depth(run: Run, state: LastParticleState) -> float:
    """The ``-log p`` that a round is expected to reach."""
    if state.first:
        return -state.first.base.log_value
    if run.question.probability:
        return 1 - math.log(run.question.probability)
    if not state.pilot:
        return 0.0
    depth = -state.pilot.log_reached
    return depth if state.pilot.estimate().seen() else depth + tuning.UNSEEN_DEPTH


def _has_arrived(run: Run, ascent: Ascent) -> bool:
    """Whether the round has reached the event, or passed the far end of a quantile's interval."""
    if run.question.probability is None or ascent.floor >= run.subject.target:
        return ascent.floor >= run.subject.target
    deepest = tuning.OVERSHOOT * math.log(run.question.probability) - tuning.OVERSHOOT_DEPTH
    if ascent.base.log_value < deepest:
        return True
    ends = partial(quantiles.of(run, ascent.corrected()).ends, student=False)
    return ends(tuning.USUAL_LEVEL)[1] <= ascent.floor and ends(quantiles.SURE)[1] < math.inf


def _finished(
    run: Run, state: LastParticleState, ascent: Ascent, kernel: mcmc.Kernel
) -> LastParticleState:
    assert ascent.particles is not None
    curve, least = ascent.corrected(), run.subject.target
    if run.question.kind == "quantile" and (found := quantiles.of(run, curve)).seen():
        least = found.signed()
    parts = run.collect(quantiles.beyond, ascent.particles, least, kernel.physical)
    calls, sample = tuning.MARGIN * (run.calls - state.calls), pooled(parts, run.rng())
    rounds = state.rounds.add(run, ascent.n, calls, None, sample, curve)
    first = state.first or replace(ascent, particles=None, curve=None)
    warnings = state.warnings or ascent.mixing.warnings()
    return LastParticleState(rounds, first=first, warnings=warnings)


def _estimate(run: Run, state: LastParticleState, first: Ascent) -> Estimate:
    curve, target, share = state.rounds.curve, run.subject.target, 1 - 1 / first.mixing.widening
    if run.question.kind == "quantile":
        found = quantiles.of(run, curve if state.first else first.corrected())
        return replace(found, allowance_share=share)
    if curve is None or first.floor < target:
        return (curve and curve.remainder) or first.bound()
    log_value, error, df = map(float, curve.at(target))
    return Poisson(log_value, error, df, share, particles=state.rounds.particles)
