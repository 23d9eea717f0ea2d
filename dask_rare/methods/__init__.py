"""A file or a folder for each public method. None imports another, except `auto`."""

from dask_rare.methods.auto import Auto, Surrogate
from dask_rare.methods.chib import Chib
from dask_rare.methods.conditioned_walk import ConditionedWalk
from dask_rare.methods.cross_entropy import CrossEntropy
from dask_rare.methods.directional import Directional
from dask_rare.methods.directional_stratification import DirectionalStratification
from dask_rare.methods.form import FORM, SORM
from dask_rare.methods.importance_sampling import ImportanceSampling
from dask_rare.methods.interacting_particles import InteractingParticles
from dask_rare.methods.last_particle import LastParticle
from dask_rare.methods.markov_chain_is import MarkovChainIS
from dask_rare.methods.monte_carlo import MonteCarlo
from dask_rare.methods.path_splitting import PathSplitting
from dask_rare.methods.splitting import Splitting
from dask_rare.methods.twisting import Twisting
from dask_rare.methods.variance_minimization import VarianceMinimization
from dask_rare.methods.zero_variance import ZeroVariance

__all__ = [
    "FORM",
    "SORM",
    "Auto",
    "Chib",
    "ConditionedWalk",
    "CrossEntropy",
    "Directional",
    "DirectionalStratification",
    "ImportanceSampling",
    "InteractingParticles",
    "LastParticle",
    "MarkovChainIS",
    "MonteCarlo",
    "PathSplitting",
    "Splitting",
    "Surrogate",
    "Twisting",
    "VarianceMinimization",
    "ZeroVariance",
]
