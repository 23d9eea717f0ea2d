"""A first component for a failure mode whose design point is known, from a few more calls."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.proposals.refining import Mode
from dask_rare.proposals.shells import Shell
from dask_rare.proposals.wedges import Wedge
from dask_rare.sampling.design_points import tuning
from dask_rare.sampling.design_points.limit_state import crossing, extended, nearest_point
from dask_rare.sampling.design_points.lockstep import Asking
from dask_rare.sampling.design_points.search import Outcome, Search
from dask_rare.stats.geometry import unit_rows


def modes_at(search: Search, found: Outcome) -> Asking[tuple[Mode, ...]]:
    """Components at the design point; or a shell, if the mode surrounds the origin."""
    beta, basis = float(np.linalg.norm(found.hit)), found.normals[:0]
    for normal in found.normals:
        basis = extended(basis, normal)
    if not beta or not len(basis):
        return (Mode(Gaussian.shifted(found.hit), float(special.log_ndtr(-beta))),)
    is_whole = False
    if found.step:
        basis, is_whole = yield from _active_directions(search, found, basis)
    if not is_whole:
        return ((yield from _shifted(search, found.hit)),)
    modes = yield from _fitted(search, found, basis)
    if len(basis) > 1:
        turned = unit_rows(search.gradients.rng.standard_normal((tuning.NEARBY_POINTS, len(basis))))
        radius = beta + tuning.NEARBY
        if np.mean((yield (radius * turned @ basis).clip(-search.limit, search.limit)) >= 0) > 0.5:
            return (Mode(shell := Shell.beyond(basis, beta), shell.log_beyond(beta)),)
    return modes


def _active_directions(
    search: Search, found: Outcome, basis: Floats
) -> Asking[tuple[Floats, bool]]:
    """Extend ``basis`` by gradients near the design point, and say if it came to hold them all."""
    hit, rng = found.hit, search.gradients.rng
    for spread in tuning.NEARBY, tuning.NEARBY / 2, tuning.NEARBY / 4:  # a small mode is missed
        noise = spread * rng.standard_normal((tuning.NEARBY_POINTS, len(hit)))
        noise -= np.outer(noise @ hit, hit) / (hit @ hit)
        strides = np.linspace(0, 2 * spread, len(noise)) / np.linalg.norm(hit)
        sites = (hit + np.outer(strides, hit) + noise).clip(-search.limit, search.limit)
        margins = yield sites
        for site, margin in zip(sites[margins >= 0], margins[margins >= 0], strict=True):
            if len(basis) >= min(len(hit), tuning.MOST_AXES):
                return basis, len(basis) == len(hit)
            gradient = yield from search.gradients.at(site, margin, found.step)
            if len(basis) == len(basis := extended(basis, unit_rows(gradient[None])[0])):
                return basis, True
    return basis, len(basis) < tuning.MOST_AXES or len(basis) == len(hit)


def _shifted(search: Search, hit: Floats) -> Asking[Mode]:
    """The inputs' own law, moved along the ray until about half of its draws are in the event."""
    strides, limit = np.linspace(*tuning.SHIFTS, 3 * tuning.NEARBY_POINTS), search.limit
    noise = search.gradients.rng.standard_normal((len(strides), len(hit)))
    inside = np.mean((yield (np.outer(strides, hit) + noise).clip(-limit, limit)) >= 0)
    centre, basis = hit * np.quantile(strides, 1 - inside) if inside else hit, unit_rows(hit[None])
    log_mass = float(special.log_ndtr(-np.linalg.norm(centre)))
    mode = Mode(Gaussian.shifted(centre), log_mass, basis=basis)
    if inside > tuning.SELDOM:
        return mode
    # The mode may be small in every direction: narrow the law about its deepest point on the ray.
    on_ray = (hit + np.outer(tuning.SHRINKS, 2 * basis[0])).clip(-limit, limit)
    margins = yield on_ray
    if margins[0] >= 0 or margins.max() < 0:
        return mode
    centre, scales = on_ray[margins.argmax()], np.resize(tuning.SHRINKS, len(noise)) / 2
    hits = (yield (centre + scales[:, None] * noise).clip(-limit, limit)) >= 0
    scale, shifted = float(np.quantile(scales, hits.mean())), Gaussian.shifted(centre)
    small = replace(shifted, spreads=scale * shifted.spreads, scale=scale)
    return Mode(small, len(hit) * math.log(scale) - float(centre @ centre) / 2)


def _fitted(search: Search, found: Outcome, basis: Floats) -> Asking[tuple[Mode, ...]]:
    """A normal law with about the moments of the inputs' law within the mode.

    Beyond a face whose Lagrange multiplier is m, the depth is nearly exponential with mean 1 / m.
    How thick and how wide the mode is comes from calls.
    """
    hit, beta = found.hit, float(np.linalg.norm(found.hit))
    faces, rates = _faces(found)
    to_point = np.linalg.pinv(faces)
    depths = 1 / (rates + 1)
    inward = to_point @ depths
    margins = yield np.array([hit, hit + 2 * inward]).clip(-search.limit, search.limit)
    if margins[0] >= 0 > margins[1]:
        miss = hit + 2 * inward
        for _ in range(2):  # a thin band needs a finer bracket than a limit state does
            miss, far, _ = yield from crossing(miss, margins[1], hit, margins[0])
        depths *= np.linalg.norm((far + miss) / 2 - hit) / np.linalg.norm(2 * inward)
    centre = hit + to_point @ depths
    flat = basis - basis @ to_point @ faces
    lengths, across = np.linalg.svd(flat, full_matrices=False)[1:]
    across, widths = across[lengths > 0.5], np.ones(0)
    if len(across):
        offsets = np.multiply.outer([*tuning.WIDTHS, *np.negative(tuning.WIDTHS)], across)
        probes = (centre + offsets).reshape(-1, len(hit)).clip(-search.limit, search.limit)
        inside = ((yield probes) >= 0).reshape(-1, len(across)).mean(axis=0)
        widths = np.interp(inside, np.linspace(0, 1, len(tuning.DEVIATIONS)), tuning.DEVIATIONS)
    root = np.hstack([to_point * tuning.SPREAD_MARGIN * depths, across.T * widths])
    axes, spreads = np.linalg.svd(root, full_matrices=False)[:2]
    volume = np.log(np.linalg.svd(to_point * depths, compute_uv=False) / math.sqrt(2 * math.pi))
    log_mass = -(beta**2) / 2 + volume.sum() + np.log(widths).sum()
    kept = Gaussian(axes, centre @ axes, spreads.clip(1e-9, 1.0))
    mode = Mode(kept, float(min(log_mass, 0.0)), basis=basis)
    if not 1 < len(faces) == np.linalg.matrix_rank(faces, tol=tuning.NEW_DIRECTION):
        return (mode,)
    wedge = Wedge(faces, faces @ hit - tuning.CONVERGED / 2, tuning.SPREAD_MARGIN * depths)
    half = mode.log_mass - math.log(2)
    return replace(mode, log_mass=half), Mode(wedge, half)


def _faces(found: Outcome) -> tuple[Floats, Floats]:
    """The normals of the faces that meet at the design point, and their Lagrange multipliers."""
    nearest = nearest_point(found.normals, found.offsets)
    faces: list[Floats] = []
    for index in np.argsort(-nearest[1]) if nearest else ():
        normal, rate = found.normals[index], nearest[1][index]  # type: ignore[index]
        same = [
            i
            for i, face in enumerate(faces)
            if face @ normal > tuning.ONE_FACE * np.linalg.norm(face)
        ]
        if same:
            faces[same[0]] = faces[same[0]] + rate * normal
        elif rate > 0:
            faces.append(rate * normal)
    # The hit's own direction is only near the normal, and a thin band would slip past that.
    pushes = np.array(faces or [found.hit])
    return unit_rows(pushes), np.linalg.norm(pushes, axis=1)
