"""The law of a model's inputs, and the map to it from the space in which methods work."""

from dask_rare.models.inputs.base import Inputs, Warn
from dask_rare.models.inputs.copulas import GaussianCopula, NatafCopula, StudentCopula
from dask_rare.models.inputs.density import Density
from dask_rare.models.inputs.joint import Joint, as_inputs
from dask_rare.models.inputs.marginal import Marginal

__all__ = [
    "Density",
    "GaussianCopula",
    "Inputs",
    "Joint",
    "Marginal",
    "NatafCopula",
    "StudentCopula",
    "Warn",
    "as_inputs",
]
