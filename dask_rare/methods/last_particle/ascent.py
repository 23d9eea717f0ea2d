"""One round of the last particle, a stretch at a time."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.population import Population, split
from dask_rare.engine.run import Run
from dask_rare.methods.last_particle import walks
from dask_rare.methods.last_particle.mixing import Mixing
from dask_rare.records import record
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import Bound, LogStudent
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling.mcmc import Kernel, pooled_spread
from dask_rare.sampling.subset import levels
from dask_rare.sampling.subset.levels import Level
from dask_rare.stats import allowances, curves

FIRST_MOVES = 15.0
_MOVES = 8.0, 60.0
#: The rank correlation aimed at half way through a particle's moves.
_HALF_MEMORY = 0.16
#: The share of particles that are above a stretch's ceiling already.
_KEEP = 0.4
#: Groups are few and large, since a small one loses failure modes.
_LEAST_GROUP, _MOST_GROUPS = 50, 16
_GAP = 0.03


@record("stretch")
@dataclass(frozen=True)
class Stretch:
    """The next piece of work: to ``ceiling``, which ``share`` of the particles have reached.

    ``lonely``: some group has none that has. ``plateau``: nearly all tie just below it.
    """

    ceiling: float = -math.inf
    share: float = 1.0
    lonely: bool = False
    plateau: bool = False


@record("ascent")
@dataclass(frozen=True)
class Ascent:
    """``n`` particles above the last of ``levels``, and the ``curve`` for perfect mixing.

    ``reason`` says why it can go no higher, if so.
    """

    n: int
    step: float
    moves: float = FIRST_MOVES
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
        """The bound from ``misses`` particles above the floor, which are worth less if alike."""
        factor = max(self.mixing.inflation, self.mixing.dispersion)
        return Bound(
            self.base.widened(self.base.rel_error * (factor - 1) ** 0.5), int(misses / factor)
        )

    def corrected(self) -> TailCurve | None:
        usable = self.curve is not None and len(self.curve.scores)
        return self.mixing.corrected(self.curve) if self.curve and usable else None

    def replacements(self) -> float:
        """How many particles the next stretch is expected to make."""
        return self.n * (1.0 if self.ahead.plateau else -math.log(max(self.ahead.share, 0.1)))


def begun(run: Run, ascent: Ascent, kernel: Kernel) -> Ascent:
    """The ascent with its first particles."""
    run.reserve(n := ascent.n)
    block = run.block_size(n, run.subject.inputs.dim)
    if not run.chunks:
        block = max(block, -(-n // max(n // _LEAST_GROUP, 1)))
    particles, reports = run.map(walks.draw, split(n, block), kernel, _groups(n))
    sizes = np.concatenate([np.bincount(report.groups) for report in reports]).astype(float)
    return _settled(run, replace(ascent, mixing=Mixing(sizes, 0 * sizes)), particles, reports)


def advanced(run: Run, ascent: Ascent, kernel: Kernel, moves: int) -> Ascent:
    """The ascent one stretch higher, at ``moves`` moves a particle."""
    assert ascent.particles is not None
    run.reserve(ascent.replacements() * moves)
    step = ascent.step if ascent.spread is None else ascent.step * ascent.spread
    chain, ahead, donors, surveyed = walks.Chain(kernel, step, moves), ascent.ahead, None, None
    if ahead.plateau:
        surveyed, donors = _survey(run, ascent, chain)
        if surveyed is None:
            return _stranded(run, ascent)
    elif ahead.lonely:
        donors = _drawn(run, run.collect(walks.offer, ascent.particles, ahead.ceiling))
    arguments = chain, _groups(ascent.n), ahead.ceiling, donors, ahead.plateau
    particles, reports = run.map(walks.walk, ascent.particles, *arguments)
    ascent = _tuned(_counted(run, ascent, reports, surveyed), reports, chain)
    return _settled(run, ascent, particles, reports)


def _groups(n: int) -> int:
    return min(max(n // _LEAST_GROUP, 1), _MOST_GROUPS)


def _drawn(run: Run, offers: list[Sample | None]) -> Floats | None:
    rng = run.rng()
    whole = pooled(offers, rng)
    return whole.draw(len(whole), rng) if whole else None


def _survey(
    run: Run, ascent: Ascent, chain: walks.Chain
) -> tuple[tuple[float, float] | None, Floats | None]:
    """The log-probability of leaving a plateau and its variance, and points above the plateau.

    Counting the few particles that are above it would waste all the moves between.
    """
    assert ascent.particles is not None
    wanted = min(max(0.15 / (ascent.ahead.share + 1 / ascent.n), 1.0), 6.0) * chain.moves
    affordable = max(run.remaining / (3 * ascent.n), 1)
    chain = replace(chain, moves=int(min(wanted, affordable)))
    plateau = math.nextafter(ascent.ahead.ceiling, -math.inf)
    reports = run.collect(walks.survey, ascent.particles, chain, plateau)
    visits = np.concatenate([visits for visits, _ in reports])
    if not visits.any():
        return None, None
    found = (
        math.log(visits.mean() / chain.moves),
        visits.var(ddof=1) / visits.mean() ** 2 / ascent.n,
    )
    return found, _drawn(run, [offer for _, offer in reports])


def _stranded(run: Run, ascent: Ascent) -> Ascent:
    curve = ascent.curve and replace(ascent.curve, remainder=ascent.bound(ascent.n))
    reason = levels.extinct(ascent.ahead.ceiling, run.subject, given=False)
    return replace(ascent, curve=curve, reason=reason)


def _counted(
    run: Run, ascent: Ascent, reports: list[walks.Report], surveyed: tuple[float, float] | None
) -> Ascent:
    """Merge the groups' levels. One that ``k`` particles left keeps ``1 - k/n`` of the probability.

    That is the product of Kaplan and Meier, with Greenwood's variance. Without ties it is the
    Poisson count; with them it is the estimator of Walter (2015) for discontinuous scores.
    """
    n, base, ceiling, mixing = ascent.n, ascent.base, ascent.ahead.ceiling, ascent.mixing
    left = np.concatenate([report.levels for report in reports])
    values, which, counts = np.unique(left, return_inverse=True, return_counts=True)
    if surveyed:
        falls, variances = np.array(surveyed)[:, None]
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
    errors = np.sqrt(
        (base.rel_error or allowances.unseen_misses(n)) ** 2 + np.append(0.0, np.cumsum(variances))
    )
    piece = TailCurve(run.subject.sign, scores, logs[before], errors[before], 0 * scores + 1e9)
    piece = piece.take(curves.spaced(piece.logs, _GAP) | (scores == ceiling))
    level = Level(ceiling, math.exp(falls.sum()), LogStudent(float(logs[-1]), float(errors[-1])))
    curve = curves.joined(ascent.curve if ascent.levels else None, piece, ascent.floor)
    return replace(ascent, levels=(*ascent.levels, level), mixing=mixing, curve=curve)


def _tuned(ascent: Ascent, reports: list[walks.Report], chain: walks.Chain) -> Ascent:
    """Adapt the step to the acceptance, and the number of moves to what particles remember."""
    made = sum(len(report.levels) for report in reports)
    if not made:
        return ascent
    acceptance = sum(report.accepted for report in reports) / (made * chain.moves)
    ranks, half, whole = np.sum([report.memory for report in reports], axis=0).tolist()
    moves, mixing = ascent.moves, ascent.mixing
    if ranks and chain.moves > 1:
        needed = chain.moves * math.log(_HALF_MEMORY) / math.log(min(max(half / ranks, 0.07), 0.35))
        moves *= (needed / moves) ** (ranks / (ranks + 25))
    level = replace(ascent.levels[-1], step=ascent.step, acceptance=acceptance)
    return replace(
        ascent,
        step=max(chain.kernel.ideal_step(ascent.step, acceptance), 1e-300),
        moves=min(max(moves, _MOVES[0]), _MOVES[1]),
        levels=(*ascent.levels[:-1], level),
        mixing=replace(mixing, ranks=mixing.ranks + ranks, remembered=mixing.remembered + whole),
    )


def _settled(
    run: Run, ascent: Ascent, particles: Population, reports: list[walks.Report]
) -> Ascent:
    """The ascent with new particles: their part of the curve, and the stretch ahead of them."""
    n, target = ascent.n, run.subject.target
    ordered = np.sort(np.concatenate([report.scores for report in reports]))
    scores = curves.knots(ordered)
    tail = curves.piece(
        run.subject.sign, ascent.base, scores, curves.reaching(ordered, scores) / n, n
    )
    curve = curves.joined(ascent.curve, tail.take(curves.spaced(tail.logs, _GAP)), ascent.floor)
    ceiling, plateau = _ceiling(ordered)
    ceiling, plateau = min(ceiling, target), plateau and ceiling <= target
    lonely = any(not np.bincount(r.groups, r.scores >= ceiling).all() for r in reports)
    ahead = Stretch(ceiling, float(np.mean(ordered >= ceiling)), lonely, plateau)
    spread = pooled_spread([report.spread for report in reports], ascent.spread)
    curve = curves.thinned(curve, run.question, min(target, ascent.floor))
    return replace(ascent, particles=particles, spread=spread, ahead=ahead, curve=curve)


def _ceiling(ordered: Floats) -> tuple[float, bool]:
    """The next ceiling, and whether a plateau lies just below. A large tie is reached first."""
    n = len(ordered)
    cut = float(ordered[max(int(n * (1 - _KEEP)) - 1, 0)])
    below, above = np.count_nonzero(ordered < cut), np.count_nonzero(ordered > cut)
    if n - below - above <= max(n / 4, 1):
        return math.nextafter(cut, math.inf), False
    return (cut, False) if below else (math.nextafter(cut, math.inf), bool(above < n / 4))
