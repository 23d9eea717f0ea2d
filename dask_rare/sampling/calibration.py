"""Put the comparisons of a combined event on one scale before a method runs on it.

A small splitting run on each comparison measures how rare each of its scores is. A union then
follows its parts in proportion to their probabilities, whatever their units and tails. The scales
decide only how well a method works: the event itself is the same under any of them.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.models.events import Combination
from dask_rare.models.scale import Scale
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.estimates import Bound
from dask_rare.sampling import mcmc
from dask_rare.sampling.subset.simulation import SubsetState, pilot

_LEAST_SEEDS, _MOST_SEEDS = 4, 80  # a scale need only be right to within a few times
_CHAIN = 5  # states in a chain, so that each level keeps a fifth
_CALLS_PER_SEED = 50  # what a dozen levels cost
_SHARE_OF_BUDGET = 0.25  # most of the calls are left for the estimate itself
#: The margin of a comparison that gives no sign of being reachable: too low to hide another's.
_UNREACHABLE = -1e4


@record("calibration")
@dataclass(frozen=True)
class Calibration:
    """The ``scales`` found, the ``pilot`` on the next comparison, and the method's own state."""

    scales: tuple[Scale, ...]
    pilot: SubsetState
    inner: Any


def calibrated(
    method: Method, question: Question, kernel: mcmc.KernelFunction | None = None
) -> Method:
    """``method``, preceded by calibration if the event is a combination."""
    return _Calibrated(method, kernel) if isinstance(question.subject, Combination) else method


@dataclass(frozen=True)
class _Calibrated(Method):
    method: Method
    kernel: mcmc.KernelFunction | None

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Combination)

    def start(self, run: Run) -> Calibration:
        return Calibration((), SubsetState(), self.method.start(run))

    def step(self, run: Run, state: Calibration) -> Calibration:
        index, parts = len(state.scales), len(run.subject.comparisons())
        if index == parts:
            return replace(state, inner=self.method.step(run.viewing(state.scales), state.inner))
        part, subsets = run.viewing(index), state.pilot
        each = _SHARE_OF_BUDGET * (run.goal.max_calls or math.inf) / parts
        cost = subsets.n - subsets.n // _CHAIN
        if not subsets.levels or run.calls + cost <= each * (index + 1):
            seeds = int(min(max(each / _CALLS_PER_SEED, _LEAST_SEEDS), _MOST_SEEDS))
            subsets = pilot(part, subsets, seeds * _CHAIN, 1 / _CHAIN, self.kernel)
            if subsets.outcome is None:
                return replace(state, pilot=subsets)
        scale = _scale(subsets, part.subject.target)
        if subsets.estimate().seen() and len(scale.scores) < 2:
            scale = _scale_of_common(part, subsets.n // _CHAIN, self.kernel) or scale
        return Calibration((*state.scales, scale), SubsetState(), state.inner)

    def summarise(self, run: Run, state: Calibration) -> Summary:
        if len(state.scales) < len(run.subject.comparisons()):
            return Summary(Bound(), settled=False)
        return self.method.summarise(run.viewing(state.scales), state.inner)


def _scale_of_common(part: Run, n: int, kernel: mcmc.KernelFunction | None) -> Scale | None:
    """A comparison too common to need levels is scaled by its score's spread, if it has one.

    It may still be what makes an intersection rare, like the far side of a narrow window.
    """
    chosen, target = mcmc.choose(part.subject.inputs, kernel), part.subject.target
    part.reserve(n)
    scores = np.concatenate(part.collect(_some_scores, part.sizes(n, 1), chosen))
    low, high = np.quantile(scores, mcmc.ONE_SIGMA, method="nearest").tolist()
    below = target - (high - low) / 2
    return Scale((below, target), (-1.0, 0.0)) if -math.inf < below < target else None


def _some_scores(task: Task, kernel: mcmc.Kernel) -> Floats:
    return kernel.score(task, kernel.draw(task, task.size))


def _scale(subsets: SubsetState, target: float) -> Scale:
    """Map each level's score to ``log(P(comparison) / P(level))``.

    If the pilot fell short of the threshold, the last two levels are extrapolated linearly to it.
    """
    scores = [level.score for level in subsets.levels]
    logs = [level.estimate.log_point() for level in subsets.levels]
    if not subsets.estimate().seen():
        if len(scores) < 2:
            return Scale(flat=_UNREACHABLE)
        slope = (logs[-1] - logs[-2]) / (scores[-1] - scores[-2])
        logs.append(logs[-1] + max(slope * (target - scores[-1]), _UNREACHABLE))
        scores.append(target)
    return Scale(tuple(scores), tuple(logs[-1] - log for log in logs), flat=logs[-1])
