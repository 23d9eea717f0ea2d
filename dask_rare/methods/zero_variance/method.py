"""The public method, which hands each kind of structured problem to its own sampler."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dask_rare import checks
from dask_rare.engine.method import Choice, Method
from dask_rare.methods.zero_variance.chains import ChainSampler
from dask_rare.methods.zero_variance.chains.mission import MissionSampler
from dask_rare.methods.zero_variance.networks.method import NetworkSampler
from dask_rare.models.subject import Question


@dataclass(frozen=True)
class ZeroVariance(Choice):
    """Approximate zero-variance importance sampling, for a network or a Markov chain.

    It takes the events of a `Network`, and the events and costs of a `MarkovChain` or a
    `RepairableSystem`.

    Parameters
    ----------
    n : int, optional
        The number of draws of a network, or of paths of a chain. By default, what ``rel_error``
        needs, or else what ``max_calls`` allows, or else 10,000.
    guess : callable, optional
        For a chain, ``guess(x)`` is a rough, positive value (the probability, or the cost to come)
        of each of ``(n, k)`` states. A repairable system has its own, and a network takes none.

    Notes
    -----
    For a chain with transition probabilities ``P``, let ``r(x, y)`` be the cost of a move (for a
    probability, 1 on entering the target) and ``v(x)`` the expected cost to come. Paths are drawn
    from ``Q``, and the estimate is the mean of their weighted costs [1]_::

        Q(x, y) ∝ P(x, y) (r(x, y) + v(y))
        sum_k r(X_{k-1}, X_k) prod_{j <= k} P(X_{j-1}, X_j) / Q(X_{j-1}, X_j)

    With the true ``v`` the variance is 0. Here ``v`` is solved for on the states that matter most,
    and guessed beyond them. Unless that solves the chain, ``Q`` is mixed with flatter, defensive
    laws.

    A network's links are drawn in turn, and ``v`` is approximated by the probability of the most
    probable cut among those that are left (section 2 of [2]_). Particles take both outcomes of each
    link, and are resampled without replacement [3]_ with priorities from that approximation. The
    estimate is the mean over independent particle systems of::

        sum over disconnected branches of  probability / product of inclusion probabilities

    A large network that must stay in one piece is contracted recursively instead. A chain with a
    mission time is solved by uniformization, if it is small enough.

    References
    ----------
    .. [1] P. L'Ecuyer and B. Tuffin (2011), "Approximating zero-variance importance sampling in a
       reliability setting", Annals of Operations Research.
    .. [2] V. Caron, A. Guyader, M. Munoz Zuniga and B. Tuffin, "Some recent results in rare event
       estimation".
    .. [3] P. Fearnhead and P. Clifford (2003), "On-line inference for hidden Markov models via
       particle filters".

    Examples
    --------
    Two corners of a triangle are disconnected if their own link and one of the others fail:

    >>> import dask_rare as dr
    >>> network = dr.Network([("a", "b"), ("b", "c"), ("a", "c")], failure=1e-6)
    >>> event = network.disconnected("a", "b")
    >>> result = dr.estimate(event, dr.ZeroVariance(), seed=1, progress=False)
    >>> f"{result.value:.1e}"
    '2.0e-12'

    A random walk with a downward drift climbs from 1 to 50 with probability ``2 ** -49``:

    >>> chain = dr.MarkovChain(1, lambda x: [(x + 1, 1.0), (x - 1, 2.0)])
    >>> method = dr.ZeroVariance(1000, guess=lambda x: 0.6 ** (50 - x[:, 0]))
    >>> result = dr.estimate(chain.reaches(50), method, seed=1, progress=False)
    >>> f"{result.value:.0e}"
    '2e-15'
    """

    n: int | None = None
    guess: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        self._normalise(n=checks.size("n", self.n, 2))
        if self.guess is not None:
            checks.function("guess", self.guess)

    @classmethod
    def fits(cls, question: Question) -> bool:
        return NetworkSampler.fits(question) or ChainSampler.fits(question)

    def resolve(self, question: Question) -> Method:
        if MissionSampler.fits(question):
            return MissionSampler(self.n, self.guess)
        if ChainSampler.fits(question):
            return ChainSampler(self.n, self.guess)
        if self.guess is not None:
            raise ValueError("A network takes no guess: its most probable cut is the guide")
        return NetworkSampler(self.n)
