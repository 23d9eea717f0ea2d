"""The law of a model's inputs, and the map to it from the space in which methods work."""

from dask_rare.models.inputs.base import Inputs, Warn
from dask_rare.models.inputs.conditional import Conditional
from dask_rare.models.inputs.copulas import GaussianCopula, NatafCopula, StudentCopula
from dask_rare.models.inputs.density import Density
from dask_rare.models.inputs.joint import Joint, as_inputs
from dask_rare.models.inputs.marginal import Marginal
from dask_rare.models.inputs.moments import from_moments

__all__ = [
    "Conditional",
    "Density",
    "GaussianCopula",
    "Inputs",
    "Joint",
    "Marginal",
    "NatafCopula",
    "StudentCopula",
    "Warn",
    "as_inputs",
    "from_moments",
]
