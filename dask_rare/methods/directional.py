"""Directional sampling."""

from dataclasses import dataclass

from dask_rare.sampling.directions.method import RaySampling


@dataclass(frozen=True)
class Directional(RaySampling):
    """Directional sampling: random rays from the origin, along which the probability is integrated.

    It asks only whether points are in the event, so the score may be discontinuous or boolean. Rays
    may enter and leave the event many times. It suits up to about ten inputs, and events that fill
    a wide angle.

    Parameters
    ----------
    n : int, optional
        The directions that count. A few more come first, to fit the search. By default what
        ``rel_error`` needs or ``max_calls`` allows, or else 5,000.
    resolution : float, optional
        The distance between the points tried along a ray, in standard deviations. Any interval in
        or out of the event that is this wide is seen, and a lone thinner one in it is seen by
        chance and weighted for that. By default 1, and down to 1/32 if rays leave the event again.

    Notes
    -----
    In ``d``-dimensional standard normal space a point is ``R * A``, where the direction ``A`` is
    uniform on the sphere and ``R**2`` is chi-squared with ``d`` degrees of freedom and distribution
    function ``F``. If the ray ``A_i`` is in the event on the intervals ``[a_ij, b_ij]``, then::

        p = (1 / n) * sum_i sum_j (F(b_ij**2) - F(a_ij**2))

    The ends are found by a grid search and bisection. The error is that of a mean of ``n`` terms,
    with an allowance for the mass beyond the furthest radius searched.

    References
    ----------
    Bjerager (1988), "Probability integration by directional simulation".

    Examples
    --------
    >>> import dask_rare as dr
    >>> outside = dr.Model(lambda x: (x * x).sum(axis=1), 2) > 100
    >>> result = dr.estimate(outside, dr.Directional(), seed=1, progress=False)
    >>> f"{result.value:.1e}"
    '1.9e-22'
    """
