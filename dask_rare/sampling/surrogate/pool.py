"""Draws of the mixture with the surrogate's predictions, of which a few are then really scored."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.engine.population import Population
from dask_rare.engine.run import Run
from dask_rare.engine.task import Block, Task
from dask_rare.proposals.gaussian import Mixture
from dask_rare.sampling.surrogate.emulator import Emulator

_BLOCK = 10_000  # draws: a fraction of a second of predictions, whatever the model's own blocks are


@dataclass(frozen=True)
class Pool:
    """The points stay on the workers. The other fields are as `Emulator.predict` gives them."""

    population: Population
    log_weights: Floats
    means: Floats
    certainties: Floats
    deciders: Array

    @classmethod
    def draw(cls, run: Run, n: int, emulator: Emulator, mixture: Mixture, limit: float) -> "Pool":
        population, reports = run.map(_draw, blocks(n), emulator, mixture, limit)
        return cls(population, *map(np.concatenate, zip(*reports, strict=True)))

    def doubt(self) -> float:
        """The probability that the surrogate expects to misclassify, over that of its event."""
        weights = np.exp(self.log_weights - self.log_weights.max())
        wrong = weights @ (special.ndtr(-np.abs(self.certainties)) * (np.abs(self.certainties) < 2))
        return float(wrong / max(weights @ (self.means >= 0), 1e-3 * wrong, 1e-300))

    def points(self, run: Run, rows: Array) -> Floats:
        """Those at rising ``rows``."""
        return np.concatenate(run.collect(_take, self.population, rows))


def blocks(n: int) -> list[int]:
    count = -(-n // _BLOCK)
    return [n // count] * count


def drawn(task: Task, mixture: Mixture, limit: float) -> tuple[Floats, Floats]:
    points = mixture.draw(task.size, task.rng)
    return points.clip(-limit, limit), mixture.log_weights(points)


def _draw(task: Task, emulator: Emulator, mixture: Mixture, limit: float) -> Block:
    points, log_weights = drawn(task, mixture, limit)
    return Block((log_weights, *emulator.predict(points)), point=points)


def _take(task: Task, block: Block, rows: Array) -> Floats:
    return block["point"][rows[(task.start <= rows) & (rows < task.start + task.size)] - task.start]
