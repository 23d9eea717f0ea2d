"""Improve a mixture from its own weighted draws: refit, split, merge and drop its components."""

from dataclasses import dataclass, replace

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.proposals import tuning
from dask_rare.proposals.clustering import bisect
from dask_rare.proposals.fitting import fit_gaussian, fit_shell
from dask_rare.proposals.gaussian import Gaussian, Mixture
from dask_rare.proposals.half_spaces import HalfSpaces
from dask_rare.proposals.histograms import Histograms, fit_histograms
from dask_rare.proposals.shells import Shell
from dask_rare.proposals.shrinkage import fitting_weights, from_logs
from dask_rare.proposals.wedges import Wedge
from dask_rare.records import record
from dask_rare.stats.geometry import effective_sample_size, log_sum, squared_norms


@record("mode")
@dataclass(frozen=True)
class Mode:
    """A component of the mixture, and the log-probability of the failure mode that it covers."""

    component: Gaussian | Histograms | Shell | Wedge | HalfSpaces
    log_mass: float
    ess: float = 0.0  # the effective number of draws behind the fit
    idle: int = 0  # batches in a row in which its mass was negligible
    basis: Floats | None = None  # orthonormal rows: directions in which its score is known to vary


def log_total(modes: tuple[Mode, ...]) -> float:
    """The logarithm of the modes' summed probabilities."""
    return float(np.logaddexp.reduce([mode.log_mass for mode in modes], initial=-np.inf))


def masses_of(modes: tuple[Mode, ...]) -> Floats:
    """Each mode's share of the event."""
    return from_logs(np.array([mode.log_mass for mode in modes]))


def mixture_of(modes: tuple[Mode, ...], evenness: float) -> Mixture:
    """A mixture with shares proportional to mass, except for ``evenness``, spread over all."""
    masses = masses_of(modes)
    floor = np.maximum(masses, tuning.NEGLIGIBLE) ** tuning.EVEN_POWER
    shares = (1 - evenness) * masses + evenness * floor / floor.sum()
    return Mixture(tuple(mode.component for mode in modes), shares)


def first_modes(points: Floats, count: float, log_mass: float) -> tuple[Mode, ...]:
    """Competing first fits to equally weighted, correlated points of effective size ``count``."""
    weights, dim = np.full(len(points), 1 / len(points)), points.shape[1]
    if dim <= tuning.FEW_INPUTS:
        pieces = bisect(points, weights, count, None, tuning.FIRST_SPLITS)
    else:  # points with a common ancestor form a cluster that is no mode
        one = fit_gaussian(points, weights, count)
        pieces = [(replace(one, scale=max(one.scale, tuning.FIRST_SCALE), sharpness=1.0), 1.0)]
    return (
        *(Mode(one, log_mass + np.log(tuning.GAUSSIAN_SHARE * share)) for one, share in pieces),
        Mode(fit_shell(points, weights, count), log_mass + np.log(tuning.OTHER_SHARE)),
        Mode(fit_histograms(points, weights, count), log_mass + np.log(tuning.OTHER_SHARE)),
    )


def refine(
    modes: tuple[Mode, ...],
    mixture: Mixture,
    points: Floats,
    log_mass: float,
    rng: np.random.Generator,
    log_values: Floats | float = 0.0,
) -> tuple[Mode, ...]:
    """One step of stochastic expectation-maximisation, on draws of ``mixture`` in the event.

    The mixture starts with the components of ``modes``, and ``log_mass`` is its estimate of the
    event's log-probability. Every mode is fitted to its own points, so a minor one is fitted well.
    For an expectation, ``log_values`` weigh the points too.
    """
    ratios = mixture.log_ratios(points)
    log_weights = log_values - log_sum(ratios + np.log(mixture.shares)[:, None])
    log_masses = log_weights - log_sum(log_weights) + log_mass
    modes, terms = _compete(modes, ratios[: len(modes)], points, log_masses)
    into = _merged(modes)
    owners = into[np.argmax(terms + rng.gumbel(size=terms.shape), axis=0)]
    refined: list[Mode] = []
    for index in np.unique(into):
        own = owners == index
        depth = tuning.LATER_SPLITS if len(modes) + len(refined) < tuning.MOST_MODES else 0
        # A mode that draws no hits cannot keep a mass above the estimate of the whole event.
        mode = replace(modes[index], log_mass=min(modes[index].log_mass, log_mass))
        refined += _refit(mode, points[own], log_masses[own], depth)
    aged = [
        replace(mode, idle=mode.idle + 1 if mass < tuning.NEGLIGIBLE else 0)
        for mode, mass in zip(refined, masses_of(tuple(refined)), strict=True)
    ]
    return tuple(mode for mode in aged if mode.idle < tuning.GRACE)


def _compete(
    modes: tuple[Mode, ...], ratios: Floats, points: Floats, log_masses: Floats
) -> tuple[tuple[Mode, ...], Floats]:
    """The modes and any global fit that earns a share, with unnormalised log-responsibilities.

    Local refits cannot see that many poor components are one shell or one product law. So while the
    weights are uneven, laws fitted to all the points join the modes, and EM sets the shares.
    """
    if len(points) < 2 * tuning.FEWEST_POINTS:
        return modes, ratios + np.log(masses_of(modes) + 1e-300)[:, None]
    weights = fitting_weights(log_masses, points.shape[1])
    rivals: list[Gaussian | Histograms] = []
    if effective_sample_size(from_logs(log_masses)) < tuning.UNEVEN * len(points):
        count, norms = effective_sample_size(weights), squared_norms(points)
        rivals.append(fit_gaussian(points, weights, count))
        rivals.append(fit_histograms(points, weights, count))
        # The rivals have seen these points, and pay Akaike's penalty for it.
        fresh = [rival.log_ratio(points, norms) - rival.parameters / count for rival in rivals]
        ratios = np.vstack([ratios, fresh])
    likelihoods = np.exp(ratios - ratios.max(axis=0))
    shares = np.full(len(ratios), 1 / len(ratios))
    for _ in range(tuning.EM_STEPS):
        shares *= likelihoods @ (weights / (shares @ likelihoods))
        shares = np.maximum(shares, tuning.LEAST_WEIGHT)
    # A few points cannot tell many modes' shares, so the old ones act as a Dirichlet prior.
    prior = tuning.PRIOR_POINTS * len(modes) / effective_sample_size(weights)
    shares[: len(modes)] += prior * masses_of(modes)
    shares /= shares.sum()
    kept = np.flatnonzero((np.arange(len(shares)) < len(modes)) | (shares > tuning.RIVAL_SHARE))
    total = float(log_sum(log_masses))
    entrants = (*modes, *(Mode(rival, total) for rival in rivals))
    ranked = tuple(replace(entrants[i], log_mass=total + np.log(shares[i])) for i in kept)
    return ranked, ratios[kept] + np.log(shares[kept])[:, None]


def _merged(modes: tuple[Mode, ...]) -> Array:
    """For each mode, the index of the heaviest one that it can hardly be told from, or its own."""
    into = np.arange(len(modes))
    order = np.argsort([-mode.log_mass for mode in modes], kind="stable")
    gaussians = {i: one for i in order if isinstance(one := modes[i].component, Gaussian)}
    products = [i for i in order if isinstance(modes[i].component, Histograms)]
    into[products] = products[:1]
    indices, centres = list(gaussians), np.array([one.centre for one in gaussians.values()])
    for rank, (index, one) in enumerate(gaussians.items()):
        gaps = np.linalg.norm(centres[:rank] - centres[rank], axis=1)
        near = (indices[i] for i in np.flatnonzero(gaps < tuning.SAME_SDS * one.width))
        into[index] = next((i for i in near if into[i] == i and _alike(gaussians[i], one)), index)
    return into


def _alike(one: Gaussian, other: Gaussian) -> bool:
    close = max(one.distance(other.centre), other.distance(one.centre)) < tuning.SAME_SDS**2
    return close and max(one.width, other.width) < tuning.SAME_WIDTH * min(one.width, other.width)


def _refit(mode: Mode, points: Floats, log_masses: Floats, depth: int) -> list[Mode]:
    """The mode fitted to its own points, perhaps split. With too few, only its mass changes."""
    if len(points) < tuning.FEWEST_POINTS:
        seen = float(np.logaddexp.reduce(log_masses, initial=mode.log_mass))
        return [replace(mode, log_mass=seen - np.log(2))]  # the mean of the old mass and the new
    log_mass, ess = float(log_sum(log_masses)), effective_sample_size(from_logs(log_masses))
    weights = fitting_weights(log_masses, points.shape[1])
    if effective_sample_size(weights) < tuning.KEPT_ESS * mode.ess:
        return [replace(mode, log_mass=log_mass)]
    useful = weights > tuning.USEFUL_WEIGHT * weights.max()
    points, weights = points[useful], weights[useful] / weights[useful].sum()
    if isinstance(mode.component, Histograms):
        product = fit_histograms(points, weights, effective_sample_size(weights))
        return [Mode(product, log_mass, ess, mode.idle)]
    if isinstance(mode.component, Shell | Wedge | HalfSpaces):
        shaped = mode.component.refitted(points, weights, effective_sample_size(weights))
        return [Mode(shaped, log_mass, ess, mode.idle)]
    pieces = bisect(points, weights, effective_sample_size(weights), mode.basis, depth)
    return [
        replace(mode, component=one, log_mass=log_mass + np.log(share), ess=ess * share)
        for one, share in pieces
    ]
