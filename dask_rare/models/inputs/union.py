"""The one law of the inputs behind the models of a combined event."""

from collections.abc import Sequence

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.models.inputs.base import Inputs
from dask_rare.models.inputs.independent import Independent
from dask_rare.models.inputs.joint import Joint
from dask_rare.models.inputs.marginal import Marginal

_REFUSAL = "Events can be combined only if their models have the same inputs"


def united(parts: Sequence[Inputs]) -> Inputs:
    """Inputs that hold each of ``parts``. Named laws may come in any order, and as subsets."""
    if all(part is parts[0] or part.same_as(parts[0]) for part in parts):
        return parts[0]
    laws: dict[str, Marginal] = {}
    for part in parts:
        marginals = part.marginal_laws if isinstance(part, Joint) else part.marginals
        if not (part.names and marginals):
            raise ValueError(f"{_REFUSAL}, or name them in dicts of SciPy laws.")
        for name, law in zip(part.names, marginals, strict=True):
            if laws.setdefault(name, law).key != law.key:
                raise ValueError(f"{_REFUSAL}: {name!r} is {laws[name]} in one, and {law} in one.")
    for whole in parts:
        if whole.size == len(laws) and all(_is_tied_alike(whole, part) for part in parts):
            return whole
    if all(part.marginals for part in parts):
        return Independent(list(laws.values()), tuple(laws))
    raise ValueError(
        f"{_REFUSAL}: with a copula, one model must have them all, and the others must tie "
        "theirs together in the same way."
    )


def _is_tied_alike(whole: Inputs, part: Inputs) -> bool:
    """Some of the inputs of a Gaussian or Student copula have that of the correlation's block."""
    names = part.names or ()
    (wide, wide_df), (own, own_df) = _copula(whole, names), _copula(part, names)
    return len(names) == 1 or (wide_df == own_df and np.allclose(wide, own, rtol=0, atol=1e-12))


def _copula(inputs: Inputs, names: tuple[str, ...]) -> tuple[Floats, float | None]:
    if not isinstance(inputs, Joint):
        return np.eye(len(names)), None
    columns = [(inputs.names or ()).index(name) for name in names]
    return inputs.copula.correlation[np.ix_(columns, columns)], getattr(inputs.copula, "df", None)
