"""A user's own law as a proposal, in physical units."""

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.models.inputs import Inputs
from dask_rare.models.inputs.base import input_title, unheard
from dask_rare.sampling.estimation import Proposal

_PROBES = 2000  # draws of the inputs that look for gaps in the support; they cost no model call


def require_density(inputs: Inputs, name: str) -> None:
    """Refuse a law whose density is not known in full."""
    if not inputs.standard:
        raise ValueError(
            f"{name} cannot be a Density: its logpdf need not be normalised, so the weights would "
            "be wrong by an unknown factor. Give SciPy distributions or a Joint."
        )
    try:
        inputs.logpdf(inputs.to_physical(np.zeros((1, inputs.dim)), unheard))
    except ValueError as error:
        raise ValueError(f"{name} must have a density, to weigh draws by: {error}") from None


def columns_for(inputs: Inputs, law: Inputs, name: str) -> Array:
    """For each input, the column of ``law`` that stands for it."""
    if law.names and set(law.names) != set(inputs.names or ()):
        theirs = ", ".join(inputs.names) if inputs.names else "have no names"
        verb = "are " if inputs.names else ""
        raise ValueError(f"{name} names {', '.join(law.names)}, but the inputs {verb}{theirs}")
    if law.size != inputs.size:
        raise ValueError(f"{name} has {law.size} inputs, but the model has {inputs.size}")
    if law.names and inputs.names:
        return np.array([law.names.index(key) for key in inputs.names])
    return np.arange(law.size)


class Physical(Proposal):
    """``law``, matched to the model's ``inputs``. Errors and warnings call it ``name``."""

    physical = True

    def __init__(self, inputs: Inputs, law: Inputs, name: str) -> None:
        require_density(law, name)
        self.law, self.name, self.columns = law, name, columns_for(inputs, law, name)
        discrete = inputs.support()[2]
        for column in np.flatnonzero(law.support()[2][self.columns] != discrete).tolist():
            kinds = ("continuous", "discrete")[:: -1 if discrete[column] else 1]
            raise ValueError(
                f"{input_title(inputs.names, column)} is {kinds[0]}, but {name} is {kinds[1]} there"
            )

    def draw(self, task: Task, n: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        x = self.law.to_physical(self.law.draw(n, rng), task.warn)[:, self.columns]
        log_weights = self.log_weights(task.subject.inputs, x)
        if not (sound := log_weights < np.inf).all():
            task.warn(
                f"Some draws of {self.name} fell where a density is infinite or too small to "
                "compute. They were given no weight, so the value may be too low."
            )
            log_weights[~sound] = -np.inf
        inside, scores = log_weights > -np.inf, np.full(n, -np.inf)
        scores[inside] = task.score_physical(x[inside])
        return x, scores, log_weights

    def log_weights(self, inputs: Inputs, x: Floats) -> Floats:
        own = inputs.logpdf(x)
        with np.errstate(invalid="ignore"):
            return np.where(own > -np.inf, own - self._logpdf(x), -np.inf)

    def gaps(self, inputs: Inputs) -> tuple[str, ...]:
        """A warning, if the inputs take values that this law does not."""
        (low, high, _), (start, stop, _) = inputs.support(), self.law.support()
        start, stop = start[self.columns], stop[self.columns]
        narrower = (start > low) & ~_alike(start, low) | (stop < high) & ~_alike(stop, high)
        if narrower.any():
            column = int(narrower.argmax())
            where = (
                f"it covers [{start[column]:.6g}, {stop[column]:.6g}] of "
                f"{input_title(inputs.names, column)}, "
                f"which ranges over [{low[column]:.6g}, {high[column]:.6g}]"
            )
        else:
            x = inputs.to_physical(inputs.draw(_PROBES, np.random.default_rng(0)), unheard)
            if not (missed := np.isneginf(self._logpdf(x))).any():
                return ()
            where = f"it has no density at about {missed.mean():.1%} of them"
        return (
            f"The support of {self.name} misses part of the inputs': {where}. The result leaves "
            "that part out, and is right only if nothing there counts.",
        )

    def _logpdf(self, x: Floats) -> Floats:
        return self.law.logpdf(x[:, np.argsort(self.columns)])


def _alike(ends: Floats, others: Floats) -> Array:
    """Equal but for the rounding of a location and a scale."""
    return np.isclose(ends, others, rtol=1e-15, atol=0)
