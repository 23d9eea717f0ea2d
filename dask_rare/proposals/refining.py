"""Improve a mixture from its own weighted draws: refit, split, merge and drop its parts."""

from dataclasses import dataclass, replace

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.proposals.fitting import fit_gaussian, fit_shell, widest_direction
from dask_rare.proposals.gaussian import Gaussian, Mixture
from dask_rare.proposals.histograms import Histograms, fit_histograms
from dask_rare.proposals.shrinkage import FEWEST_POINTS, fitting_weights, from_logs
from dask_rare.records import record
from dask_rare.stats.geometry import effective_sample_size, log_sum, squared_norms

MOST_MODES = 256
#: Up to this many inputs, a handful of points shows where a mode is.
FEW_INPUTS = 10
NEGLIGIBLE = 1e-4
# Batches for which a mode may hold a negligible share before it is dropped.
GRACE = 3


@record("mode")
@dataclass(frozen=True)
class Mode:
    """A part of the mixture, and what is known about the piece of the event that it covers."""

    component: Gaussian | Histograms
    log_mass: float
    ess: float = 0.0  # the effective number of draws behind the fit
    idle: int = 0  # batches in a row in which its mass was negligible


def log_total(modes: tuple[Mode, ...]) -> float:
    """The log-probability of the event, as far as the modes know it."""
    return float(np.logaddexp.reduce([mode.log_mass for mode in modes], initial=-np.inf))


def masses_of(modes: tuple[Mode, ...]) -> Floats:
    """Each mode's share of the event."""
    return from_logs(np.array([mode.log_mass for mode in modes]))


def is_undirected(modes: tuple[Mode, ...]) -> bool:
    """Whether most of the event lies in all directions, or all inputs, alike."""
    return bool(masses_of(modes)[[_favours_no_direction(x.component) for x in modes]].sum() > 0.5)


def _favours_no_direction(component: Gaussian | Histograms) -> bool:
    return (
        len(component.tables) == 1
        if isinstance(component, Histograms)
        else component.width > 1.5 or component.distance(0 * component.centre) < 1
    )


def mixture_of(modes: tuple[Mode, ...], evenness: float) -> Mixture:
    """Shares follow the masses, but for ``evenness`` of the draws, which are spread over all."""
    masses = masses_of(modes)
    floor = np.maximum(masses, NEGLIGIBLE) ** 0.2
    shares = (1 - evenness) * masses + evenness * floor / floor.sum()
    return Mixture(tuple(mode.component for mode in modes), shares)


def first_modes(points: Floats, count: float, log_mass: float) -> tuple[Mode, ...]:
    """Rival guesses from equally weighted, correlated points worth ``count`` independent ones."""
    weights, dim = np.full(len(points), 1 / len(points)), points.shape[1]
    # Among many inputs, points of one family form a clump that is no mode.
    pieces = _divide(
        points, weights, count, np.empty((0, dim)), depth=3 if dim <= FEW_INPUTS else 0
    )
    if dim > FEW_INPUTS:
        pieces = [
            (replace(component, scale=max(component.scale, 0.7), sharpness=1.0), 1.0)
            for component, _ in pieces
        ]
    return (
        *(Mode(component, log_mass + np.log(0.6 * share)) for component, share in pieces),
        Mode(fit_shell(points, weights, count), log_mass + np.log(0.2)),
        Mode(fit_histograms(points, weights, count), log_mass + np.log(0.2)),
    )


def mode_around(strays: Floats, modes: tuple[Mode, ...], log_mass: float) -> Mode:
    """A first guess at a mode that holds the first of ``strays``, as wide as the others are."""
    components = [mode.component for mode in modes if isinstance(mode.component, Gaussian)]
    scale = min(1.5 * min((component.scale for component in components), default=1.0), 1.0)
    near = squared_norms(strays - strays[0]) < 3 * strays.shape[1] * scale**2
    shifted = Gaussian.shifted(strays[near].mean(axis=0))
    return Mode(replace(shifted, spreads=scale * shifted.spreads, scale=scale), log_mass)


def refine(
    modes: tuple[Mode, ...],
    mixture: Mixture,
    points: Floats,
    log_mass: float,
    normals: Floats,
    rng: np.random.Generator,
) -> tuple[Mode, ...]:
    """One step of stochastic expectation-maximisation, on draws of ``mixture`` in the event.

    The mixture starts with the parts of ``modes``, and ``log_mass`` is its estimate of the event's
    probability. Every mode is fitted to its own points, so a light one is learnt well too.
    """
    ratios = mixture.log_ratios(points)
    log_weights = -log_sum(ratios + np.log(mixture.shares)[:, None])
    log_masses = log_weights - log_sum(log_weights) + log_mass
    modes, terms = _compete(modes, ratios[: len(modes)], points, log_masses, normals)
    into = _merged(modes)
    owners = into[np.argmax(terms + rng.gumbel(size=terms.shape), axis=0)]
    refined: list[Mode] = []
    for index in np.unique(into):
        own = owners == index
        depth = 2 if len(modes) + len(refined) < MOST_MODES else 0
        # A mode that draws no hits cannot keep a claim to more than all the draws have found.
        mode = replace(modes[index], log_mass=min(modes[index].log_mass, log_mass))
        refined += _refit(mode, points[own], log_masses[own], normals, depth)
    return _without_idle(refined)


def _compete(
    modes: tuple[Mode, ...], ratios: Floats, points: Floats, log_masses: Floats, normals: Floats
) -> tuple[tuple[Mode, ...], Floats]:
    """The modes and any worthy rival, with the logarithm of each one's claim on each point.

    Local refits cannot see that many poor parts are one shell or one product law. So while the
    weights are uneven, laws fitted to all the points compete with the modes for their shares.
    """
    if len(points) < 2 * FEWEST_POINTS:
        return modes, ratios
    weights = fitting_weights(log_masses, points.shape[1])
    rivals: list[Gaussian | Histograms] = []
    if effective_sample_size(from_logs(log_masses)) < len(points) / 4:
        count, norms = effective_sample_size(weights), squared_norms(points)
        rivals = [
            fit_gaussian(points, weights, count, normals),
            fit_histograms(points, weights, count),
        ]
        # The rivals have seen these points, and pay Akaike's penalty for it.
        fresh = [rival.log_ratio(points, norms) - rival.parameters / count for rival in rivals]
        ratios = np.vstack([ratios, fresh])
    likelihoods = np.exp(ratios - ratios.max(axis=0))
    shares = np.full(len(ratios), 1 / len(ratios))
    for _ in range(12):
        shares = np.maximum(shares * (likelihoods @ (weights / (shares @ likelihoods))), 1e-6)
    kept = np.flatnonzero((np.arange(len(shares)) < len(modes)) | (shares > 0.15))
    total = float(log_sum(log_masses))
    entrants = (*modes, *(Mode(rival, total) for rival in rivals))
    ranked = tuple(replace(entrants[i], log_mass=total + np.log(shares[i])) for i in kept)
    return ranked, ratios[kept] + np.log(shares[kept])[:, None]


def _merged(modes: tuple[Mode, ...]) -> Array:
    """For each mode, the heaviest one that it can hardly be told from: often itself."""
    into = np.arange(len(modes))
    order = np.argsort([-mode.log_mass for mode in modes], kind="stable")
    components = {
        index: component
        for index in order
        if isinstance(component := modes[index].component, Gaussian)
    }
    products = [index for index in order if index not in components]
    into[products] = products[:1]
    indices, centres = (
        list(components),
        np.array([component.centre for component in components.values()]),
    )
    for rank, (index, component) in enumerate(components.items()):
        gaps = np.linalg.norm(centres[:rank] - centres[rank], axis=1)
        near = (indices[earlier] for earlier in np.flatnonzero(gaps < 2 * component.width))
        same = (
            other for other in near if into[other] == other and _alike(components[other], component)
        )
        into[index] = next(same, index)
    return into


def _alike(one: Gaussian, other: Gaussian) -> bool:
    close = max(one.distance(other.centre), other.distance(one.centre)) < 4
    return close and max(one.width, other.width) < 1.5 * min(one.width, other.width)


def _refit(
    mode: Mode, points: Floats, log_masses: Floats, normals: Floats, depth: int
) -> list[Mode]:
    if len(points) < FEWEST_POINTS:
        seen = float(np.logaddexp.reduce(log_masses, initial=mode.log_mass - 1))
        return [replace(mode, log_mass=seen)]
    log_mass, ess = float(log_sum(log_masses)), effective_sample_size(from_logs(log_masses))
    weights = fitting_weights(log_masses, points.shape[1])
    if effective_sample_size(weights) < mode.ess / 2:
        return [replace(mode, log_mass=log_mass)]
    useful = weights > 1e-4 * weights.max()
    points, weights = points[useful], weights[useful] / weights[useful].sum()
    if isinstance(mode.component, Histograms):
        product = fit_histograms(points, weights, effective_sample_size(weights))
        return [Mode(product, log_mass, ess, mode.idle)]
    pieces = _divide(points, weights, effective_sample_size(weights), normals, depth)
    return [
        Mode(component, log_mass + np.log(share), ess * share, mode.idle)
        for component, share in pieces
    ]


def _divide(
    points: Floats, weights: Floats, count: float, normals: Floats, depth: int
) -> list[tuple[Gaussian, float]]:
    """One part for the points, or more if Akaike's criterion clearly prefers them; with shares."""
    whole = fit_gaussian(points, weights, count, normals)
    dim = points.shape[1]
    # No convex event has a conditional variance above one, so a wider part may hold several.
    if not depth or (dim > FEW_INPUTS and whole.spreads.max(initial=0) < 1.15):
        return [(whole, 1.0)]
    side = _two_means(points, weights)
    pieces: list[tuple[Gaussian, float]] = []
    for half in (side, ~side):
        share = float(weights[half].sum())
        own = weights[half] / max(share, 1e-300)
        worth = (
            count * effective_sample_size(own) / effective_sample_size(weights) if share else 0.0
        )
        if half.sum() < FEWEST_POINTS or worth < 3:
            return [(whole, 1.0)]
        found = _divide(points[half], own, worth, normals, depth - 1)
        pieces += [(component, share * within) for component, within in found]
    terms = np.array([np.log(share) - component.log_weights(points) for component, share in pieces])
    gain = weights @ (log_sum(terms) + whole.log_weights(points))
    extra = sum(component.parameters for component, _ in pieces) - whole.parameters
    return pieces if gain > 0.08 * len(pieces) + max(extra, dim) / count else [(whole, 1.0)]


def _two_means(points: Floats, weights: Floats) -> Array:
    centred = points - weights @ points
    side = centred @ widest_direction(centred * np.sqrt(weights)[:, None]) > 0
    for _ in range(4):
        if side.all() or not side.any():
            break
        one, other = ((weights * half) @ centred / (weights @ half) for half in (side, ~side))
        side = centred @ (one - other) > (one @ one - other @ other) / 2
    return side


def _without_idle(modes: list[Mode]) -> tuple[Mode, ...]:
    aged = [
        replace(mode, idle=mode.idle + 1 if mass < NEGLIGIBLE else 0)
        for mode, mass in zip(modes, masses_of(tuple(modes)), strict=True)
    ]
    return tuple(mode for mode in aged if mode.idle < GRACE)
