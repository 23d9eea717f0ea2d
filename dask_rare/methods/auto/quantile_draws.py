"""The tail curve near a quantile, from weighted draws of a mixture fitted just below it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.population import Population
from dask_rare.engine.run import Run
from dask_rare.engine.task import Block, Task
from dask_rare.methods.auto import tuning
from dask_rare.methods.auto.adaptation import mixture_for
from dask_rare.methods.auto.draws import clipped_scores
from dask_rare.methods.auto.stages import AdaptiveMixture, Stages
from dask_rare.methods.auto.summaries import missing_mass
from dask_rare.models.events import LARGEST
from dask_rare.proposals.gaussian import Mixture
from dask_rare.records import record
from dask_rare.results.curve import TailCurve
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling import planning, quantiles
from dask_rare.stats import curves
from dask_rare.stats.geometry import limit_for
from dask_rare.stats.weighted_mean import Draws
from dask_rare.stats.weighted_tail import added, tail_sums


@record("quantile_draws")
@dataclass(frozen=True)
class QuantileDraws:
    """The ``stages`` of fitting to the event ``score >= threshold``, then batches of ``sizes``.

    ``sums`` has a column for each of ``scores``. Over the draws that reach that score, its rows are
    the logarithms of ``sum(w)``, ``sum(w**2)``, ``sum(w**4)`` and ``max(w)``. ``sign`` turns scores
    into the user's units.
    """

    threshold: float
    stages: Stages
    sign: float = 1.0
    sizes: tuple[int, ...] = ()
    scores: Floats = field(default_factory=lambda: np.empty(0))
    sums: Floats = field(default_factory=lambda: np.empty((4, 0)))
    sample: Sample | None = None

    @classmethod
    def at(cls, run: Run, threshold: float) -> "QuantileDraws":
        return cls(threshold, AdaptiveMixture().start(run.viewing(threshold)), run.subject.sign)

    @property
    def unexplained(self) -> float:
        """The relative error for modes that the mixture may lack."""
        adapted = self.stages.adapted
        return math.log1p(missing_mass(adapted, self.stages.search)) if adapted else 0.0

    def advance(self, run: Run) -> "QuantileDraws":
        """One step of fitting, or else one batch."""
        if self.sizes or self._is_learnt(run):
            return self._batch(run)
        stages = AdaptiveMixture().step(run.viewing(self.threshold), self.stages)
        return replace(self, stages=stages)

    def beyond(self, score: float) -> Draws:
        """The draws that reach the first of ``scores`` from ``score`` on, or else the last."""
        column = min(int(np.searchsorted(self.scores, score)), len(self.scores) - 1)
        return Draws.of_log_sums(sum(self.sizes), self.sums[:, column])

    @cached_property
    def curve(self) -> TailCurve | None:
        if not len(self.scores):
            return None
        found = [self.beyond(score).log_mean().widened(self.unexplained) for score in self.scores]
        columns = zip(*((one.log_point(), one.rel_error, one.df) for one in found), strict=True)
        logs, errors, dfs = map(np.array, columns)
        return TailCurve(self.sign, self.scores, logs, errors, dfs)

    def _is_learnt(self, run: Run) -> bool:
        adapted = self.stages.adapted
        if not (adapted and adapted.estimating):
            return False
        draws = adapted.counted
        proven = draws.ess >= tuning.PROVEN_TAIL_ESS or draws.count >= tuning.PROVING_DRAWS
        late = run.calls >= tuning.PROVING_SHARE * (run.calls + run.remaining)
        return late or (proven and self.stages.taken == len(self.stages.search.modes))

    def _batch(self, run: Run) -> "QuantileDraws":
        assert self.stages.adapted is not None and run.question.probability is not None
        dim, found = run.subject.inputs.dim, quantiles.of(run, self.curve)
        size = planning.next_size(run, None, sum(self.sizes), found) if self.sizes else 0
        size = max(min(size, tuning.MOST_TAIL_VALUES // dim), tuning.LEAST_TAIL_BATCH)
        run.reserve(1)
        size = int(run.remaining if run.remaining < size + tuning.LEAST_TAIL_BATCH / 2 else size)
        limit = limit_for(math.log(run.question.probability), dim)
        mixture = mixture_for(self.stages.adapted)
        draws, seen = run.map(_draw, run.sizes(size, dim), mixture, limit, not self.sizes)
        scores = self.scores if self.sizes else self._knots(run, draws, np.concatenate(seen))
        sums = added([*run.collect(_sums, draws, scores), *[self.sums] * bool(self.sizes)])
        after = replace(self, sizes=(*self.sizes, size), scores=scores, sums=sums)
        least = quantiles.of(run, after.curve).signed()
        sample = pooled(run.collect(_beyond, draws, least), run.rng())
        return replace(after, sample=sample or self.sample)

    def _knots(self, run: Run, draws: Population, seen: Floats) -> Floats:
        """The scores at which the first batch, and so every later one, is added up."""
        scores = curves.knots(seen)
        scores = scores[scores <= seen.max()]
        logs = added(run.collect(_sums, draws, scores))[0] - math.log(len(draws))
        piece = TailCurve(self.sign, scores, np.minimum(logs, 0.0), 0 * logs, 0 * logs)
        wanted = math.log(run.question.probability or 1.0)
        top = max(float(piece.at(self.threshold)[0]), wanted) + tuning.REACH
        near = np.append(piece.logs[1:], -np.inf) <= top  # with the near side of any jump
        piece = piece.take(near & curves.spaced(piece.logs, tuning.KNOT_GAP))
        return curves.thinned(piece, run.question, math.inf).scores


def _draw(task: Task, mixture: Mixture, limit: float, is_first: bool) -> Block:
    points = mixture.draw(task.size, task.rng)
    log_weights = mixture.log_weights(points)
    points = points.clip(-limit, limit)
    scores = np.maximum(clipped_scores(task, points, limit), -LARGEST)
    return Block(scores if is_first else None, point=points, score=scores, log_weight=log_weights)


def _sums(task: Task, block: Block, scores: Floats) -> Floats:
    """One block's contribution to `QuantileDraws.sums`."""
    return tail_sums(block["score"], block["log_weight"], scores)


def _beyond(task: Task, block: Block, score: float) -> Sample | None:
    rows = block["score"] >= score
    return task.sample(block["point"][rows], block["log_weight"][rows]) if rows.any() else None
