"""Check the conditionals against the model and the inputs' density.

Along one input, a right conditional is proportional to the inputs' density times what is averaged.
So both must change by the same factor between any two values. The values tried are draws of the
conditional, draws of the inputs, those of other rows, and both sides of each cut.
"""

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.models.conditionals.laws import Law
from dask_rare.sampling.gibbs.conditionals import Conditionals, log_target, own_rows

_TOLERANCE = 1e-5
#: Where both log-densities have fallen this far, they need not agree.
_NEGLIGIBLE = -50.0
#: How far from a cut to look, as a share of the rows' usual distance from it.
_MARGIN = 1e-4


def rows_for(inputs: int) -> int:
    """How many rows a full check looks at."""
    return min(max(2000 // inputs, 16), 200)


def fault(run: Run, conditionals: Conditionals, points: Floats) -> str:
    """How the conditionals are wrong at some of these points of the target; empty if nowhere."""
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
            return _message(conditionals, row, column, row[column], 0.0, -np.inf)
        others = task.rng.choice(points[:, column], len(x))
        values = np.array(
            [law.sample(len(x), task.rng), plain[:, column], others, *_near(law, own)]
        )
        moved = np.tile(x, (len(values), 1))
        moved[:, column] = values.ravel()
        true = log_target(task, moved)[0].reshape(values.shape) - here
        with np.errstate(invalid="ignore"):
            said = law.logpdf(values) - law.logpdf(own)
            apart = ~np.isclose(said, true, rtol=_TOLERANCE, atol=_TOLERANCE)
        apart &= np.isfinite(values) & (np.maximum(said, true) > _NEGLIGIBLE) & (said < np.inf)
        if apart.any():
            at = tuple(np.argwhere(apart)[0])
            return _message(conditionals, x[at[1]], column, values[at], true[at], said[at])
    return ""


def _near(law: Law, own: Floats) -> list[Floats]:
    """Values just either side of the law's cuts."""
    values = []
    for edge in law.edges():
        edge = np.broadcast_to(edge, own.shape)
        if not (finite := np.isfinite(edge)).any():
            continue
        if law.discrete:
            values += [np.ceil(edge) - 1, np.round(edge), np.floor(edge) + 1]
        else:
            margin = _MARGIN * np.median(np.abs(edge - own)[finite])
            values += [edge - margin, edge + margin]
    return values


def _message(
    conditionals: Conditionals, row: Floats, column: int, value: float, true: float, said: float
) -> str:
    if said == -np.inf:
        how = f"leaves out {value:.9g}, which is possible"
    elif true == -np.inf:
        how = f"allows {value:.9g}, where the event fails or the score or the density is 0"
    else:
        how = (
            f"changes the log-density by {said:.6g} on moving to {value:.9g}, but the model and "
            f"the inputs change it by {true:.6g}"
        )
    where = np.array2string(row, separator=", ", threshold=20, max_line_width=10**6)
    return (
        f"The conditionals are wrong: at x={where}, the law of {conditionals.title(column)} {how}."
    )
