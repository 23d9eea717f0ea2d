"""The variance minimisation method."""

from dataclasses import dataclass

from dask_rare.sampling.cross_entropy.method import OverFamily


@dataclass(frozen=True)
class VarianceMinimization(OverFamily):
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
