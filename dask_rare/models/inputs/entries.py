"""What a user's inputs say, column by column, before it is made into a map."""

from dataclasses import dataclass, field, replace

import numpy as np

from dask_rare.models.inputs.base import Arguments, input_title
from dask_rare.models.inputs.conditional import Conditional, Dependent
from dask_rare.models.inputs.copulas import Copula, GaussianCopula, NatafCopula
from dask_rare.models.inputs.correlations import semi_definite
from dask_rare.models.inputs.independent import Independent
from dask_rare.models.inputs.marginal import Marginal
from dask_rare.models.inputs.nataf import match_pearson


@dataclass(frozen=True)
class Tie:
    """A copula over some columns. ``label`` spells it as it was stated."""

    copula: Copula
    columns: list[int]
    label: str


@dataclass(frozen=True)
class Entries:
    """A law for each column. A `Conditional` becomes `Dependent` once its parents are found."""

    laws: list[Marginal | Conditional | Dependent]
    ties: list[Tie] = field(default_factory=list)
    names: tuple[str, ...] | None = None
    arguments: Arguments | None = None

    def moved(self, columns: list[int]) -> "Entries":
        """The same laws and ties, as a part of wider inputs in which they have these columns."""
        laws = [law.moved(columns) if isinstance(law, Dependent) else law for law in self.laws]
        ties = [replace(tie, columns=[columns[i] for i in tie.columns]) for tie in self.ties]
        return Entries(laws, ties)


def side_by_side(parts: list[Entries]) -> Entries:
    """Parts that are independent of each other, without their names."""
    whole = Entries([])
    for part in parts:
        moved = part.moved([len(whole.laws) + i for i in range(len(part.laws))])
        whole.laws.extend(moved.laws)
        whole.ties.extend(moved.ties)
    return whole


def tied(entries: Entries, copula: Copula | NatafCopula) -> Entries:
    """With a copula over all the columns that are random, and depend on no others so far."""
    laws, names, size = entries.laws, entries.names, len(entries.laws)
    taken = {column for tie in entries.ties for column in tie.columns}
    own = {i: law for i, law in enumerate(laws) if isinstance(law, Marginal) and i not in taken}
    free = [column for column, law in own.items() if not law.is_constant]
    rows = copula.stated.rows_among(names, size, free)
    stated, matrix = np.eye(size), np.eye(size)
    stated[np.ix_(rows, rows)] = copula.stated.matrix
    matrix[np.ix_(rows, rows)] = (
        copula.pearson if isinstance(copula, NatafCopula) else copula.correlation
    )
    for column in np.flatnonzero((stated != np.eye(size)).any(axis=0)).tolist():
        if column not in own:
            raise ValueError(
                f"copula cannot correlate {input_title(names, column)}, which is a Conditional or "
                "has a copula already"
            )
        if isinstance(copula, Copula) and copula.rank and column in free and own[column].discrete:
            raise ValueError(
                f"A rank correlation cannot be matched for {input_title(names, column)}, whose "
                "discrete values tie. Give its Pearson correlation to NatafCopula"
            )
    if not free:
        return entries
    matrix, label = matrix[np.ix_(free, free)], copula.spell(stated[np.ix_(free, free)])
    if isinstance(copula, NatafCopula):
        apart = Independent([own[i] for i in free], names and tuple(names[i] for i in free))
        name = "the normal correlation that matches pearson pair by pair"
        copula = GaussianCopula(semi_definite(name, match_pearson(matrix, apart), apart.names))
    else:
        copula = copula.with_correlation(matrix)
    if isinstance(copula, GaussianCopula) and not np.triu(copula.correlation, 1).any():
        return entries
    return replace(entries, ties=[*entries.ties, Tie(copula, free, label)])
