"""The tail curve near a quantile, from weighted draws of a mixture fitted just below it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.population import Population
from dask_rare.engine.run import Run
from dask_rare.engine.task import Block, Task
from dask_rare.methods.auto.adaptation import mixture_for
from dask_rare.methods.auto.stages import AdaptiveMixture, Stages
from dask_rare.models.events import LARGEST
from dask_rare.proposals.gaussian import Mixture
from dask_rare.records import record
from dask_rare.results.curve import TailCurve
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling import quantiles
from dask_rare.sampling.curve_rounds import Tally
from dask_rare.stats import curves
from dask_rare.stats.geometry import limit_for

#: A mixture has been learnt once this many effective draws have raised no alarm.
_PROVEN, _PROVING_DRAWS, _PROVING_SHARE = 200, 50_000, 0.6
_LEAST_BATCH, _MOST_VALUES = 3000, 2**25
#: Weights are skewed, so that a sample of them usually understates their spread by about this.
_UNDERSTATED = 1.1
_GAP = 0.015
#: How far the draws are trusted below the threshold, in log-probability.
_REACH = 1.5


@record("quantile_draws")
@dataclass(frozen=True)
class QuantileDraws:
    """The ``stages`` of learning the event ``score >= threshold``, then a ``tally`` of draws."""

    threshold: float
    stages: Stages
    tally: Tally = field(default_factory=Tally)

    @classmethod
    def at(cls, run: Run, threshold: float) -> "QuantileDraws":
        return cls(threshold, AdaptiveMixture().start(run.viewing(threshold)))

    @property
    def unexplained(self) -> float:
        """The relative error for modes that the mixture may lack."""
        return self.stages.adapted.unexplained if self.stages.adapted else 0.0

    def advance(self, run: Run) -> "QuantileDraws":
        """One step of learning, or else one batch."""
        if self.tally.sizes or self._is_learnt(run):
            return self._batch(run)
        return replace(
            self, stages=AdaptiveMixture().step(run.viewing(self.threshold), self.stages)
        )

    def curve(self) -> TailCurve | None:
        """The curve of the draws. A few effective ones understate their own error."""
        if (found := self.tally.curve) is None:
            return None
        doubt = np.hypot(np.minimum(3 * found.errors**2, 1.0), self.unexplained)
        return replace(found, errors=np.hypot(_UNDERSTATED * found.errors, doubt))

    def _is_learnt(self, run: Run) -> bool:
        adapted = self.stages.adapted
        if not (adapted and adapted.estimating):
            return False
        draws = adapted.counted
        proven = draws.ess >= _PROVEN or draws.count >= _PROVING_DRAWS
        late = run.calls >= _PROVING_SHARE * (run.calls + run.remaining)
        return late or (proven and not adapted.multistart.searches)

    def _batch(self, run: Run) -> "QuantileDraws":
        assert self.stages.adapted is not None and run.question.probability is not None
        dim, tally, size = run.subject.inputs.dim, self.tally, _LEAST_BATCH
        if tally.sizes:
            found = quantiles.of(run, self.curve())
            size = tally.next_size(run, found, size, max(_MOST_VALUES // dim, size))
        run.reserve(1)
        size = int(run.remaining if run.remaining < size + _LEAST_BATCH / 2 else size)
        limit = limit_for(math.log(run.question.probability), dim)
        mixture = mixture_for(self.stages.adapted)
        draws, glimpses = run.map(_draw, run.sizes(size, dim), mixture, limit, not tally.sizes)
        if tally.curve:
            piece = _weighed(run, draws, tally.curve.scores)
        else:
            piece = self._first_piece(run, draws, np.sort(np.concatenate(glimpses)))
        tally = tally.add(run, piece, None, size, size)
        least = quantiles.of(run, tally.curve).signed()
        sample = pooled(run.collect(_beyond, draws, least), run.rng())
        return replace(self, tally=replace(tally, sample=sample or tally.sample))

    def _first_piece(self, run: Run, draws: Population, seen: Floats) -> TailCurve:
        """The first batch's curve, whose knots serve the later ones too."""
        piece = _weighed(run, draws, curves.knots(seen))
        wanted = math.log(run.question.probability or 1.0)
        top = max(float(piece.at(self.threshold)[0]), wanted) + _REACH
        near = np.append(piece.logs[1:], -np.inf) <= top  # with the near side of any jump
        piece = piece.take(near & curves.spaced(piece.logs, _GAP))
        return curves.thinned(piece, run.question, math.inf)


def _draw(task: Task, mixture: Mixture, limit: float, shown: bool) -> Block:
    points = mixture.draw(task.size, task.rng)
    log_weights = mixture.log_weights(points)
    points = points.clip(-limit, limit)
    scores = np.concatenate([task.score(points[tile]) for tile in task.tiles(*points.shape)])
    return Block(scores if shown else None, point=points, score=scores, log_weight=log_weights)


def _weighed(run: Run, draws: Population, scores: Floats) -> TailCurve:
    sums = np.logaddexp.reduce(run.collect(_sums, draws, scores), axis=0)
    if not (reached := sums[0] > -np.inf).any():
        return TailCurve(run.subject.sign, np.array([-LARGEST]), *np.zeros((3, 1)))
    (total, squares, fourths), n = sums[:, reached], len(draws)
    errors = np.sqrt(np.maximum(np.exp(squares - 2 * total) - 1 / n, 1 / n**2))
    logs, dfs = np.minimum(total - math.log(n), 0.0), np.exp(2 * squares - fourths) - 1
    return TailCurve(run.subject.sign, scores[reached], logs, errors, dfs)


def _sums(task: Task, block: Block, scores: Floats) -> Floats:
    """The log-sums of the weights at or above each score, of their squares and of their fourths."""
    order = np.argsort(block["score"], kind="stable")
    powers = np.array([[1], [2], [4]]) * np.append(-np.inf, block["log_weight"][order[::-1]])
    counts = curves.reaching(block["score"][order], scores)
    return np.logaddexp.accumulate(powers, axis=1)[:, counts]


def _beyond(task: Task, block: Block, score: float) -> Sample | None:
    rows = block["score"] >= score
    return task.sample(block["point"][rows], block["log_weight"][rows]) if rows.any() else None
