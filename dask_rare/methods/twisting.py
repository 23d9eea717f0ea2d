"""Exponential twisting of independent inputs."""

from dataclasses import dataclass

from dask_rare.engine.run import Run
from dask_rare.sampling.cross_entropy.adaptive import Adaptive, Fitter
from dask_rare.sampling.cross_entropy.mixtures import MixtureFitter
from dask_rare.sampling.cross_entropy.twists import Twists


@dataclass(frozen=True)
class Twisting(Adaptive):
    """Multiply each independent input's density by ``exp(twist * x)``, and find the twists.

    The method for sums of light-tailed inputs, continuous or discrete (Siegmund, 1976). Rounds of
    draws raise the twists until the event is neither rare nor certain, and then choose those with
    the least second moment. ``result.details["twist"]`` holds one for each input.

    A tail without a moment generating function, such as a lognormal's upper one, cannot be twisted
    towards. An event that needs it raises ``ValueError``.

    Parameters
    ----------
    n, pilot, keep
        As for `CrossEntropy`.

    Notes
    -----
    With twists ``t_j`` and the inputs' cumulant generating functions ``K_j``, one twisted law has
    the weight ``w(x) = exp(sum_j K_j(t_j) - t_j x_j)``, and the estimate is::

        (1 / n) sum_i h(x_i) w(x_i)

    where ``h`` is the event's indicator, or the score for an expectation. The proposal is a mixture
    of one such law for each region of the event and of defensive components, so ``1 / w`` is the
    average of their ``1 / w``, weighted by their shares.

    References
    ----------
    Siegmund (1976), "Importance sampling in the Monte Carlo study of sequential tests".

    Examples
    --------
    >>> import dask_rare as dr
    >>> from scipy import stats
    >>> claims = dr.Model(lambda x: x.sum(axis=1), [stats.poisson(2)] * 10)
    >>> result = dr.estimate(claims >= 50, dr.Twisting(), rel_error=0.02, seed=1, progress=False)
    >>> bool(abs(result.value / stats.poisson.sf(49, 20) - 1) < 0.08)
    True
    """

    def _fitter(self, run: Run) -> Fitter:
        family = Twists(run.subject.inputs, strict=run.question.kind == "probability")
        return MixtureFitter(family, least_variance=True)
