"""MCMC kernels that are reversible for the inputs' law, and the adaptation of their step size.

Rejecting every proposal whose score is below a level gives a kernel for the law above that level.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.task import Task
from dask_rare.errors import ModelError
from dask_rare.models import usercode
from dask_rare.models.inputs import Inputs

KernelFunction = Callable[[Floats, np.random.Generator], Floats]

TARGET_ACCEPTANCE = 0.4  # between short steps that go nowhere and long ones that are rejected
_ACCEPTANCES = 0.003, 0.9  # an observed rate is clipped to these: 0 or 1 implies a step of 0 or inf
_FAR_OFF = 0.15  # a rate this near 0 or 1 wastes the chains, so the step changes within the level
_PCN_STEP, _PCN_DAMPING = 0.7, 3  # the first keeps half the variance; long steps change by less
_WALK = 6  # random-walk steps for each model call, since the density alone costs no call
_SPREAD_ROWS = 2000  # enough for a rough scale, and quick to sort
_DISCRETE_ROWS = 10  # this many whole numbers in a column are taken to show a discrete input
ONE_SIGMA = [0.16, 0.84]  # the quantiles of a normal law one standard deviation from its mean


class Kernel(ABC):
    """How particles are drawn, moved and scored."""

    #: Whether particles are rows in physical units, rather than in standard normal space.
    physical = True
    first_step = 1.0

    def draw(self, task: Task, n: int) -> Floats:
        points = task.subject.inputs.draw(n, task.rng)
        return task.physical(points) if self.physical else points

    def score(self, task: Task, points: Floats) -> Floats:
        return task.score_physical(points) if self.physical else task.score(points)

    def spread(self, points: Floats) -> Floats | None:
        """The scale of each coordinate among these particles, if the move needs it."""
        return None

    def ideal_step(self, step: float, acceptance: float) -> float:
        """The step that would have met the target, where acceptance is (2/π) atan(width / step)."""
        slope = math.tan(math.pi / 2 * min(max(acceptance, _ACCEPTANCES[0]), _ACCEPTANCES[1]))
        return step * slope / math.tan(math.pi / 2 * TARGET_ACCEPTANCE)

    @abstractmethod
    def propose(self, task: Task, points: Floats, step: Floats | float, out: Floats) -> Floats:
        """Write a proposal for each point to ``out``, and return their scores; NaN refuses one."""


class CrankNicolson(Kernel):
    """The preconditioned Crank-Nicolson (pCN) proposal ``sqrt(1 - s²) u + s z``, of step ``s``.

    With ``z`` standard normal, it is reversible for the standard normal in any dimension.
    """

    physical, first_step = False, _PCN_STEP

    def ideal_step(self, step: float, acceptance: float) -> float:
        """A long step pulls towards the origin and loses acceptance faster: change it less."""
        change = super().ideal_step(step, acceptance) / step
        return min(step * change ** (1 / (1 + _PCN_DAMPING * step)), 1.0)

    def propose(self, task: Task, points: Floats, step: Floats | float, out: Floats) -> Floats:
        task.rng.standard_normal(out=out)
        if step < 1:
            stay = np.sqrt(1 - step * step)
            out *= step / stay
            out += points
            out *= stay
        return task.score(out)


class RandomWalk(Kernel):
    """Random-walk Metropolis on the inputs' log-density, with several steps for each model call."""

    def draw(self, task: Task, n: int) -> Floats:
        points = super().draw(task, n)
        if n >= _DISCRETE_ROWS and (points == np.round(points)).all(axis=0).any():
            raise ValueError(
                "The sampler of these inputs gives whole numbers, on which a random walk cannot "
                "move. Use SciPy's discrete distributions, or give Splitting a kernel."
            )
        return points

    def spread(self, points: Floats) -> Floats:
        low, high = np.quantile(points[:: -(-len(points) // _SPREAD_ROWS)], ONE_SIGMA, axis=0)
        return (high - low) / 2

    def propose(self, task: Task, points: Floats, step: Floats | float, out: Floats) -> Floats:
        logpdf, rng = task.subject.inputs.logpdf, task.rng
        out[:], density, moved = points, logpdf(points), np.zeros(len(points), dtype=bool)
        for _ in range(_WALK):
            trial = out + step / math.sqrt(_WALK) * rng.standard_normal(points.shape)
            there = logpdf(trial)
            allowed = there > density - rng.standard_exponential(len(points))
            out[allowed], density = trial[allowed], np.where(allowed, there, density)
            moved |= allowed
        scores = np.full(len(points), np.nan)
        scores[moved] = task.score_physical(out[moved])
        return scores


@dataclass(frozen=True)
class UserKernel(Kernel):
    """A user's own reversible move, which has no step size to adapt."""

    kernel: KernelFunction

    def ideal_step(self, step: float, acceptance: float) -> float:
        return step

    def propose(self, task: Task, points: Floats, step: Floats | float, out: Floats) -> Floats:
        moved = usercode.call("The kernel", self.kernel, points.copy(), task.rng)
        moved = usercode.numbers("The kernel", moved)
        if moved.shape != points.shape or np.isnan(moved).any():
            fault = "NaN" if moved.shape == points.shape else f"shape {moved.shape}"
            raise ModelError(f"The kernel returned {fault} for points of shape {points.shape}.")
        out[:] = moved
        return task.score_physical(out)


@dataclass
class StepSize:
    """A block's step within one level, and its counts of moves since that step was set.

    Steps adapt between levels. But where the event narrows abruptly, a whole level of stuck chains
    would cost most of the ancestry, so with ``adapts`` a step that is plainly far off is corrected
    within the level. ``spread`` scales the step in each coordinate.
    """

    step: float
    spread: Floats | None
    adapts: bool
    tried: int = 0
    accepted: int = 0

    @property
    def scaled(self) -> Floats | float:
        return self.step if self.spread is None else self.step * self.spread

    def note(self, kernel: Kernel, tried: int, accepted: int) -> None:
        """Count moves, and adapt if the acceptance is two standard errors beyond `_FAR_OFF`."""
        self.tried, self.accepted = self.tried + tried, self.accepted + accepted
        rarer = min(self.accepted, self.tried - self.accepted)
        if self.adapts and rarer + 2 * math.sqrt(rarer + 1) < _FAR_OFF * self.tried:
            better = kernel.ideal_step(self.step, (self.accepted + 0.5) / (self.tried + 1))
            if better != self.step and better >= sys.float_info.min:
                self.step, self.tried, self.accepted = better, 0, 0


def overall(step_sizes: list[StepSize]) -> tuple[float, float]:
    """The geometric mean of the blocks' steps, and their pooled acceptance rate."""
    steps, tried = [one.step for one in step_sizes], sum(one.tried for one in step_sizes)
    step = steps[0] if len(set(steps)) == 1 else math.exp(np.log(steps).mean())
    return step, sum(one.accepted for one in step_sizes) / tried if tried else TARGET_ACCEPTANCE


def pooled_spread(spreads: list[Floats | None], before: Floats | None) -> Floats | None:
    """The mean of the blocks' `Kernel.spread`. Where that is 0, the value ``before`` is kept."""
    known = [spread for spread in spreads if spread is not None]
    if not known:
        return before
    mean = np.mean(known, axis=0)
    return np.where(mean > 0, mean, 1.0 if before is None else before)


def choose(inputs: Inputs, kernel: KernelFunction | None = None) -> Kernel:
    if kernel is not None:
        return UserKernel(kernel)
    return CrankNicolson() if inputs.standard else RandomWalk()
