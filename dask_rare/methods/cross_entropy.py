"""The cross-entropy method."""

from dataclasses import dataclass

from dask_rare.sampling.cross_entropy.method import OverFamily


@dataclass(frozen=True)
class CrossEntropy(OverFamily):
    """Importance sampling from the member of a family nearest to the zero-variance proposal.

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

    Notes
    -----
    Let ``f`` be the inputs' density, and ``w = f / q`` the weight under the current proposal. Each
    round sets a level that the share ``keep`` of its draws reach, and chooses the next ``q`` to
    maximise ``sum_i |h(x_i)| w(x_i) log q(x_i)``, where ``h`` is the indicator of reaching that
    level, or the score for an expectation. That minimises the Kullback-Leibler divergence from
    the zero-variance proposal. The largest weights are clipped in the fit, never in the estimate::

        (1 / n) sum_i h(x_i) f(x_i) / q(x_i),    x_i ~ q

    where ``h`` is now that of the event itself.

    References
    ----------
    Rubinstein and Kroese (2004), "The Cross-Entropy Method: A Unified Approach to Combinatorial
    Optimization, Monte-Carlo Simulation and Machine Learning".

    Examples
    --------
    >>> import dask_rare as dr
    >>> event = dr.Model(lambda x: x.sum(axis=1), 100) > 60
    >>> result = dr.estimate(event, dr.CrossEntropy(), rel_error=0.02, seed=1, progress=False)
    >>> abs(result.value / 9.866e-10 - 1) < 0.08
    True
    """

    _least_variance = False
