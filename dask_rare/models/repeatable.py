"""Notice code that treats a batch as a whole where it should treat each row by itself.

Such code runs and returns the right shape, so the answer would be precise and wrong.
"""

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.errors import ModelError
from dask_rare.models.mean import SampleMean
from dask_rare.models.model import Model
from dask_rare.models.scoring import never, score_name
from dask_rare.models.static import Static
from dask_rare.models.subject import Meter, Subject

UNREPEATABLE = "The result cannot be trusted"

_POINTS = 6  # enough for two groups of unequal size, at a dozen calls in all
_LEAST_BUDGET = 1000  # a smaller max_calls would miss those calls
# A solver that shares its steps or its stopping rule among the rows moves scores by less than this.
_OF_SPREAD, _OF_VALUE = 1e-2, 1e-5
# Of three independent moves, the outer two agree and the middle one differs a third of the time at
# most. So chance all but never gives this many such triples with no outer pair that disagrees.
_ODD_ONES_OUT = 24


def is_worth_checking(subject: Subject, budget: float) -> bool:
    """Whether the user's code scores batches, and the budget will not miss a dozen calls."""
    if not isinstance(subject, Static) or budget < _LEAST_BUDGET:
        return False
    return any(x.vectorized and not isinstance(x, SampleMean) for x in subject.models)


def check_scores(subject: Static, meter: Meter) -> None:
    """Score a few points together, then in two groups, and warn if their scores change."""
    inputs = subject.inputs
    x = inputs.to_physical(inputs.draw(_POINTS, np.random.default_rng(0)), meter.warn)

    def outputs(batch: Floats, **how: bool) -> Floats:
        return subject.call(lambda rows: batch[rows].copy(), len(batch), meter, never, **how)

    first = outputs(x)
    second = np.vstack([outputs(rows, recalls=False, records=False) for rows in np.split(x, [2])])
    for model, together, apart in zip(subject.models, first.T, second.T, strict=True):
        finite = np.isfinite(together) & np.isfinite(apart)
        if not finite.any():
            continue
        together, apart = together[finite] / 2, apart[finite] / 2  # so that no difference overflows
        rounding = _OF_SPREAD * np.ptp(together) + _OF_VALUE * np.abs(together)
        if (differs := np.abs(together - apart) > rounding).any():
            meter.warn(_unrepeatable(model, 2 * together[differs][0], 2 * apart[differs][0]))


def _unrepeatable(model: Model, first: float, second: float) -> str:
    return (
        f"{UNREPEATABLE}: {score_name(model)} gave {first:.6g} and then "
        f"{second:.6g} for the same point. It gets many points at once, which np.max, np.mean, "
        "np.sum and the like mix up unless given an axis. If it draws random numbers, make them "
        "inputs."
    )


def refuse_shared_noise(x: Array, t: Array, moved: Array, few: Array) -> None:
    """Raise if equal states moved one way in the batch ``few``, and another way in ``~few``."""
    rows = np.flatnonzero(few[1:-1] & ~few[:-2] & ~few[2:]) + 1
    for side in (-1, 1):  # copies of a state lie side by side
        rows = rows[(t[rows] == t[rows + side]) & (x[rows] == x[rows + side]).all(axis=1)]
    left, middle, right = moved[rows - 1], moved[rows], moved[rows + 1]
    if ((left == right).all(axis=0) & ((middle != left).sum(axis=0) >= _ODD_ONES_OUT)).any():
        raise ModelError(
            "step moved all its states by the same random number. Each row of x is a path of its "
            "own, so draw one for each: rng.normal(size=x.shape), not rng.normal()."
        )
