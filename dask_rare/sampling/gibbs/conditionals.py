"""The user's full conditionals, their target density, and Gibbs sweeps.

The target is the zero-variance proposal, proportional to ``f(x) |H(x)|``. Here f is the inputs'
density, and H is the event's indicator or, for an expectation, the score.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare import truncated
from dask_rare.arrays import Floats
from dask_rare.engine.task import Task
from dask_rare.errors import ModelError
from dask_rare.models import usercode
from dask_rare.models.conditionals.laws import Law
from dask_rare.models.events import Comparison
from dask_rare.models.inputs.base import input_title
from dask_rare.models.static import Static
from dask_rare.sampling import estimation
from dask_rare.sampling.mcmc import Kernel


@dataclass(frozen=True)
class Conditionals:
    """The user's function, at a ``threshold`` if it takes one."""

    function: Callable[..., Any]
    names: tuple[str, ...] | None
    discrete: tuple[bool, ...]
    threshold: float | None
    #: The laws of the constants, by column, about which the function is not asked.
    constants: Mapping[int, Law]

    @classmethod
    def of(cls, function: Callable[..., Any], subject: Static) -> "Conditionals":
        threshold = None
        if isinstance(subject, Comparison) and _accepts(function, threshold=0.0):
            threshold = subject.sign * subject.target
        elif not _accepts(function):
            forms = "(x, i), since only a comparison of one model has a threshold"
            if isinstance(subject, Comparison):
                forms = "(x, i, threshold), under that name, or (x, i)"
            raise TypeError(f"conditionals must take the arguments {forms}")
        laws, discrete = subject.inputs.marginal_laws, tuple(subject.inputs.support()[2].tolist())
        constants = {i: truncated.of(law) for i, law in enumerate(laws) if law and law.is_constant}
        return cls(function, subject.names, discrete, threshold, constants)

    def title(self, column: int) -> str:
        return input_title(self.names, column)

    def law(self, x: Floats, column: int) -> Law:
        """The law of one input given the others, for each row."""
        if column in self.constants:
            return self.constants[column]
        own = x.copy(order="F")
        arguments: tuple[Any, Any] = own, column
        if self.names:
            arguments = dict(zip(self.names, own.T, strict=True)), self.names[column]
        keywords = {} if self.threshold is None else {"threshold": self.threshold}
        try:
            law = self.function(*arguments, **keywords)
        except Exception as error:
            context = f"They did so for {self.title(column)}."
            raise usercode.raised("The conditionals", error, context) from error
        if not isinstance(law, Law):
            fault = f"{type(law).__name__}, not a law from dask_rare.truncated"
        elif shapes := {p.shape for p in law.parameters} - {(), (len(x),)}:
            fault = f"a law with a parameter of shape {shapes.pop()} for {len(x)} rows"
        elif law.discrete != self.discrete[column]:
            kinds = ("continuous", "discrete")[:: -1 if law.discrete else 1]
            fault = f"a {kinds[0]} law, but it is {kinds[1]}"
        else:
            return law
        raise ModelError(f"For {self.title(column)}, the conditionals returned {fault}.")

    def sweep(
        self, task: Task, x: Floats, times: int, order: Sequence[int] | None = None
    ) -> Floats:
        """The rows after systematic Gibbs sweeps. A value whose law is empty stays as it is."""
        x = x.copy(order="F")
        for column in list(range(x.shape[1]) if order is None else order) * times:
            task.charge(0)
            drawn = self.law(x, column).sample(len(x), task.rng)
            np.copyto(x[:, column], drawn, where=~np.isnan(drawn))
        return x


@dataclass(frozen=True)
class Gibbs(Kernel):
    """The Markov kernel within a level of subset simulation: Gibbs sweeps."""

    conditionals: Conditionals
    sweeps: int

    def ideal_step(self, step: float, acceptance: float) -> float:
        return step

    def propose(self, task: Task, points: Floats, step: Floats | float, out: Floats) -> Floats:
        out[:] = self.conditionals.sweep(task, points, self.sweeps)
        return task.score_physical(out)


def log_target(task: Task, x: Floats) -> tuple[Floats, Floats]:
    """The log of ``f(x) |H(x)|``, and the sign of ``H(x)``.

    Rows outside the inputs' support, or with NaN, cost no model call.
    """
    logs, scores = np.full(len(x), -np.inf), np.zeros(len(x))
    whole = np.flatnonzero(np.isfinite(x).all(axis=1))
    logs[whole] = task.subject.inputs.logpdf(x if len(whole) == len(x) else x[whole])
    logs[logs == np.inf] = -np.inf  # a pole of the density: one point, of no probability
    possible = logs > -np.inf
    scores[possible] = task.score_physical(x if possible.all() else x[possible])
    values = estimation.values_of(task.subject, scores, logs)
    return logs + estimation.log_sizes(values), np.sign(values)


def sweep_block(task: Task, conditionals: Conditionals, points: Floats, sweeps: int) -> Floats:
    """This block's rows of ``points``, after Gibbs sweeps."""
    return conditionals.sweep(task, own_rows(task, points), sweeps)


def own_rows(task: Task, points: Floats) -> Floats:
    """This block's rows of ``points``, wrapping round to the first if they run out."""
    return points[np.arange(task.start, task.start + task.size) % len(points)]


def _accepts(function: Callable[..., Any], **keywords: float) -> bool:
    try:
        inspect.signature(function).bind(None, 0, **keywords)
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        return not keywords
    return True
