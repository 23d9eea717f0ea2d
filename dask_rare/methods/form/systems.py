"""The probability and the failure modes of an event whose comparisons are unions of half-spaces."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.methods.form.faces import Face
from dask_rare.results.answers import Answers
from dask_rare.sampling.answers.modes import described
from dask_rare.sampling.design_points.limit_state import nearest_point
from dask_rare.stats import half_spaces

MOST_CUT_SETS = 2000  # each is a small quadratic programme, and a column for every draw


def cut_sets(rule: Any, faces: list[list[int]]) -> list[frozenset[int]]:
    """The sets of faces that together make `Event.rule` hold. Comparison i has ``faces[i]``."""
    if isinstance(rule, int):
        return [frozenset([face]) for face in faces[rule]]
    least, parts = rule
    groups = itertools.combinations([cut_sets(part, faces) for part in parts], least)
    sets = (frozenset().union(*one) for group in groups for one in itertools.product(*group))
    if len(found := list(itertools.islice(sets, MOST_CUT_SETS + 1))) > MOST_CUT_SETS:
        raise ValueError(f"The event has over {MOST_CUT_SETS:,} cut sets. Use Auto.")
    return found


def solved(
    event: Any, parts: list[tuple[Face, ...]], indices: Floats
) -> tuple[float, Answers] | None:
    """The log-probability, with the faces moved to the ``indices``; None if the event is empty."""
    faces, numbers = [face for part in parts for face in part], itertools.count()
    owned = [[next(numbers) for _ in part] for part in parts]
    normals, betas = np.array([x.normal for x in faces]), np.array([x.beta for x in faces])
    sets, corners, points = [], [], []
    for rows in map(sorted, cut_sets(event.rule(), owned)):
        moved, own = (nearest_point(normals[rows], x[rows]) for x in (indices, betas))
        if moved and own:
            sets.append(rows)
            corners.append(moved[0])
            points.append(faces[rows[0]].point if len(rows) == 1 else own[0])
    if not sets:
        return None

    def happens(holds: Array) -> Array:
        return np.any([holds[:, rows].all(axis=1) for rows in sets], axis=0)

    if len(faces) == 1:
        log_value, shares, within = float(special.log_ndtr(-indices[0])), np.ones(1), np.eye(1)
    else:
        log_value, shares, within = half_spaces.system(normals, indices, happens, np.array(corners))
    order, titles = np.argsort(-shares, kind="stable"), event.titles_of_parts()
    for row, rows in zip(within, sets, strict=True):
        row[rows] = 1.0
    # The faces of one comparison lie far apart, so their overlap is left out.
    holds = np.column_stack([within[:, rows].sum(axis=1) for rows in owned]).clip(max=1.0)
    rough = [any(faces[i].is_rough for i in sets[mode]) for mode in order]
    modes = described(
        event.inputs,
        np.array(points)[order],
        shares[order],
        np.full(len(order), math.nan),
        tuple("search" if is_rough else "iteration" for is_rough in rough),
        holds[order] if titles else None,
    )
    modes.indices[:] *= [np.sign(betas[sets[i][0]]) if len(sets[i]) == 1 else 1 for i in order]
    overall = np.column_stack([shares @ holds, np.full(len(owned), math.nan)]) if titles else None
    return log_value, Answers(modes, comparisons=titles, shares=overall)
