"""Markov moves that leave the inputs' law unchanged. Refusing those below a level conditions it."""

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

TARGET_ACCEPTANCE = 0.4
#: A step is far off if fewer than this share of moves are accepted, or fewer are refused.
_FAR_OFF = 0.15
_WALK = 6


class Kernel(ABC):
    """How particles are drawn, moved and scored."""

    #: Whether particles are rows in physical units, rather than in standard normal space.
    physical = True
    first_step = 1.0

    def draw(self, task: Task, n: int) -> Floats:
        return task.physical(task.subject.inputs.draw(n, task.rng))

    def score(self, task: Task, points: Floats) -> Floats:
        return task.score_physical(points)

    def spread(self, points: Floats) -> Floats | None:
        """The scale of each coordinate among these particles, if the move needs it."""
        return None

    def ideal_step(self, step: float, acceptance: float) -> float:
        """The step that would have met the target, where acceptance is (2/π) atan(width / step)."""
        slope = math.tan(math.pi / 2 * min(max(acceptance, 0.003), 0.9))
        return step * slope / math.tan(math.pi / 2 * TARGET_ACCEPTANCE)

    @abstractmethod
    def propose(self, task: Task, points: Floats, step: Floats | float, out: Floats) -> Floats:
        """Write a proposal for each point to ``out``, and return their scores; NaN refuses one."""


class CrankNicolson(Kernel):
    """``sqrt(1 - s²) u + s z``, which is reversible for the standard normal in any dimension."""

    physical, first_step = False, 0.7

    def ideal_step(self, step: float, acceptance: float) -> float:
        """A long step pulls towards the origin and loses acceptance faster: change it less."""
        change = super().ideal_step(step, acceptance) / step
        return min(step * change ** (1 / (1 + 3 * step)), 1.0)

    def draw(self, task: Task, n: int) -> Floats:
        return task.subject.inputs.draw(n, task.rng)

    def score(self, task: Task, points: Floats) -> Floats:
        return task.score(points)

    def propose(self, task: Task, points: Floats, step: Floats | float, out: Floats) -> Floats:
        task.rng.standard_normal(out=out)
        if step < 1:
            stay = np.sqrt(1 - step * step)
            out *= step / stay
            out += points
            out *= stay
        return task.score(out)


class RandomWalk(Kernel):
    """Metropolis-Hastings on a log-density: several steps, which are free, for one model call."""

    def draw(self, task: Task, n: int) -> Floats:
        points = super().draw(task, n)
        if n >= 10 and (points == np.round(points)).all(axis=0).any():
            raise ValueError(
                "The sampler of these inputs gives whole numbers, on which a random walk cannot "
                "move. Use SciPy's discrete distributions, or give Splitting a kernel."
            )
        return points

    def spread(self, points: Floats) -> Floats:
        low, high = np.quantile(points[:: -(-len(points) // 2000)], [0.16, 0.84], axis=0)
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
    would cost most of the ancestry, so a ``free`` pace corrects a step that is plainly far off.
    """

    step: float
    free: bool
    tried: int = 0
    accepted: int = 0

    def note(self, kernel: Kernel, tried: int, accepted: int) -> None:
        self.tried, self.accepted = self.tried + tried, self.accepted + accepted
        rarer = min(self.accepted, self.tried - self.accepted)
        if self.free and rarer + 2 * math.sqrt(rarer + 1) < _FAR_OFF * self.tried:
            better = kernel.ideal_step(self.step, (self.accepted + 0.5) / (self.tried + 1))
            if better != self.step and better >= sys.float_info.min:
                self.step, self.tried, self.accepted = better, 0, 0


def overall(step_sizes: list[StepSize]) -> tuple[float, float]:
    """The step and the acceptance of all blocks together."""
    steps, tried = (
        [step_size.step for step_size in step_sizes],
        sum(step_size.tried for step_size in step_sizes),
    )
    step = steps[0] if len(set(steps)) == 1 else math.exp(np.log(steps).mean())
    return step, sum(
        step_size.accepted for step_size in step_sizes
    ) / tried if tried else TARGET_ACCEPTANCE


def pooled_spread(spreads: list[Floats | None], before: Floats | None) -> Floats | None:
    """The blocks' `Kernel.spread` as one. A coordinate with none keeps that from ``before``."""
    known = [spread for spread in spreads if spread is not None]
    if not known:
        return before
    mean = np.mean(known, axis=0)
    return np.where(mean > 0, mean, 1.0 if before is None else before)


def choose(inputs: Inputs, kernel: KernelFunction | None = None) -> Kernel:
    if kernel is not None:
        return UserKernel(kernel)
    return CrankNicolson() if inputs.standard else RandomWalk()
