"""The cross-entropy and variance minimisation methods."""

from dataclasses import dataclass
from typing import ClassVar

from dask_rare.engine.run import Run
from dask_rare.methods.importance.adaptive import Adaptive, Fitter, Search
from dask_rare.methods.importance.family import Family, FamilyFitter
from dask_rare.methods.importance.hybrid import default_members
from dask_rare.methods.importance.mixtures import MixtureFitter
from dask_rare.methods.importance.physical import require_density


@dataclass(frozen=True)
class _OverFamily(Adaptive):
    family: Family | None = None
    _least_variance: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.family, Family | None):
            raise TypeError(f"family must be a Family(make, start), not {self.family!r:.80}")

    def start(self, run: Run) -> Search:
        inputs = run.subject.inputs
        if self.family is not None:
            require_density(inputs, "inputs")
            self._fitter(run).proposal(self.family.start)
        elif not inputs.standard:
            raise ValueError(
                f"{type(self).__name__} works in standard normal space, which inputs given as a "
                "Density do not have. Use Splitting or MonteCarlo."
            )
        return super().start(run)

    def _fitter(self, run: Run) -> Fitter:
        if self.family is None:
            return MixtureFitter(default_members(run.subject.inputs), self._least_variance)
        return FamilyFitter(self.family, run.subject.inputs, self._least_variance)


@dataclass(frozen=True)
class CrossEntropy(_OverFamily):
    """Importance sampling from the member of a family that is likeliest to give the ideal draws.

    Each round fits the proposal to its own best draws, until they are in the event (Rubinstein and
    Kroese, 2004). For an expectation, draws count in proportion to the size of the score. The
    estimate comes from fresh draws of the last fit.

    Parameters
    ----------
    n : int, optional
        The number of final draws. By default, what ``rel_error`` needs, or else the rest of
        ``max_calls``, or else 100,000.
    pilot : int, optional
        Draws per round of the search. By default 2,000, and more beyond 20 inputs; half that for
        an expectation, and less if ``max_calls`` is small.
    keep : float
        The fraction of a round's draws that sets the next level.
    family : Family, optional
        By default, normal laws in standard normal space: one for each separate region of the
        event that is found, and a wide one that looks for more.

    Examples
    --------
    >>> import dask_rare as dr
    >>> event = dr.Model(lambda x: x.sum(axis=1), 100) > 60
    >>> result = dr.estimate(event, dr.CrossEntropy(), rel_error=0.02, seed=1)
    >>> abs(result.value / 9.866e-10 - 1) < 0.08
    True
    """

    _least_variance = False


@dataclass(frozen=True)
class VarianceMinimization(_OverFamily):
    """Importance sampling from the member of a family with the least estimated variance.

    It climbs to the event as `CrossEntropy` does, and there minimises the second moment of the
    weighted draws. See Botev, L'Ecuyer and Tuffin (2013), "Markov chain importance sampling with
    applications to rare event probability estimation", section 1.2.

    Parameters
    ----------
    n, pilot, keep, family
        As for `CrossEntropy`.
    """

    _least_variance = True
