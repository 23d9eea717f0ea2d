"""Dependent inputs, and the reading of whatever a user gives as ``inputs``."""

from typing import Any

from dask_rare.models.inputs import openturns
from dask_rare.models.inputs.arranging import read_entries
from dask_rare.models.inputs.base import Inputs
from dask_rare.models.inputs.composite import Composite, assembled
from dask_rare.models.inputs.copulas import Copula, GaussianCopula, NatafCopula
from dask_rare.models.inputs.correlations import read_correlation
from dask_rare.models.inputs.entries import tied


class Joint(Composite):
    """Inputs with given marginal laws, tied together by a copula.

    Parameters
    ----------
    marginals : list or dict of distributions
        The law of each input. With a dict, the score gets one keyword argument per name.
        Constants and `Conditional` laws may stand among them, and need no row in the copula.
    copula : GaussianCopula, NatafCopula, StudentCopula, array_like, DataFrame or dict
        Its rows are matched to ``marginals`` by label where both have names, and else follow their
        order. A bare correlation means a Gaussian copula.

    Examples
    --------
    >>> from scipy import stats
    >>> import dask_rare as dr
    >>> marginals = {"wind": stats.gumbel_r(20, 4), "wave": stats.lognorm(0.3)}
    >>> loads = dr.Joint(marginals, dr.NatafCopula(0.6))
    >>> dr.Model(lambda wind, wave: wind + 10 * wave, loads)
    Model(score, 2 inputs)
    """

    def __init__(self, marginals: Any, copula: Any) -> None:
        entries = read_entries(marginals, "marginals")
        if openturns.is_law(copula):
            entries = openturns.with_copula(entries, copula, "copula")
        elif isinstance(copula, Copula | NatafCopula):
            entries = tied(entries, copula)
        else:
            read_correlation("copula", copula)  # so that an error names this argument
            entries = tied(entries, GaussianCopula(copula))
        super().__init__(entries, "marginals")


def as_inputs(inputs: Any, argument: str = "inputs") -> Inputs:
    """Normalise whatever a user may give as ``inputs``. Errors name ``argument``."""
    if isinstance(inputs, Inputs):
        return inputs
    return assembled(read_entries(inputs, argument), argument)
