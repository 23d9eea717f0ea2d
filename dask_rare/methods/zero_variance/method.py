"""The public method, which hands each kind of structured problem to its own sampler."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dask_rare import checks
from dask_rare.engine.method import Choice, Method
from dask_rare.methods.zero_variance.chains import ChainSampler
from dask_rare.methods.zero_variance.networks import NetworkSampler
from dask_rare.models.subject import Question


@dataclass(frozen=True)
class ZeroVariance(Choice):
    """Imitate the law under which every draw gives the answer, for a network or a Markov chain.

    A network's links are drawn in turn, guided by the most probable cut of those that are left,
    after section 2 of Caron, Guyader, Munoz Zuniga and Tuffin, "Some recent results in rare event
    estimation".

    A `MarkovChain` or a `RepairableSystem` is steered, after L'Ecuyer and Tuffin (2011), by values
    that are solved for on the states that matter most, and guessed beyond them.

    Parameters
    ----------
    n : int, optional
        The number of draws of a network, or of paths of a chain. By default, what ``rel_error``
        needs, or else what ``max_calls`` allows, or else 10,000.
    guess : callable, optional
        For a chain, ``guess(x)`` is a rough, positive value (the probability, or the cost to come)
        of each of ``(n, k)`` states. A repairable system has its own, and a network takes none.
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
        if ChainSampler.fits(question):
            return ChainSampler(self.n, self.guess)
        if self.guess is not None:
            raise ValueError("A network takes no guess: its most probable cut is the guide")
        return NetworkSampler(self.n)
