"""Find the event on the surrogate, and fit a defensive mixture to it. The model is not called."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.engine.run import Goal, Run
from dask_rare.models.model import Model
from dask_rare.models.subject import Question
from dask_rare.proposals import refining
from dask_rare.proposals.defences import with_defence
from dask_rare.proposals.gaussian import Gaussian, Mixture
from dask_rare.proposals.refining import Mode
from dask_rare.proposals.tuning import NEGLIGIBLE
from dask_rare.sampling import quantiles
from dask_rare.sampling.subset.simulation import SubsetState, pilot
from dask_rare.sampling.surrogate import tuning
from dask_rare.sampling.surrogate.emulator import Emulator
from dask_rare.stats.geometry import log_sum, reliability_index, squared_norms


@dataclass(frozen=True)
class Region:
    """Where the event may be: its ``modes``, and about its log-probability."""

    modes: tuple[Mode, ...]
    log_mass: float

    @property
    def mixture(self) -> Mixture:
        fitted = refining.mixture_of(self.modes, tuning.EVENNESS)
        return with_defence(fitted, reliability_index(self.log_mass))


def quantile(run: Run, emulator: Emulator) -> Floats:
    """Move the emulator's margin to its own quantile, and give that as a score."""
    probability, (margin,) = run.question.probability or 1.0, emulator.margins
    question = Question(
        "quantile", Model(emulator.mean, run.subject.inputs.dim) > math.inf, probability
    )
    cheap, subsets = Run(question, Goal(), int(run.rng().integers(2**52)), None), SubsetState()
    while subsets.outcome is None and subsets.log_reached > math.log(probability):
        subsets = pilot(cheap, subsets, tuning.QUANTILE_PARTICLES, tuning.KEEP, traced=True)
    margin.shift += np.nan_to_num(quantiles.of(cheap, subsets.curve).signed())
    return margin.scores_at(np.zeros(1))


def locate(run: Run, emulator: Emulator, hits: Floats) -> Region:
    """``hits`` are points known to be in the event."""
    rng, dim = run.rng(), hits.shape[1]
    question = Question("probability", Model(emulator.optimistic, dim) >= 0)
    cheap, subsets = Run(question, Goal(), int(rng.integers(2**52)), None), SubsetState()
    while subsets.outcome is None and len(subsets.levels) < tuning.MOST_LEVELS:
        subsets = pilot(cheap, subsets, tuning.PARTICLES, tuning.KEEP)
    log_mass = subsets.log_reached
    if subsets.sample and len(points := subsets.sample.points) > 1:
        modes = refining.first_modes(points, max(len(points) * tuning.KEEP, 4.0), log_mass)
    else:  # nothing is suspected, so look all around
        log_mass = max(log_mass, float(special.log_ndtr(-tuning.FIRST_LIMIT)))
        modes = (Mode(Gaussian.scaled(dim, tuning.WIDEST), log_mass),)
    region = _with_known(Region(modes, log_mass), emulator, hits, rng)
    for _ in range(tuning.REFITS):
        points = (mixture := region.mixture).draw(tuning.REFIT_DRAWS, rng)
        if len(inside := points[emulator.optimistic(points) >= 0]) > 1:
            log_mass = float(log_sum(mixture.log_weights(inside))) - math.log(len(points))
            modes = refining.refine(region.modes, mixture, inside, log_mass, rng)
            region = Region(modes, log_mass)
    return _with_known(region, emulator, hits, rng)


def _with_known(
    region: Region, emulator: Emulator, hits: Floats, rng: np.random.Generator
) -> Region:
    """Add a mode where the ray to a known hit enters the event, if few draws fall there."""
    if not len(hits):
        return region
    hits = hits[np.argsort(-region.mixture.log_weights(hits) - squared_norms(hits) / 2)]
    hits = hits[: tuning.MOST_RAYS]
    rays = np.linspace(0, 1, tuning.RAY_POINTS + 1)[1:, None, None] * hits
    inside = emulator.mean(rays.reshape(-1, hits.shape[1])).reshape(rays.shape[:2]) >= 0
    inside[-1] = True
    entries = rays[inside.argmax(axis=0), np.arange(len(hits))]
    for entry in entries[np.argsort(squared_norms(entries))]:
        log_mass = float(special.log_ndtr(-np.linalg.norm(entry)))
        matters = log_mass > region.log_mass + math.log(NEGLIGIBLE)
        if matters and region.mixture.log_weights(entry[None])[0] > region.log_mass + 4:
            mode = Mode(Gaussian.shifted(entry), log_mass)
            region = Region((*region.modes, mode), float(np.logaddexp(region.log_mass, log_mass)))
    return region
