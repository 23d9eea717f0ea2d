"""A surrogate as a control variate, so that a larger budget is no worse than one for `Surrogate`.

With c for its prediction of the event, the weighted mean of c costs no calls, and the draws need
only estimate that of 1{event} - c.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.methods.auto import tuning
from dask_rare.proposals.gaussian import Mixture
from dask_rare.records import record
from dask_rare.results.estimates import LogStudent
from dask_rare.sampling.surrogate import correcting, pool
from dask_rare.sampling.surrogate.emulator import Emulator
from dask_rare.sampling.surrogate.state import Calls
from dask_rare.sampling.surrogate.tuning import MEAN_DRAWS
from dask_rare.stats import allowances
from dask_rare.stats.weighted_mean import Draws, merged


@record("auto_control")
@dataclass(frozen=True)
class Control:
    """The calls that ``taught`` it, the weighted mean of c, and the counted ``differences``.

    With no ``parameters`` it was tried and does not fit.
    """

    taught: Calls
    parameters: tuple[Floats, ...] = ()
    own: Draws = field(default_factory=Draws)
    differences: Draws = field(default_factory=Draws)

    @classmethod
    def tried(cls, run: Run, mixture: Mixture, limit: float) -> "Control":
        """Learn from draws of the mixture, and test on some that were held out."""
        points = mixture.draw(tuning.CONTROL_TAUGHT + tuning.CONTROL_HELD, run.rng())
        calls = Calls.made(run, points.clip(-limit, limit))
        taught, held = calls[: tuning.CONTROL_TAUGHT], calls[tuning.CONTROL_TAUGHT :]
        emulator = cls(taught).emulator(run)
        is_wrong = (emulator.mean(held.points) >= 0) != (held.scores >= run.subject.target)
        if is_wrong.mean() > tuning.CONTROL_ERRORS or not np.isfinite(calls.scores).all():
            return cls(calls[:0])
        control = cls(calls, tuple(margin.parameters for margin in emulator.margins))
        arguments = control.emulator(run), mixture, limit, np.zeros(1)
        blocks = run.collect(correcting.predicted, pool.blocks(MEAN_DRAWS), *arguments)
        return replace(control, own=merged(draws for (draws,) in blocks))

    def emulator(self, run: Run) -> Emulator:
        levels = np.array([part.target for part in run.subject.comparisons()])
        return Emulator(
            run.subject, self.taught.points, self.taught.parts, levels, self.parameters, 0
        )

    def estimate(self, plain: Draws) -> LogStudent | None:
        """``plain`` has the same draws' weights, which give the size of one more difference."""
        if not (self.own.hits and plain.hits and self.differences.count == plain.count):
            return None
        own = self.own.log_mean()
        terms = replace(self.differences, log_scale=self.differences.log_scale - own.log_value)
        change = terms.mean() if terms.hits else None
        value, error = (1 + change.value, change.standard_error) if change else (1.0, 0.0)
        if value <= 0:
            return None
        size = math.exp(plain.log_scale - own.log_value) * plain.squares / plain.total / plain.count
        variance = own.rel_error**2 + error**2
        df = variance**2 / (error**4 / max(change.df, 1)) if change and error else math.inf
        found = LogStudent(own.log_value + math.log(value), math.sqrt(variance) / value, df)
        return found.widened(allowances.unseen_disagreements(size, terms.hits) / value)
