"""One round of the last particle algorithm (an *ascent*), in steps called *stretches*.

A stretch replaces every particle below a score, its *ceiling*, until all have reached that score.
The ceiling then becomes the *floor* of the next stretch.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.population import Population, split
from dask_rare.engine.run import Run
from dask_rare.methods.last_particle import tuning, walks
from dask_rare.methods.last_particle.mixing import Mixing
from dask_rare.records import record
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import Bound, LogStudent
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling.mcmc import Kernel, pooled_spread
from dask_rare.sampling.subset import levels
from dask_rare.sampling.subset.levels import Level
from dask_rare.stats import allowances, curves


@record("stretch")
@dataclass(frozen=True)
class Stretch:
    """The next step: up to ``ceiling``, which ``share`` of the particles have reached already.

    ``lonely`` says that some sub-population has no such particle to copy, and ``plateau`` that
    nearly all particles tie just below the ceiling.
    """

    ceiling: float = -math.inf
    share: float = 1.0
    lonely: bool = False
    plateau: bool = False


@record("ascent")
@dataclass(frozen=True)
class Ascent:
    """A round's state: ``n`` particles above the last of ``levels``.

    The errors of ``curve`` assume perfect mixing. ``reason`` says why no further level can be
    reached, if none can.
    """

    n: int
    step: float
    moves: float = tuning.FIRST_MOVES
    particles: Population | None = None
    spread: Floats | None = None
    ahead: Stretch = field(default_factory=Stretch)
    levels: tuple[Level, ...] = ()
    mixing: Mixing = field(default_factory=Mixing)
    curve: TailCurve | None = None
    reason: str = ""

    @property
    def floor(self) -> float:
        return self.levels[-1].score if self.levels else -math.inf

    @property
    def base(self) -> LogStudent:
        """The probability of the floor, with the error for perfect mixing."""
        found = self.levels[-1].estimate if self.levels else curves.CERTAIN
        assert isinstance(found, LogStudent)
        return found

    def bound(self, misses: int = 0) -> Bound:
        """The upper bound when ``misses`` particles went no higher. Poor mixing discounts them."""
        factor = max(self.mixing.inflation, self.mixing.dispersion)
        outer = self.base.widened(self.base.rel_error * (factor - 1) ** 0.5)
        return Bound(outer, int(misses / factor))

    def corrected(self) -> TailCurve | None:
        """The curve, with errors that allow for the mixing observed."""
        return self.mixing.corrected(self.curve) if self.curve and len(self.curve.scores) else None

    def replacements(self) -> float:
        """How many particles the next stretch is expected to make."""
        share = max(self.ahead.share, tuning.LEAST_SHARE)
        return self.n * (1.0 if self.ahead.plateau else -math.log(share))


def begun(run: Run, ascent: Ascent, kernel: Kernel) -> Ascent:
    """The ascent with its first particles."""
    run.reserve(n := ascent.n)
    block = run.block_size(n, run.subject.inputs.dim)
    if not run.chunks:
        block = max(block, -(-n // max(n // tuning.LEAST_GROUP, 1)))
    particles, reports = run.map(walks.draw, split(n, block), kernel)
    sizes = np.concatenate([np.bincount(report.groups) for report in reports]).astype(float)
    ascent = replace(ascent, mixing=Mixing(sizes, 0 * sizes))
    return _with_particles(run, ascent, particles, reports)


def advanced(run: Run, ascent: Ascent, kernel: Kernel, moves: int) -> Ascent:
    """The ascent one stretch higher, at ``moves`` moves a particle."""
    particles = ascent.particles
    assert particles is not None
    run.reserve(ascent.replacements() * moves)
    step = ascent.step if ascent.spread is None else ascent.step * ascent.spread
    chain, ahead, donors, exit_rate = walks.Chain(kernel, step, moves), ascent.ahead, None, None
    if ahead.plateau:
        exit_rate, donors = _leave_plateau(run, ascent, chain)
        if exit_rate is None:
            curve = ascent.curve and replace(ascent.curve, remainder=ascent.bound(ascent.n))
            reason = levels.extinct(ahead.ceiling, run.subject, given=False)
            return replace(ascent, curve=curve, reason=reason)
    elif ahead.lonely:
        donors = _pooled_donors(run, run.collect(walks.donors_above, particles, ahead.ceiling))
    particles, reports = run.map(walks.walk, particles, chain, ahead.ceiling, donors, ahead.plateau)
    ascent = _adapted(_with_levels(run, ascent, reports, exit_rate), reports, chain)
    return _with_particles(run, ascent, particles, reports)


def _pooled_donors(run: Run, offers: list[Sample | None]) -> Floats | None:
    rng = run.rng()
    whole = pooled(offers, rng)
    return whole.draw(len(whole), rng) if whole else None


def _leave_plateau(
    run: Run, ascent: Ascent, chain: walks.Chain
) -> tuple[tuple[float, float] | None, Floats | None]:
    """The log-probability of leaving a plateau and its variance, and points above the plateau.

    It is estimated from every state of the chains: the few particles above would say far less.
    """
    assert ascent.particles is not None
    factor = max(tuning.PLATEAU_VISITS / (ascent.ahead.share + 1 / ascent.n), 1.0)
    affordable = max(run.remaining / (tuning.PLATEAU_BUDGETS * ascent.n), 1)
    moves = int(min(min(factor, tuning.PLATEAU_MOVES) * chain.moves, affordable))
    edge = math.nextafter(ascent.ahead.ceiling, -math.inf)
    reports = run.collect(
        walks.explore_plateau, ascent.particles, replace(chain, moves=moves), edge
    )
    visits = np.concatenate([visits for visits, _ in reports])
    if not visits.any():
        return None, None
    found = math.log(visits.mean() / moves), visits.var(ddof=1) / visits.mean() ** 2 / ascent.n
    return found, _pooled_donors(run, [offer for _, offer in reports])


def _with_levels(
    run: Run, ascent: Ascent, reports: list[walks.Report], exit_rate: tuple[float, float] | None
) -> Ascent:
    """Merge the groups' levels. One that ``k`` particles left keeps ``1 - k/n`` of the probability.

    That is the product of Kaplan and Meier, with Greenwood's variance. Without ties it is the
    Poisson count; with them it is the estimator of Walter (2015) for discontinuous scores.
    """
    n, base, ceiling, mixing = ascent.n, ascent.base, ascent.ahead.ceiling, ascent.mixing
    left = np.concatenate([report.levels for report in reports])
    values, which, counts = np.unique(left, return_inverse=True, return_counts=True)
    if exit_rate:
        falls, variances = np.array(exit_rate)[:, None]
    else:
        falls, variances = np.log1p(-counts / n), counts / (n * (n - counts))
        firsts = np.cumsum([0] + [report.groups[-1] + 1 for report in reports])
        movers = np.concatenate([r.level_groups + firsts[i] for i, r in enumerate(reports)])
        depths = np.bincount(movers, (n / (n - counts))[which], firsts[-1]) / mixing.sizes
        ideal = mixing.ideal + n * float(variances.sum())
        mixing = replace(mixing, depths=mixing.depths + depths, ideal=ideal)
    scores = curves.knots(left, ceiling)
    before = np.searchsorted(values, scores)
    logs = base.log_value + np.append(0.0, np.cumsum(falls))
    base_error = base.rel_error or allowances.unseen_misses(n)
    errors = np.sqrt(base_error**2 + np.append(0.0, np.cumsum(variances)))
    piece = TailCurve(run.subject.sign, scores, logs[before], errors[before], 0 * scores + 1e9)
    piece = piece.take(curves.spaced(piece.logs, tuning.KNOT_GAP) | (scores == ceiling))
    level = Level(ceiling, math.exp(falls.sum()), LogStudent(float(logs[-1]), float(errors[-1])))
    curve = curves.joined(ascent.curve if ascent.levels else None, piece, ascent.floor)
    return replace(ascent, levels=(*ascent.levels, level), mixing=mixing, curve=curve)


def _adapted(ascent: Ascent, reports: list[walks.Report], chain: walks.Chain) -> Ascent:
    """Adapt the step size to the acceptance rate, and the number of moves to the correlation.

    If the rank correlation decays geometrically and is ``r`` half way through ``m`` moves, then
    ``m log(HALF_MEMORY) / log(r)`` moves would meet the aim.
    """
    made = sum(len(report.levels) for report in reports)
    if not made:
        return ascent
    acceptance = sum(report.accepted for report in reports) / (made * chain.moves)
    ranks, half, whole = np.sum([report.memory for report in reports], axis=0).tolist()
    moves, mixing = ascent.moves, ascent.mixing
    if ranks and chain.moves > 1:
        correlation = min(max(half / ranks, tuning.MEASURABLE[0]), tuning.MEASURABLE[1])
        needed = chain.moves * math.log(tuning.HALF_MEMORY) / math.log(correlation)
        moves *= (needed / moves) ** (ranks / (ranks + tuning.PRIOR_RANKS))
    level = replace(ascent.levels[-1], step=ascent.step, acceptance=acceptance)
    return replace(
        ascent,
        step=max(chain.kernel.ideal_step(ascent.step, acceptance), 1e-300),
        moves=min(max(moves, tuning.MOVES[0]), tuning.MOVES[1]),
        levels=(*ascent.levels[:-1], level),
        mixing=replace(mixing, ranks=mixing.ranks + ranks, remembered=mixing.remembered + whole),
    )


def _with_particles(
    run: Run, ascent: Ascent, particles: Population, reports: list[walks.Report]
) -> Ascent:
    """The ascent with new particles: their part of the curve, and the stretch ahead of them."""
    n, target = ascent.n, run.subject.target
    ordered = np.sort(np.concatenate([report.scores for report in reports]))
    scores = curves.knots(ordered)
    fractions = curves.reaching(ordered, scores) / n
    tail = curves.piece(run.subject.sign, ascent.base, scores, fractions, n)
    tail = tail.take(curves.spaced(tail.logs, tuning.KNOT_GAP))
    curve = curves.joined(ascent.curve, tail, ascent.floor)
    ceiling, plateau = _ceiling(ordered)
    ceiling, plateau = min(ceiling, target), plateau and ceiling <= target
    lonely = any(not np.bincount(r.groups, r.scores >= ceiling).all() for r in reports)
    ahead = Stretch(ceiling, float(np.mean(ordered >= ceiling)), lonely, plateau)
    spread = pooled_spread([report.spread for report in reports], ascent.spread)
    curve = curves.thinned(curve, run.question, min(target, ascent.floor))
    return replace(ascent, particles=particles, spread=spread, ahead=ahead, curve=curve)


def _ceiling(ordered: Floats) -> tuple[float, bool]:
    """The next ceiling, and whether a plateau lies just below. A large tie gets its own level."""
    n = len(ordered)
    cut = float(ordered[max(int(n * (1 - tuning.KEEP)) - 1, 0)])
    below, above = np.count_nonzero(ordered < cut), np.count_nonzero(ordered > cut)
    if n - below - above <= max(n * tuning.LARGE_TIE, 1):
        return math.nextafter(cut, math.inf), False
    is_plateau = bool(above < n * tuning.LARGE_TIE)
    return (cut, False) if below else (math.nextafter(cut, math.inf), is_plateau)
