"""`FORM` and `SORM`: the design points of each comparison, and the system that they make."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dask_rare import checks
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.methods.form import systems
from dask_rare.methods.form.faces import Face, Faces
from dask_rare.models.events import Combination, Event
from dask_rare.models.subject import Question
from dask_rare.results.estimates import Approximation, Bound
from dask_rare.sampling.design_points.state import ModeSearch
from dask_rare.stats.half_spaces import FORMULAS, second_order_index

_MOST_INPUTS = {False: 2000, True: 200}  # by is_curved: a wave then holds millions of numbers
_NONE = (
    "No design point was found for {}: the score is flat or rough, or never reaches the "
    "threshold. It counts as impossible. Use Auto, which needs no gradient."
)
_ROUGH = (
    "The iteration did not converge at a design point, as at a kink or a jump of the score. That "
    "mode is a half-space at a rough distance, and the value may be far off. Use Auto."
)
_CURVED = (
    "The limit state curves towards the origin too strongly for the second-order formula, so a "
    "mode keeps its first-order probability, which is too low. Use Auto."
)
_UNFINISHED = "The search for failure modes has not finished, so the value may lack some."


@dataclass(frozen=True)
class FORM(Method):
    """The first-order reliability method: an approximation, which has no interval.

    Its error is unknown and can be a large factor, so ``standard_error`` and the ends of
    ``confidence_interval`` are NaN. Check it with `Auto` or `Surrogate`. ``result.modes`` holds the
    design points and their importance factors.

    Parameters
    ----------
    draws : int
        About how many wide draws look for further modes, for each comparison. With 0 there is one
        search, from the inputs' medians, as in the classical method.

    Notes
    -----
    Each mode is replaced by the half-space tangent at its design point ``u``, the nearest point to
    the origin of standard normal space. One mode gives::

        p = Phi(-beta),    beta = |u|

    Several modes, and the comparisons of a combined event, give the probability of the system of
    their half-spaces. Gradients are finite differences, in one wave of calls each.

    References
    ----------
    Hasofer and Lind (1974), "Exact and invariant second-moment code format".

    Hohenbichler and Rackwitz (1983), "First-order concepts in system reliability".

    Examples
    --------
    >>> import dask_rare as dr
    >>> event = dr.Model(lambda x: 3 * x[:, 0] + 4 * x[:, 1], 2) > 20
    >>> result = dr.estimate(event, dr.FORM(), seed=1, progress=False)
    >>> round(result.reliability_index, 3), result.modes[0]["design_point"].round(2).tolist()
    (4.0, [2.4, 3.2])
    """

    draws: int = 256
    is_curved: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._normalise(draws=checks.whole("draws", self.draws, 0))

    @classmethod
    def fits(cls, question: Question) -> bool:
        is_event = question.kind == "probability" and isinstance(question.subject, Event)
        return is_event and question.subject.inputs.standard  # type: ignore[attr-defined]

    def start(self, run: Run) -> tuple[Faces, ...]:
        name, event, most = type(self).__name__, run.subject, _MOST_INPUTS[self.is_curved]
        if run.goal.rel_error:
            raise ValueError(f"{name} has no error bar, so it takes no rel_error. Use Auto.")
        if event.inputs.dim > most:
            raise ValueError(f"{name} takes up to {most:,} inputs, not {event.inputs.dim:,}")
        parts = len(event.comparisons())
        systems.cut_sets(event.rule(), [[i] for i in range(parts)])  # refuses too many
        return (Faces(ModeSearch.begin(event.inputs.dim)),) * parts

    def step(self, run: Run, state: tuple[Faces, ...]) -> tuple[Faces, ...]:
        """Every comparison gets its first design point before any is searched for more."""
        run.reserve(1)
        index = min(range(len(state)), key=lambda i: (state[i].is_done, state[i].is_begun))
        part = run.viewing(index) if isinstance(run.subject, Combination) else run
        after = state[index].advance(part, self.draws, self.is_curved)
        return (*state[:index], after, *state[index + 1 :])

    def summarise(self, run: Run, state: tuple[Faces, ...]) -> Summary:
        event, is_done = run.subject, all(part.is_done for part in state)
        parts = [part.found for part in state]
        faces, titles = [x for part in parts for x in part], event.titles_of_parts()
        lacking = zip(titles or [event.title()], state, strict=True)
        warnings = [_NONE.format(x) for x, part in lacking if part.is_done and not part.found]
        wanted = np.array([self._index(face) for face in faces])
        indices = np.where(np.isnan(wanted), [face.beta for face in faces], wanted)
        is_begun = faces and all(part.is_begun for part in state)
        if not (solved := is_begun and systems.solved(event, parts, indices)):
            return Summary(Bound(), is_done, warnings=tuple(warnings))
        warnings += [_ROUGH] * any(face.is_rough for face in faces)
        warnings += [_CURVED] * bool(np.isnan(wanted).any()) + [_UNFINISHED] * (not is_done)
        details = {"iteration_calls": tuple(face.calls for face in faces)} | self._details(faces)
        found, answers = Approximation(solved[0]), solved[1]
        return Summary(found, is_done, warnings=tuple(warnings), details=details, answers=answers)

    def _index(self, face: Face) -> float:
        return face.beta

    def _details(self, faces: list[Face]) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class SORM(FORM):
    """The second-order reliability method: `FORM`, corrected for the limit state's curvature.

    It too is an approximation with no interval. Among d inputs, the curvatures take one more wave
    of d (d - 1) calls for each mode.

    Parameters
    ----------
    draws : int
        As for `FORM`.
    formula : {"breitung", "hohenbichler", "tvedt"}
        Whose approximation gives the value. For one mode, ``details`` has the index by each.

    Notes
    -----
    With the principal curvatures ``k_i`` at the design point, Breitung's formula is::

        p = Phi(-beta) * prod_i (1 + beta k_i)**(-1/2)

    In a system, each mode is the half-space that has its second-order probability.

    References
    ----------
    Breitung (1984), "Asymptotic approximations for multinormal integrals".

    Hohenbichler and Rackwitz (1988), "Improvement of second-order reliability estimates by
    importance sampling".

    Tvedt (1990), "Distribution of quadratic forms in normal space: application to structural
    reliability".

    Examples
    --------
    >>> import dask_rare as dr
    >>> event = dr.Model(lambda x: x[:, 0] - 0.1 * x[:, 1] ** 2, 2) > 4
    >>> result = dr.estimate(event, dr.SORM(), seed=1, progress=False)
    >>> round(result.reliability_index, 2), round(result.modes[0]["reliability_index"], 2)
    (4.07, 4.0)
    """

    formula: str = "breitung"
    is_curved = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.formula not in FORMULAS:
            known = ", ".join(map(repr, FORMULAS))
            raise ValueError(f"formula must be one of {known}, not {self.formula!r}")

    def _index(self, face: Face) -> float:
        if face.curvatures is None:
            return face.beta
        index = second_order_index(face.beta, face.curvatures, self.formula)
        return index if math.isfinite(index) else math.nan

    def _details(self, faces: list[Face]) -> dict[str, Any]:
        if len(faces) > 1 or (curvatures := faces[0].curvatures) is None:
            return {}
        indices = {f"{x}_index": second_order_index(faces[0].beta, curvatures, x) for x in FORMULAS}
        return {**indices, "curvatures": tuple(curvatures.tolist())}
