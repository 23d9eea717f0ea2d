"""What a report needs beside the value: the failure modes, and the sensitivities."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.records import record


@record("failure_modes")
@dataclass(frozen=True, eq=False)
class FailureModes:
    """A row for each mode, the largest first.

    ``physical`` holds design points, and ``importance`` the squares of their direction cosines, by
    input. ``found_by`` says how each was located. For a combined event, ``comparisons`` holds the
    share of each mode in which each comparison holds.
    """

    shares: Floats
    errors: Floats
    indices: Floats
    physical: Floats
    importance: Floats
    found_by: tuple[str, ...]
    comparisons: Floats | None = None


@record("answers")
@dataclass(frozen=True, eq=False)
class Answers:
    """``sensitivity`` has a row for each input: by the mean, by the deviation, and their errors.

    ``reasons`` say why a row is NaN. ``shares`` has a row for each of the ``comparisons`` of a
    combined event: its probability given the event, and the error of that.
    """

    modes: FailureModes | None = None
    sensitivity: Floats | None = None
    reasons: tuple[str, ...] = ()
    comparisons: tuple[str, ...] = ()
    shares: Floats | None = None

    def listed_modes(self, names: tuple[str, ...] | None) -> tuple[dict[str, Any], ...]:
        """See `Result.modes`."""

        def by_input(row: Floats) -> Any:
            return dict(zip(names, row.tolist(), strict=True)) if names else np.array(row)

        if (modes := self.modes) is None:
            return ()
        listed = []
        for i, found_by in enumerate(modes.found_by):
            mode = {
                "share": float(modes.shares[i]),
                "share_error": float(modes.errors[i]),
                "reliability_index": float(modes.indices[i]),
                "design_point": by_input(modes.physical[i]),
                "importance": by_input(modes.importance[i]),
                "found_by": found_by,
            }
            if modes.comparisons is not None:
                shares = modes.comparisons[i].tolist()
                mode["comparisons"] = dict(zip(self.comparisons, shares, strict=True))
            listed.append(mode)
        return tuple(listed)
