"""The `MarkovChainIS` method: a pool of chain states, a density fitted to it, and draws."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.engine.method import Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.methods.markov_chain_is import fitting, tuning
from dask_rare.methods.markov_chain_is.density import Density, Mixture, mixed
from dask_rare.methods.markov_chain_is.support import Probes
from dask_rare.models.static import Static
from dask_rare.records import record
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling import estimation, planning
from dask_rare.sampling.estimation import Sums
from dask_rare.sampling.gibbs import pool
from dask_rare.sampling.gibbs.conditionals import log_target
from dask_rare.sampling.gibbs.pool import GibbsMethod, Pool
from dask_rare.sampling.gibbs.tuning import MAX_PARTICLES
from dask_rare.stats.weighted_mean import Draws, merged


@record("markov_chain_is")
@dataclass(frozen=True)
class MCISState:
    """The ``mixture`` after ``rounds`` of fitting to the ``pool``, and the ``sums`` of its draws.

    Draws begin once there are ``probes``. Those come from a second, held-out pool, ``apart``, since
    the first cannot show the regions that it lacks.
    """

    pool: Pool
    sums: Sums
    mixture: Mixture | None = None
    rounds: int = 0
    apart: Pool | None = None
    probes: Probes | None = None

    @property
    def fault(self) -> str:
        return self.pool.fault or (self.apart.fault if self.apart else "")

    @property
    def sweeps(self) -> int:
        """Sweeps between uses of a pool: none if wrong conditionals would change its law."""
        return 0 if self.fault else tuning.SWEEPS


@dataclass(frozen=True)
class MarkovChainIS(GibbsMethod):
    """Importance sampling from a density built of Gibbs steps, for a user who knows those steps.

    The conditionals are checked against the model, and the proposal against further chain states.

    Parameters
    ----------
    conditionals : callable
        ``conditionals(x, i, threshold)`` returns the ideal law of input ``i`` given the other
        columns of the rows ``x``, from `dask_rare.truncated`. The score is to reach ``threshold``,
        which varies on the way to the event. Leave that argument out for an expectation or a
        combined event. With named inputs, ``x`` is a dict of columns and ``i`` a name.
    n : int, optional
        The number of draws. By default, what ``rel_error`` needs, or else the rest of
        ``max_calls``, or else 100,000.
    states : int
        The chain states in the proposal. The time for a draw grows in proportion.
    density : {"mixture", "semi-parametric", "non-parametric", "block"}
        "non-parametric" draws all inputs by one Gibbs sweep from a state. "semi-parametric" draws
        each input by itself. "mixture" mixes the two. "block" is like it, but sweeps each block of
        inputs from a state of its own.
    blocks : int or sequence of sequences, optional
        For "block": the inputs per block, by default 4; or each block's columns or names.
    pilot : int, optional
        Particles in the first stage. By default a tenth of ``n``, from 4,000 to 20,000, and more
        within that range if few of them have descendants in the event.

    Notes
    -----
    Let ``f`` be the inputs' density, and ``H`` the event's indicator or the score. The ideal,
    zero-variance proposal is proportional to ``f |H|``. A first stage finds states ``y_j`` that
    follow it, and the transition density ``K`` of a Gibbs sweep turns them into a proposal [1]_::

        q(x) = sum_j w_j K(x | y_j),    estimate = (1 / n) sum_k f(X_k) H(X_k) / q(X_k)

    That is the "non-parametric" density; the others take such a mixture for each input or block,
    and multiply them. The ``X_k`` are fresh independent draws of ``q``, so the estimate is unbiased
    if ``q`` is positive wherever ``f H`` is not 0. The paper's weights ``w_j`` are equal; here they
    are fitted.

    References
    ----------
    .. [1] Z. I. Botev, P. L'Ecuyer and B. Tuffin (2013), "Markov chain importance sampling with
       applications to rare event probability estimation".

    Examples
    --------
    >>> import dask_rare as dr
    >>> from dask_rare import truncated
    >>> from scipy import stats
    >>> def given(x, i, threshold):
    ...     return truncated.exponential().above(threshold - x.sum(axis=1) + x[:, i])
    >>> event = dr.Model(lambda x: x.sum(axis=1), [stats.expon()] * 3) > 20
    >>> result = dr.estimate(event, dr.MarkovChainIS(given, n=5000), seed=1, progress=False)
    >>> abs(result.value / 4.5551e-7 - 1) < 4 * result.rel_error < 0.2
    True
    """

    n: int | None = None
    states: int = 100
    density: str = "mixture"
    blocks: int | Sequence[Sequence[int | str]] | None = None
    pilot: int | None = None

    def __post_init__(self) -> None:
        checks.function("conditionals", self.conditionals)
        self._normalise(n=checks.size("n", self.n), states=checks.whole("states", self.states))
        self._normalise(pilot=checks.size("pilot", self.pilot, 2 * self.states))
        if not isinstance(self.density, str) or self.density not in tuning.FIRST_SHARES:
            choices = ", ".join(map(repr, tuning.FIRST_SHARES))
            raise ValueError(f"density must be one of {choices}, not {self.density!r}")
        if self.blocks is not None:
            if self.density != "block":
                raise ValueError(f"blocks goes with density='block', not {self.density!r}")
            self._normalise(blocks=_read_blocks(self.blocks))

    def start(self, run: Run) -> MCISState:
        self._blocks(run.subject)
        usual = (self.n or planning.DEFAULT_DRAWS) // tuning.DRAWS_PER_PARTICLE
        usual = min(max(usual, tuning.MIN_PILOT), MAX_PARTICLES)
        size = self.pilot or max(usual, tuning.PARTICLES_PER_STATE * self.states)
        first = pool.start(run, self._bound(run), size, fixed=bool(self.pilot))
        return MCISState(first, Sums(Draws()))

    def step(self, run: Run, state: MCISState) -> MCISState:
        conditionals = self._bound(run)
        if (points := state.pool.points) is None:
            return replace(state, pool=pool.advance(run, conditionals, state.pool))
        if state.apart is None or state.apart.rough is None:
            size = max(state.pool.size // tuning.HELD_OUT_DIVISOR, 2)
            apart = state.apart or pool.emptied(state.pool, size=size, most=size)
            return replace(state, apart=pool.advance(run, conditionals, apart))
        blocks, share = self._blocks(run.subject), tuning.FIRST_SHARES[self.density]
        mixture = state.mixture or fitting.first(points, self.states, len(blocks), share)
        density = Density(conditionals, blocks, mixture)
        if state.rounds < tuning.ROUNDS:
            return self._fit(run, state, density, points)
        return self._draw(run, state, density, points)

    def summarise(self, run: Run, state: MCISState) -> Summary:
        before, draws, probes = pool.summary(run, state.pool), state.sums.draws, state.probes
        if probes is None or state.mixture is None or not draws.count:
            return before
        summary = estimation.summary(run, self._size(run, state.sums), state.sums, defended=True)
        found = probes.widened(summary.estimate, draws) if draws.hits else before.estimate
        warnings = summary.warnings + probes.warnings(draws) + pool.warnings_for(state.pool, found)
        if not draws.hits and summary.settled:
            warnings = ("No draw counted, so the result is that of the first stage alone.",)
        if fault := state.fault:
            warnings = (f"{fault} The weights allow for this, but may be wild.", *warnings)
        details = summary.details | {
            "search_calls": state.sums.spent,
            "marginal_share": state.mixture.share,
            "missed": probes.missed(draws),
        }
        levels = (*before.levels, *summary.levels)
        obstacle = probes.obstacle(run, draws, summary.estimate) or summary.obstacle
        return Summary(
            found, summary.settled, levels, summary.sample, warnings, details, obstacle=obstacle
        )

    def _fit(self, run: Run, state: MCISState, density: Density, points: Floats) -> MCISState:
        rounds_left = max(tuning.GROWING_ROUNDS - state.rounds, 1)
        added = -(-(self.states - len(density.mixture.states)) // rounds_left)
        mixture, points = fitting.improved(run, density, points, state.sweeps, added)
        if state.rounds + 1 == tuning.ROUNDS:
            density = replace(density, mixture=mixture)
            mixture = fitting.equalised(run, density, points, state.sweeps)
        moved = replace(state.pool, points=points)
        return replace(state, pool=moved, mixture=mixture, rounds=state.rounds + 1)

    def _draw(self, run: Run, state: MCISState, density: Density, points: Floats) -> MCISState:
        """The first probes; from then on, a batch of draws and the probes that go with it."""
        if state.apart and state.apart.points is not None:
            points = state.apart.points
        if (probes := state.probes) is None:
            count = fitting.affordable(density, points)
            wasteful = run.question.kind == "probability" or density.mixture.share > 0
            probes = Probes(wasteful).add(run, density, points, count, state.sweeps)
            return replace(state, probes=probes, sums=Sums(Draws(), spent=run.calls))
        size = self._size(run, state.sums)
        sums = estimation.advance(run, density, size, state.sums, _weigh, density.width)
        wanted = min(sums.draws.count // tuning.DRAWS_PER_PROBE, tuning.MAX_PROBES)
        if state.sweeps and (count := int(min(wanted - probes.count, run.remaining))) > 0:
            probes = probes.add(run, density, points, count, state.sweeps)
        return replace(state, sums=sums, probes=probes.beyond(sums.draws))

    def _size(self, run: Run, sums: Sums) -> int | None:
        """The draws, where a budget fixes them: the probes take their share of it."""
        if self.n is None and run.goal.max_calls and not run.goal.rel_error:
            left = run.goal.max_calls - sums.spent
            return max(left - min(left // (tuning.DRAWS_PER_PROBE + 1), tuning.MAX_PROBES), 2)
        return self.n

    def _blocks(self, subject: Static) -> tuple[tuple[int, ...], ...]:
        inputs = subject.inputs.size
        if self.density == "semi-parametric":
            return ()
        given = (self.blocks or tuning.BLOCK) if self.density == "block" else inputs
        if isinstance(given, int):
            return tuple(tuple(range(i, min(i + given, inputs))) for i in range(0, inputs, given))
        columns: dict[int | str, int] = {name: i for i, name in enumerate(subject.names or ())}
        columns |= {i: i for i in range(inputs)}
        blocks = tuple(tuple(columns.get(key, -1) for key in block) for block in given)
        if sorted(column for block in blocks for column in block) != list(range(inputs)):
            raise ValueError(f"blocks must hold each of the {inputs} inputs once: got {given}")
        return blocks


def _read_blocks(blocks: Any) -> int | tuple[tuple[int | str, ...], ...]:
    if isinstance(blocks, Real):
        return checks.whole("blocks", blocks)
    listed = list(blocks) if isinstance(blocks, Iterable) else [blocks]
    if any(isinstance(block, str) or not isinstance(block, Iterable) for block in listed):
        raise TypeError(f"blocks must be a size, or lists of inputs, not {blocks!r}")
    read = tuple(
        tuple(key if isinstance(key, str) else checks.whole("blocks", key, 0) for key in block)
        for block in listed
    )
    if not (read and all(read)):
        raise ValueError("blocks must not be empty, and nor must any block")
    return read


def _weigh(task: Task, density: Density) -> tuple[Draws, Sample | None]:
    draws, sample, most = [], None, max(tuning.DRAW_VALUES // task.subject.width, 1)
    for start in range(0, task.size, most):
        x = density.draw(task, count := min(most, task.size - start))
        targets, signs = log_target(task, x)
        hit = targets > -np.inf
        x = np.asfortranarray(x[hit])
        joint, marginal, _ = density.evaluate(task, x)
        logs = targets[hit] - mixed(joint, marginal, density.mixture.share)
        if not (sound := logs < np.inf).all():
            task.warn(
                "Some draws have no density under the conditionals that made them, which must "
                "not be random. They were given no weight, so the value may be too low."
            )
        draws.append(Draws.of(count, logs[sound], signs[hit][sound]))
        if task.subject.kind == "probability" and sound.any():
            sample = pooled([sample, task.sample(x[sound], logs[sound], physical=True)], task.rng)
    return merged(draws), sample
