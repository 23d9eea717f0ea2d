"""The account of the points at which a score failed despite its retries."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.records import record


@record("failures")
@dataclass
class Failures:
    """Of ``count`` points, the ``passing`` ones did not fail again, and the ``far`` were excused.

    An excused point lies in the half-space beyond its most extreme standard normal coordinate.
    ``sides`` maps such as "-3", the low side of coordinate 3, to the log-probability of the widest
    such half-space. Their union holds every excused point.
    """

    count: int = 0
    passing: int = 0
    far: int = 0
    sides: dict[str, float] = field(default_factory=dict)

    @property
    def decided(self) -> int:
        """The points that ``on_failure`` counted in or out."""
        return max(self.count - self.passing - self.far, 0)

    @property
    def log_excused(self) -> float:
        """Boole's bound on the log-probability of the region of the excused points."""
        return float(np.logaddexp.reduce([-np.inf, *sorted(self.sides.values())]))

    def excuse(self, normals: Floats) -> None:
        self.far += len(normals)
        for point in normals:
            extreme = point[axis := np.abs(point).argmax()]
            self._widen(f"{'-+'[int(extreme > 0)]}{axis}", float(special.log_ndtr(-abs(extreme))))

    def _widen(self, side: str, log_probability: float) -> None:
        self.sides[side] = max(self.sides.get(side, log_probability), log_probability)

    def add(self, other: "Failures") -> None:
        self.count, self.passing = self.count + other.count, self.passing + other.passing
        self.far += other.far
        for side, log_probability in other.sides.items():
            self._widen(side, log_probability)
