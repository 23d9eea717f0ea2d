"""Directional sampling."""

from dataclasses import dataclass

from dask_rare.sampling.directions.method import RaySampling


@dataclass(frozen=True)
class Directional(RaySampling):
    """Directional sampling: random rays from the origin, along which the probability is integrated.

    It asks only whether points are in the event, so the score may be discontinuous or boolean. Rays
    may enter and leave the event many times. It suits up to about ten inputs, and events that fill
    a wide angle. See Bjerager (1988), "Probability integration by directional simulation".

    Parameters
    ----------
    n : int, optional
        The directions that count. A few more come first, to fit the search. By default what
        ``rel_error`` needs or ``max_calls`` allows, or else 5,000.
    resolution : float, optional
        The distance between the points tried along a ray, in standard deviations. Any stretch in
        or out of the event that is this wide is seen, and a lone thinner one in it is seen by
        chance and weighted for that. By default 1, and down to 1/32 if rays leave the event again.

    Examples
    --------
    >>> import dask_rare as dr
    >>> outside = dr.Model(lambda x: (x * x).sum(axis=1), 2) > 100
    >>> print(f"{dr.estimate(outside, dr.Directional(), seed=1).value:.1e}")
    1.9e-22
    """
