"""Estimate tiny probabilities on Dask, with error bars that hold and runs that resume."""

from dask_rare import truncated
from dask_rare.api import estimate, expectation, load, load_calls, tail_quantile
from dask_rare.errors import CheckpointError, ModelError, RareError, RareWarning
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
from dask_rare.models.chains.chain import MarkovChain
from dask_rare.models.command import Command
from dask_rare.models.events import at_least
from dask_rare.models.inputs import (
    Conditional,
    Density,
    GaussianCopula,
    Joint,
    NatafCopula,
    StudentCopula,
    from_moments,
)
from dask_rare.models.mean import SampleMean
from dask_rare.models.model import Model
from dask_rare.models.networks.network import Network
from dask_rare.models.process import Process
from dask_rare.models.repairable.system import RepairableSystem
from dask_rare.results.result import Result
from dask_rare.sampling.cross_entropy.family import Family

__version__ = "0.1.0"

__all__ = [
    "FORM",
    "SORM",
    "Auto",
    "CheckpointError",
    "Chib",
    "Command",
    "Conditional",
    "ConditionedWalk",
    "CrossEntropy",
    "Density",
    "Directional",
    "DirectionalStratification",
    "Family",
    "GaussianCopula",
    "ImportanceSampling",
    "InteractingParticles",
    "Joint",
    "LastParticle",
    "MarkovChain",
    "MarkovChainIS",
    "Model",
    "ModelError",
    "MonteCarlo",
    "NatafCopula",
    "Network",
    "PathSplitting",
    "Process",
    "RareError",
    "RareWarning",
    "RepairableSystem",
    "Result",
    "SampleMean",
    "Splitting",
    "StudentCopula",
    "Surrogate",
    "Twisting",
    "VarianceMinimization",
    "ZeroVariance",
    "at_least",
    "estimate",
    "expectation",
    "from_moments",
    "load",
    "load_calls",
    "tail_quantile",
    "truncated",
]
