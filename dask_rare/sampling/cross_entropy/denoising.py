"""Take the noise out of a fitted mean. This shapes proposals only, and biases no estimate."""

import math
from collections.abc import Sequence

import numpy as np

from dask_rare.arrays import Floats


def denoised(mean: Floats, errors: Floats, guesses: Sequence[Floats]) -> Floats:
    """``mean``, whose coordinates have standard ``errors``, with most of their noise taken out.

    What lies along the ``guesses`` is kept, and so is any coordinate that stands out from them.
    The rest is shrunk as by James and Stein. Without this, the noise of a hundred coordinates
    makes the next round's weights degenerate.
    """
    scores, dim = mean / errors, len(mean)
    if dim <= 3:
        return mean
    basis = np.column_stack([*guesses, np.ones(dim)]) / errors[:, None]
    ordinary = np.ones(dim, bool)
    for _ in range(2):
        known = basis @ np.linalg.lstsq(basis[ordinary], scores[ordinary])[0]
        ordinary = np.abs(scores - known) < 1 + math.sqrt(2 * math.log(dim))
        if not ordinary.any():
            return mean
    left = (scores - known)[ordinary]
    df = max(len(left) - basis.shape[1] - 1, 0)
    kept = max(1 - df / max(float(left @ left), 1e-300), 0.0)
    return errors * np.where(ordinary, known + kept * (scores - known), scores)


def nearest(mean: Floats, centres: Sequence[Floats]) -> list[Floats]:
    """The one of ``centres`` that points most nearly along ``mean``, if there is any."""
    return sorted(centres, key=lambda c: float(c @ mean / (np.linalg.norm(c) + 1e-300)))[-1:]
