"""Check the user's full conditionals against the model and the inputs' density.

As a function of one input, a correct conditional is proportional to the target ``f(x) |H(x)|``, so
both must change by the same factor between any two values. The values tried are draws of the
conditional, draws of the inputs, those of other rows, and both sides of each truncation bound.
"""

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.models.conditionals.laws import Law
from dask_rare.sampling.gibbs import tuning
from dask_rare.sampling.gibbs.conditionals import Conditionals, log_target, own_rows

_TOLERANCE = 1e-5


def rows_for(inputs: int) -> int:
    """How many rows a full check looks at."""
    return min(max(tuning.CHECKED_VALUES // inputs, tuning.MIN_CHECKED), tuning.MAX_CHECKED)


def fault(run: Run, conditionals: Conditionals, points: Floats) -> str:
    """A message on how the conditionals are wrong at these points; empty if they are right."""
    sizes = run.sizes(len(points), points.shape[1])
    return next(filter(None, run.collect(_check, sizes, conditionals, points)), "")


def _check(task: Task, conditionals: Conditionals, points: Floats) -> str:
    x = own_rows(task, points)
    here = log_target(task, x)[0]
    x, here = x[here > -np.inf], here[here > -np.inf]
    plain = task.physical(task.subject.inputs.draw(len(x), task.rng))
    for column in range(x.shape[1] if len(x) else 0):
        law, own = conditionals.law(x, column), x[:, column]
        if (left_out := np.flatnonzero(law.logpdf(own) == -np.inf)).size:
            row = x[left_out[0]]
            return _message(conditionals.title(column), row, row[column], 0.0, -np.inf)
        others = task.rng.choice(points[:, column], len(x))
        drawn = law.sample(len(x), task.rng)
        values = np.array([drawn, plain[:, column], others, *_near(law, own)])
        moved = np.tile(x, (len(values), 1))
        moved[:, column] = values.ravel()
        true = log_target(task, moved)[0].reshape(values.shape) - here
        with np.errstate(invalid="ignore"):
            stated = law.logpdf(values) - law.logpdf(own)
            differs = ~np.isclose(stated, true, rtol=_TOLERANCE, atol=_TOLERANCE)
        matters = np.maximum(stated, true) > tuning.LOG_NEGLIGIBLE
        differs &= matters & np.isfinite(values) & (stated < np.inf)
        if differs.any():
            at = tuple(np.argwhere(differs)[0])
            return _message(conditionals.title(column), x[at[1]], values[at], true[at], stated[at])
    return ""


def _near(law: Law, own: Floats) -> list[Floats]:
    """Values on either side of the law's truncation bounds, and close to them."""
    values = []
    for edge in law.edges():
        edge = np.broadcast_to(edge, own.shape)
        if not (finite := np.isfinite(edge)).any():
            continue
        if law.discrete:
            values += [np.ceil(edge) - 1, np.round(edge), np.floor(edge) + 1]
        else:
            margin = tuning.BOUND_MARGIN * np.median(np.abs(edge - own)[finite])
            values += [edge - margin, edge + margin]
    return values


def _message(title: str, row: Floats, value: float, true: float, stated: float) -> str:
    if stated == -np.inf:
        how = f"leaves out {value:.9g}, which is possible"
    elif true == -np.inf:
        how = f"allows {value:.9g}, where the event fails or the score or the density is 0"
    else:
        how = (
            f"changes the log-density by {stated:.6g} on moving to {value:.9g}, but the model and "
            f"the inputs change it by {true:.6g}"
        )
    where = np.array2string(row, separator=", ", threshold=20, max_line_width=10**6)
    return f"The conditionals are wrong: at x={where}, the law of {title} {how}."
