"""The `Chib` method: the answer from the zero-variance proposal's density at one point."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from dask_rare import checks
from dask_rare.arrays import Array, Floats
from dask_rare.engine.method import Summary
from dask_rare.engine.population import split
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.errors import ModelError
from dask_rare.records import record
from dask_rare.results.estimates import Estimate, Student
from dask_rare.results.sample import Sample
from dask_rare.sampling.gibbs import pool, tuning
from dask_rare.sampling.gibbs.conditionals import Conditionals, log_target, own_rows
from dask_rare.sampling.gibbs.pool import GibbsMethod, Pool
from dask_rare.stats import allowances
from dask_rare.stats.diagnoses import Diagnosis
from dask_rare.stats.weighted_mean import Draws

_DEFAULT_CHAINS = 10_000  # per factor; the time grows with this times the square of the inputs
_BURN_IN = 5  # sweeps that separate chains with the same start
_CHAINS_PER_INPUT = 4  # in a group, so that it survives one resampling for each input
_MIN_PAIRS = 50  # of groups, since their spread gives the error bar
_CHECKED_ONE_IN = 10  # particles for each point checked: many, since wrong conditionals bias Chib
_PATIENCE, _FAR_SHORT = 1000, 3  # with no budget, give up after these rounds at this * rel_error
_CANDIDATES = np.array([0, 0.02, 0.2])  # upper quantiles of the target, where chains are dense


@record("chib_ordinate")
@dataclass(frozen=True, eq=False)
class Ordinate:
    """The normalised target density at the point ``anchor``, as estimated in the rounds so far.

    ``pairs`` has one estimate for each pair of groups of chains. The unnormalised target there is
    ``sign * exp(log_target)``. ``shared`` sums the relative variance that each round owes to its
    pool. ``first`` is the pool from which the anchor was chosen.
    """

    first: Pool
    anchor: Floats
    log_target: float
    sign: float
    pairs: Draws
    shared: float = 0.0
    rounds: tuple[dict[str, Any], ...] = ()

    def estimate(self, run: Run) -> Estimate:
        if not self.pairs.hits:
            return pool.summary(run, self.first).estimate
        rounds, density = len(self.rounds), self.pairs.log_mean(may_miss=False)
        density = density.widened(math.sqrt(self.shared) / rounds)
        log_value = self.log_target - density.log_value
        df = min(density.df, rounds * self.first.origins)
        if run.question.kind == "probability":
            return replace(density, log_value=log_value, df=df)
        size = math.exp(log_value)
        return Student(self.sign * size, size * density.rel_error, df, density.allowance_share)


@record("chib")
@dataclass(frozen=True)
class ChibState:
    pool: Pool
    ordinate: Ordinate | None = None


@dataclass(frozen=True)
class Chib(GibbsMethod):
    """The estimator of Chib (1995): a normalising constant from the output of a Gibbs sampler.

    Wrong conditionals would bias it, so it checks them against the model and raises `ModelError`.
    The score of an expectation must keep one sign. `MarkovChainIS` is usually more precise.

    Parameters
    ----------
    conditionals : callable
        As for `MarkovChainIS`.
    n : int, optional
        Chain states for each factor, by default 10,000. ``rel_error`` repeats whole rounds.

    Notes
    -----
    Let ``f`` be the inputs' density, and ``H`` the event's indicator or the score. The answer
    normalises the zero-variance density ``g``, so at any point ``z`` where ``g`` is positive [1]_::

        answer = f(z) H(z) / g(z),    g(z) = prod_i g(z_i | z_1, ..., z_{i-1})

    Factor ``i`` is estimated by the mean of the full conditional density of ``z_i``, over Gibbs
    chains whose earlier inputs are fixed at ``z``. The chains are resampled from one factor to the
    next, so each starts in its stationary law. They run in independent groups, whose spread gives
    the error bar. See [2]_ for the use of this estimator with rare events.

    References
    ----------
    .. [1] S. Chib (1995), "Marginal likelihood from the Gibbs output", Journal of the American
       Statistical Association 90(432), 1313-1321.
    .. [2] Z. I. Botev, P. L'Ecuyer and B. Tuffin (2013), "Markov chain importance sampling with
       applications to rare event probability estimation".

    Examples
    --------
    >>> import dask_rare as dr
    >>> from dask_rare.examples.conditionals import bridge
    >>> problem = bridge()
    >>> method = dr.Chib(problem.conditionals)
    >>> result = dr.expectation(problem.subject, method, seed=1, progress=False)
    >>> abs(result.value - 1339 / 1440) < 4 * result.standard_error < 0.01
    True
    """

    n: int | None = None

    def __post_init__(self) -> None:
        checks.function("conditionals", self.conditionals)
        self._normalise(n=checks.size("n", self.n, 4))

    @property
    def _chains(self) -> int:
        return self.n or _DEFAULT_CHAINS

    def start(self, run: Run) -> ChibState:
        size = min(max(self._chains, tuning.MIN_PARTICLES), tuning.MAX_PARTICLES)
        return ChibState(pool.start(run, self._bound(run), size))

    def step(self, run: Run, state: ChibState) -> ChibState:
        if (points := state.pool.points) is not None:
            # The pool that chose the anchor is biased in its favour, so no round uses that pool.
            if state.ordinate is None:
                ordinate = self._anchored(run, state.pool, points)
            else:
                ordinate = self._round(run, state.ordinate, points, state.pool.origins)
            return ChibState(pool.emptied(state.pool), ordinate)
        found = pool.advance(run, self._bound(run), state.pool, state.pool.size // _CHECKED_ONE_IN)
        if found.fault:
            raise ModelError(f"{found.fault} That would bias Chib.")
        if state.ordinate and found.rough is not None and found.points is None:
            found = pool.emptied(found)  # a later pool died out, which says nothing new
        return replace(state, pool=found)

    def summarise(self, run: Run, state: ChibState) -> Summary:
        if (ordinate := state.ordinate) is None or not ordinate.rounds:
            return pool.summary(run, ordinate.first if ordinate else state.pool)
        found, points = ordinate.estimate(run), ordinate.first.points
        warnings: tuple[str | Diagnosis, ...] = ordinate.pairs.diagnoses()
        warnings += pool.warnings_for(ordinate.first, found)
        if not ordinate.pairs.hits:
            warnings = ("No chain reached Chib's point, so the result is that of the first stage.",)
        sample = None
        if points is not None and run.question.kind == "probability":
            sample = Sample(points, np.zeros(len(points)))
        levels = (*pool.entries(run, ordinate.first), *ordinate.rounds)
        details = {"rounds": len(ordinate.rounds), "point": tuple(ordinate.anchor.tolist())}
        obstacle = _obstacle(run, ordinate)
        return Summary(found, True, levels, sample, warnings, details, obstacle=obstacle)

    def _round(self, run: Run, ordinate: Ordinate, points: Floats, origins: float) -> Ordinate:
        logs = self._densities(run, points, ordinate.anchor[None])
        pairs = _pairs(logs)
        shared = _pool_variance(logs, self._group(run), origins)
        alone = replace(ordinate, pairs=pairs, shared=shared, rounds=({},)).estimate(run)
        entry = {"round": len(ordinate.rounds), "draws": self._chains, **alone.figures()}
        pairs, shared = ordinate.pairs.merge(pairs), ordinate.shared + shared
        return replace(ordinate, pairs=pairs, shared=shared, rounds=(*ordinate.rounds, entry))

    def _anchored(self, run: Run, first: Pool, points: Floats) -> Ordinate:
        """Choose the anchor: of a few candidates, the one with the largest effective sample size.

        They are the pool's most central point by rank, and points at upper quantiles of the target.
        """
        run.reserve(len(points))
        reports = run.collect(_targets, run.sizes(len(points), points.shape[1]), points)
        targets, signs = map(np.concatenate, zip(*reports, strict=True))
        if signs.min() < 0 < signs.max():
            raise ModelError("The score takes both signs, which Chib cannot do. Use MarkovChainIS.")
        order = np.argsort(-targets, kind="stable")[: np.count_nonzero(signs)]
        central = np.square(stats.rankdata(points, axis=0) - len(points) / 2).sum(axis=1)
        rows = np.r_[order[central[order].argmin()], order[(len(order) * _CANDIDATES).astype(int)]]
        logs = self._densities(run, points, points[rows])
        sizes = [_pairs(logs[index :: len(rows)]).ess for index in range(len(rows))]
        row = rows[np.argmax(sizes)]
        return Ordinate(first, points[row].copy(), float(targets[row]), float(signs[row]), Draws())

    def _group(self, run: Run) -> int:
        """Chains per group: enough to survive every resampling, if that leaves enough groups."""
        return max(min(_CHAINS_PER_INPUT * run.subject.width, self._chains // (2 * _MIN_PAIRS)), 1)

    def _densities(self, run: Run, points: Floats, anchors: Floats) -> Floats:
        pair = 2 * self._group(run)
        per_block = max(run.block_size(self._chains, run.subject.width) // pair, 1)
        sizes, conditionals = split(self._chains // pair, per_block), self._bound(run)
        return np.concatenate(run.collect(_groups, sizes, conditionals, points, anchors, pair // 2))


def _pairs(logs: Floats) -> Draws:
    """The mean of each pair's two estimates. Pairs are independent, given the pool."""
    return Draws.of(len(logs), np.logaddexp(*logs.T) - math.log(2))


def _obstacle(run: Run, ordinate: Ordinate) -> str:
    if not ordinate.pairs.hits:
        return "no chain reaches Chib's point"
    if run.goal.has_budget or len(ordinate.rounds) < _PATIENCE:
        return ""
    is_far = ordinate.estimate(run).relative_error() > _FAR_SHORT * (run.goal.rel_error or math.inf)
    return f"{_PATIENCE:,} rounds left it far short. Give max_calls to go on" * is_far


def _pool_variance(logs: Floats, group: int, origins: float) -> float:
    """The relative variance due to the pool itself, which more groups do not reduce.

    The two groups of a pair share their starts, so their covariance measures how far the estimates
    still depend on those.
    """
    origins = max(origins, 1.0)
    if logs.max() == -np.inf:
        return 0.0
    values = np.exp(logs - logs.max())
    covariance = group * max(float(np.cov(values.T / values.mean())[0, 1]), 0.0)
    return covariance / origins + allowances.unseen_region(origins) ** 2


def _targets(task: Task, points: Floats) -> tuple[Floats, Floats]:
    return log_target(task, own_rows(task, points))


def _groups(
    task: Task, conditionals: Conditionals, points: Floats, anchors: Floats, group: int
) -> Floats:
    """Estimates of the log-density at the anchors in turn: a row for each pair of groups."""
    starts = task.rng.integers(len(points), size=(task.size, group)).repeat(2, axis=0)
    x = conditionals.sweep(task, points[starts.ravel()], _BURN_IN)
    anchors, inputs = own_rows(task, anchors).repeat(2, axis=0), x.shape[1]
    logs, alive = np.zeros(2 * task.size), np.arange(2 * task.size)
    for column in range(inputs):
        values = anchors[alive, column].repeat(group)
        table = conditionals.law(x, column).logpdf(values).reshape(-1, group)
        logs[alive] += special.logsumexp(table, axis=1) - math.log(group)
        kept = np.flatnonzero(logs[alive] > -np.inf)
        if not len(alive := alive[kept]):
            break
        x[:, column] = values
        x = x[(group * kept[:, None] + _resampled(table[kept], task.rng)).ravel()]
        x = conditionals.sweep(task, x, 1, range(column + 1, inputs))
    return logs.reshape(-1, 2)


def _resampled(log_weights: Floats, rng: np.random.Generator) -> Array:
    """Systematic resampling within each row: the columns that it keeps."""
    rows, size = log_weights.shape
    totals = np.cumsum(special.softmax(log_weights, axis=1), axis=1)
    reached = np.ceil(size * (totals / totals[:, -1:]) - rng.random((rows, 1))).astype(int)
    copies = np.diff(reached, axis=1, prepend=0)
    return np.repeat(np.tile(np.arange(size), rows), copies.ravel()).reshape(rows, size)
