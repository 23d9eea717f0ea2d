"""What the search for modes knows so far, and how hard it has looked."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.proposals.half_spaces import HalfSpaces
from dask_rare.proposals.refining import Mode, log_total, masses_of
from dask_rare.proposals.shells import Shell
from dask_rare.records import record
from dask_rare.sampling.design_points import tuning
from dask_rare.stats.geometry import reliability_index, squared_norms


@record("mode_search")
@dataclass(frozen=True)
class ModeSearch:
    """What is known so far. Each field of rows has a column for each input.

    ``modes`` are first components, and ``design_points`` theirs. All beyond the tangent plane at
    one of the ``explained`` points is taken to be known. ``span`` holds all gradients. ``starts``
    and their ``margins`` wait for a search. ``draws`` lists scales with how many draws each had.
    ``strays`` are hits that no search has explained, with the ``log_weights`` of those draws.
    """

    design_points: Floats
    explained: Floats
    span: Floats
    starts: Floats
    strays: Floats
    margins: Floats = field(default_factory=lambda: np.empty(0))
    log_weights: Floats = field(default_factory=lambda: np.empty(0))
    modes: tuple[Mode, ...] = ()
    draws: tuple[tuple[float, int], ...] = ()
    called: int = 0  # draws of the exploration
    size: int = 0  # of its last round; 0 once a mode has been found since
    reach: float = tuning.FIRST_REACH
    searches: int = 0
    repeats: int = 0  # searches in a row that found nothing new, from the present starts
    in_vain: int = 0  # the same, from any
    log_known: float = -math.inf  # of modes that the caller knows by other means
    is_imaged: bool = False
    is_rough: bool = False  # whether some mode had no gradient

    @classmethod
    def begin(cls, dim: int) -> "ModeSearch":
        none = np.empty((0, dim))
        return cls(none, none, none, none, none)

    @property
    def images(self) -> Floats:
        """The design points that were found by symmetry."""
        found = [x.component.points for x in self.modes if isinstance(x.component, HalfSpaces)]
        return found[0] if found else self.design_points[:0]

    @property
    def log_mass(self) -> float:
        """About the event's log-probability."""
        return float(np.logaddexp.reduce([log_total(self.modes), self.log_strays, self.log_known]))

    @property
    def log_strays(self) -> float:
        """The log-probability that the strays stand for, leaving out the heaviest as luck."""
        return float(np.logaddexp.reduce(np.sort(self.log_weights)[:-1], initial=-np.inf))

    @property
    def beta(self) -> float:
        """The reliability index of a mode of average probability, within the reach."""
        each = self.log_mass - math.log(max(len(self.modes) + len(self.images), 1))
        return min(max(reliability_index(each), 2.0), self.reach)

    @property
    def scales(self) -> Floats:
        return np.maximum(self.beta * np.array(tuning.SCALES), 1.0)

    @property
    def limit(self) -> float:
        return self.beta + tuning.MARGIN

    @property
    def has_work(self) -> bool:
        """Whether starts wait, and the last searches were not all in vain."""
        return len(self.starts) > 0 and self.repeats < self.patience

    @property
    def patience(self) -> int:
        if self.in_vain >= tuning.IN_VAIN or len(self.images) > tuning.MANY**2:
            return 1
        return tuning.PATIENCE * (1 + (len(self.modes) > tuning.MANY))

    @property
    def is_waiting(self) -> bool:
        """Whether some of the starts that wait are hits."""
        return self.has_work and bool((self.margins >= 0).any())

    @property
    def unsearched(self) -> float:
        """What a search that was cut short may have left, as a multiple of the value.

        One mode is allowed for if no round has come up empty since the last was found, and one if
        hits still wait. A wide draw hardly tells a mode's size, so each is as large as the largest.
        """
        if not self.modes:
            return 0.0
        single = [not isinstance(mode.component, HalfSpaces) for mode in self.modes]
        largest = float(masses_of(self.modes)[single].max())
        return (int(not self.size or self.has_work) + int(self.is_waiting)) * largest

    def explains(self, points: Floats, slack: float = 0.5) -> Array:
        """Whether each point lies within ``slack`` of a known mode's half-space, or its shell."""
        tangents = np.vstack([self.explained, self.images])
        betas = np.sqrt(squared_norms(tangents))
        known = (points @ tangents.T >= betas * (betas - slack)).any(axis=1)
        for mode in self.modes:
            if isinstance(shell := mode.component, Shell):
                known |= squared_norms(points @ shell.basis.T) > (shell.radius - slack) ** 2
        return np.asarray(known)

    def power(self, log_value: float) -> float:
        """The chance that a half-space with a tenth of the value would have been hit.

        A draw of scale s falls in a half-space at distance b with chance Phi(-b / s), whichever
        way it faces.
        """
        beta = reliability_index(log_value + math.log(tuning.SOUGHT_SHARE))
        log_missed = sum(n * special.log_ndtr(beta / scale) for scale, n in self.draws)
        return abs(math.expm1(log_missed))  # never -0.0, which would print as "-0%"

    def with_starts(self, points: Floats, margins: Floats) -> "ModeSearch":
        most = tuning.MOST_KEPT // points.shape[1]
        starts, margins = np.vstack([points, self.starts]), np.append(margins, self.margins)
        return replace(self, starts=starts[:most], margins=margins[:most], repeats=0)

    def with_only(self, point: Floats, margin: Floats) -> "ModeSearch":
        return replace(self, starts=point, margins=margin, repeats=0)
