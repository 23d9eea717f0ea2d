"""Estimate tiny probabilities on Dask, with error bars that hold and runs that resume."""

from dask_rare.api import estimate, expectation, load, tail_quantile
from dask_rare.errors import CheckpointError, ModelError, RareError, RareWarning
from dask_rare.methods import directional, extremes, importance, processes
from dask_rare.methods.auto import Auto
from dask_rare.methods.directional import *  # noqa: F403
from dask_rare.methods.extremes import *  # noqa: F403
from dask_rare.methods.importance import *  # noqa: F403
from dask_rare.methods.monte_carlo import MonteCarlo
from dask_rare.methods.processes import *  # noqa: F403
from dask_rare.methods.splitting import Splitting
from dask_rare.models.inputs import Density, GaussianCopula, Joint, NatafCopula, StudentCopula
from dask_rare.models.model import Model
from dask_rare.result import Result

__version__ = "0.1.0"

__all__ = [
    "Auto",
    "CheckpointError",
    "Density",
    "GaussianCopula",
    "Joint",
    "Model",
    "ModelError",
    "MonteCarlo",
    "NatafCopula",
    "RareError",
    "RareWarning",
    "Result",
    "Splitting",
    "StudentCopula",
    "estimate",
    "expectation",
    "load",
    "tail_quantile",
]
__all__ += directional.__all__ + extremes.__all__ + importance.__all__ + processes.__all__
