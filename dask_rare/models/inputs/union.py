"""The one law of the inputs behind the models of a combined event."""

from collections.abc import Sequence

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.models.inputs.base import Inputs, unheard
from dask_rare.models.inputs.composite import Composite, assembled, entries_of
from dask_rare.models.inputs.conditional import Conditional, Dependent
from dask_rare.models.inputs.entries import Entries, Tie
from dask_rare.models.inputs.marginal import Marginal

_REFUSAL = "Events can be combined only if their models have the same inputs"


def united(parts: Sequence[Inputs]) -> Inputs:
    """Inputs that hold each of ``parts``. Named laws may come in any order, and as subsets."""
    if all(part is parts[0] or part.same_as(parts[0]) for part in parts):
        return parts[0]
    names = [*dict.fromkeys(name for part in parts for name in part.names or ())]
    places = {name: column for column, name in enumerate(names)}
    laws: dict[str, Marginal | Conditional | Dependent] = {}
    moved = []
    for part in parts:
        if not (part.names and (entries := entries_of(part))):
            raise ValueError(f"{_REFUSAL}, or name them in dicts of SciPy laws.")
        moved.append(entries.moved([places[name] for name in part.names]))
        for name, law in zip(part.names, moved[-1].laws, strict=True):
            if _key(laws.setdefault(name, law)) != _key(law):
                raise ValueError(f"{_REFUSAL}: {name!r} is {laws[name]} in one, and {law} in one.")
    wholes = [part for part in parts if part.size == len(names)]
    whole = next((one for one in wholes if all(_is_tied_alike(one, x) for x in parts)), None)
    if whole is None:
        ties = [tie for entries in moved for tie in entries.ties]
        whole = assembled(Entries([*laws.values()], _disjoint(ties), tuple(names), {**places}))
    if not all(_is_tied_alike(whole, part) for part in parts):
        raise ValueError(
            f"{_REFUSAL}: with a copula, one model must have all of its inputs, and the others "
            "must tie theirs together in the same way."
        )
    for part in parts:
        _require_same_conditionals(whole, part)
    return whole


def _key(law: object) -> object:
    if isinstance(law, Dependent):
        return sorted(law.columns)
    return law.key if isinstance(law, Marginal) else law


def _disjoint(ties: list[Tie]) -> list[Tie]:
    """The widest copulas that share no input."""
    kept: list[Tie] = []
    for tie in sorted(ties, key=lambda tie: -len(tie.columns)):
        if not any({*tie.columns} & {*other.columns} for other in kept):
            kept.append(tie)
    return kept


def _is_tied_alike(whole: Inputs, part: Inputs) -> bool:
    """Some of the inputs of a Gaussian or Student copula have that of the correlation's block."""
    names = part.names or ()
    (wide, wide_students), (own, own_students) = _copula(whole, names), _copula(part, names)
    return wide_students == own_students and np.allclose(wide, own, rtol=0, atol=1e-12)


def _copula(inputs: Inputs, names: tuple[str, ...]) -> tuple[Floats, dict[frozenset[str], float]]:
    """The correlation of these inputs, and the groups of them that share a Student copula."""
    every, matrix, students = inputs.names or (), np.eye(inputs.size), {}
    for tie in inputs.entries.ties if isinstance(inputs, Composite) else ():
        matrix[np.ix_(tie.columns, tie.columns)] = tie.copula.correlation
        group = frozenset(every[column] for column in tie.columns) & {*names}
        if tie.copula.df and len(group) > 1:
            students[group] = tie.copula.df
    columns = [*map(every.index, names)]
    return matrix[np.ix_(columns, columns)], students


def _require_same_conditionals(whole: Inputs, part: Inputs) -> None:
    """Functions cannot be compared, so their laws are, on trial rows."""
    if part is whole or not (isinstance(whole, Composite) and isinstance(part, Composite)):
        return
    columns = [*map((whole.names or ()).index, part.names or ())]
    x, scores = (rows[:, columns] for rows in whole.trial_rows())
    for column, law in enumerate(part.entries.laws):
        if isinstance(law, Dependent):
            values = law.given(x).from_normal(scores[:, column], unheard)
            if not np.allclose(values, x[:, column], rtol=1e-12, atol=0, equal_nan=True):
                raise ValueError(f"{_REFUSAL}: {law.name!r} has two different conditional laws.")
