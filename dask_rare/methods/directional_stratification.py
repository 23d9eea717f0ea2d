"""`DirectionalStratification`: directional sampling, stratified by quadrant."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.engine.run import Run
from dask_rare.sampling.directions import strata, tuning
from dask_rare.sampling.directions.findings import Findings
from dask_rare.sampling.directions.method import DirectionalState, RaySampling, named
from dask_rare.sampling.directions.strata import Strata

_SHARE = 0.15  # of the rays go to the first step: more than in `Directional`, to learn the strata
_EVEN_ESS = 0.8  # with an effective sample size above this share, the quadrants are already alike


@dataclass(frozen=True)
class DirectionalStratification(RaySampling):
    """Directional sampling that sends its rays to the quadrants that matter.

    A first step learns each quadrant's spread, and a second shares fresh rays out in proportion
    (ADS-2, without recycling). If there are too many quadrants to learn, only the most influential
    inputs are stratified (ADS-2+).

    Parameters
    ----------
    n, resolution
        As for `Directional`.
    pilot : int, optional
        The directions of the first step. By default 15% of those that count.
    allocation : "adaptive", "even" or sequence of float
        The quadrants' shares of the rays; anything but the first is fixed (DSS). A sequence has a
        positive number for each quadrant of the first inputs, in binary order: ``--, -+, +-, ++``.
    stratified : int, optional
        How many inputs are stratified, at most 12. By default, those that have some influence,
        up to as many as the first step has two rays a quadrant for.

    Notes
    -----
    Let ``m(A)`` be the probability of the event along the ray ``A``, as in `Directional`. With
    ``k`` inputs stratified, each quadrant ``q`` has probability ``2**-k`` and gets a share ``w_q``
    of the ``n`` rays. The estimator is::

        p = (1 / n) * sum_i m(A_i) * 2**-k / w_q(i)

    The adaptive ``w_q`` is proportional to the root mean square of ``m`` in the quadrant, as the
    first step estimates it, mixed with an even share that bounds the weights.

    References
    ----------
    Munoz Zuniga, Garnier, Remy and de Rocquigny (2011), "Adaptive directional stratification for
    controlled estimation of the probability of a rare event".

    Caron, Guyader, Munoz Zuniga and Tuffin (2014), "Some recent results in rare event estimation",
    section 4.

    Examples
    --------
    >>> import dask_rare as dr
    >>> model = dr.Model(lambda x: x[:, 3] + 0.5 * x[:, 1], 5)
    >>> result = dr.estimate(model > 5, dr.DirectionalStratification(), seed=1, progress=False)
    >>> result.details["ranking"][:2]
    (3, 1)
    """

    pilot: int | None = None
    allocation: str | Sequence[float] = "adaptive"
    stratified: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._normalise(pilot=checks.size("pilot", self.pilot, 10))
        if self.stratified is not None:
            self._normalise(stratified=checks.whole("stratified", self.stratified))
            if self.stratified > tuning.MOST_INPUTS:
                raise ValueError(f"stratified must be at most {tuning.MOST_INPUTS}")
        self._normalise(allocation=strata.checked(self.allocation, self.stratified))

    def _learning_share(self) -> float:
        if self.pilot:  # only the budget limits it
            return tuning.MOST_LEARNING
        return _SHARE if self.allocation == "adaptive" else super()._learning_share()

    def _learning_rays(self, run: Run) -> int:
        return self.pilot or super()._learning_rays(run)

    def _strata(self, run: Run, learnt: Findings) -> Strata:
        dim, rays = run.subject.inputs.dim, learnt.draws.count or self._learning_rays(run)
        given = None if isinstance(self.allocation, str) else np.array(self.allocation)
        count = self.stratified if given is None else len(given).bit_length() - 1
        if count and count > dim:
            raise ValueError(f"The settings stratify {count} inputs, but there are only {dim}.")
        count = count or min(max(rays // 2, 2).bit_length() - 1, dim, tuning.MOST_INPUTS)
        if given is not None:
            return Strata(tuple(range(count)), given / given.sum())
        if not len(learnt.hits):
            return Strata.even(tuple(range(count)))
        masses, weights, directions = learnt.hits[:, 0], learnt.hits[:, 1], learnt.hits[:, 2:]
        exactly = bool(self.stratified) or self.allocation == "even"
        inputs = strata.most_influential(directions, masses, count, exactly=exactly)
        if self.allocation == "even" or learnt.draws.ess > _EVEN_ESS * rays:
            return Strata.even(inputs)
        return strata.allocated(inputs, directions, masses, weights)

    def _details(self, run: Run, state: DirectionalState, best: Findings) -> dict[str, Any]:
        inputs = state.strata.inputs
        adaptive = "ADS-2" if len(inputs) == run.subject.inputs.dim else "ADS-2+"
        variant = adaptive if self.allocation == "adaptive" else "DSS"
        chosen = {"variant": variant, "stratified": named(run, inputs)}
        return chosen | super()._details(run, state, best)
