"""The variance minimisation method."""

from dataclasses import dataclass

from dask_rare.sampling.cross_entropy.method import OverFamily


@dataclass(frozen=True)
class VarianceMinimization(OverFamily):
    """Importance sampling from the member of a family with the least estimated variance.

    It raises the level to the event as `CrossEntropy` does, and there minimises the second moment
    of the weighted draws.

    Parameters
    ----------
    n, pilot, keep, family
        As for `CrossEntropy`.

    Notes
    -----
    Let ``f`` be the inputs' density, and ``h`` the event's indicator, or the score for an
    expectation. From a round's draws ``x_i`` with weights ``w_i``, the proposal ``q`` is chosen to
    minimise ``sum_i w_i h(x_i)**2 f(x_i) / q(x_i)``. The estimate uses fresh draws::

        (1 / n) sum_i h(x_i) f(x_i) / q(x_i),    x_i ~ q

    References
    ----------
    Botev, L'Ecuyer and Tuffin (2013), "Markov chain importance sampling with applications to rare
    event probability estimation", section 1.2.

    Examples
    --------
    >>> import dask_rare as dr
    >>> event = dr.Model(lambda x: x.sum(axis=1), 4) > 12
    >>> method = dr.VarianceMinimization(n=10_000)
    >>> f"{dr.estimate(event, method, seed=1, progress=False).value:.0e}"
    '1e-09'
    """

    _least_variance = True
