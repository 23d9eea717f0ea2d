"""Find all the design points of one comparison, each to full precision."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.records import record
from dask_rare.sampling.design_points import multistart, precise
from dask_rare.sampling.design_points.limit_state import Gradients
from dask_rare.sampling.design_points.lockstep import Asking, in_lockstep, margins_at
from dask_rare.sampling.design_points.state import ModeSearch
from dask_rare.stats.geometry import unit_rows

_SAME = 0.3  # deviations between two ends of the iteration that are one design point
_TURN, _NEARER = 0.1, 1e-3  # radians and deviations, from a point to the test of its minimality


@record("form_face")
@dataclass(frozen=True)
class Face:
    """The limit state at a design ``point``, with its unit ``normal`` into the event.

    The iteration took ``calls``. Where it failed, the point is the wide search's, and ``is_rough``.
    """

    point: Floats
    normal: Floats
    calls: int = 0
    curvatures: Floats | None = None
    is_rough: bool = False

    @property
    def beta(self) -> float:
        """The reliability index, which is negative if the origin is in the event."""
        return float(self.normal @ self.point)


@record("form_faces")
@dataclass(frozen=True)
class Faces:
    """The faces ``found``, from the origin and from ``taken`` of the ``search``'s design points."""

    search: ModeSearch
    found: tuple[Face, ...] = ()
    taken: int = 0
    is_begun: bool = False
    is_done: bool = False

    def advance(self, run: Run, draws: int, is_curved: bool) -> "Faces":
        """One step: the iteration from the origin or from new points, or else more searching."""
        search = self.search
        if not self.is_begun:
            (face,) = _iterated(run, np.zeros((1, run.subject.inputs.dim)), is_curved)
            if face is None:
                return replace(self, is_begun=True, is_done=not draws)
            known, log_mass = face.point[None], float(special.log_ndtr(-face.beta))
            search = replace(search, design_points=known, explained=known, log_known=log_mass)
            return Faces(replace(search, searches=1), (face,), 1, True, not draws or face.beta <= 0)
        if len(starts := search.design_points[self.taken :]):
            found = self.found
            for start, ended in zip(starts, _iterated(run, starts, is_curved), strict=True):
                # A normal of 0, where the event holds the origin, says nothing.
                face = ended or Face(start, start / (np.linalg.norm(start) or 1), is_rough=True)
                is_new = all(np.linalg.norm(face.point - x.point) > _SAME for x in found)
                found += (face,) * bool(is_new and face.normal.any())
            return replace(self, found=found, taken=len(search.design_points))
        if after := multistart.advance(run, search, run.remaining, draws):
            return replace(self, search=after)
        if search.has_work or not search.size:  # the budget cut the search short
            run.reserve(multistart.search_cost(run.subject.inputs.dim) + draws)
        return replace(self, found=_minima(run, self.found), is_done=True)


def _minima(run: Run, faces: tuple[Face, ...]) -> tuple[Face, ...]:
    """Without the saddles, on which a start on an axis of symmetry ends.

    From a saddle the event comes nearer to the origin on the way round to a likelier design point.
    """
    probes, owners = [], []
    for i, face in enumerate(faces):
        nearer = [x.normal for x in faces if x.beta < face.beta - _NEARER]
        other = max(nearer, key=lambda normal: float(normal @ face.normal), default=None)
        if other is not None and (cosine := other @ face.normal) > 0 and not face.is_rough:
            across = unit_rows((other - cosine * face.normal)[None])[0]
            turned = np.cos(_TURN) * face.normal + np.sin(_TURN) * across
            probes.append((face.beta - _NEARER) * turned)
            owners.append(i)
    saddles = np.array(owners)[margins_at(run, np.array(probes)) >= 0]
    return tuple(face for i, face in enumerate(faces) if i not in saddles)


def _iterated(run: Run, starts: Floats, is_curved: bool) -> list[Face | None]:
    rng = run.rng()

    def one(start: Floats) -> Asking[Face | None]:
        if not (found := (yield from precise.converged(Gradients(starts[:0], rng), start))):
            return None
        curvatures = (yield from precise.curvatures(found)) if is_curved else None
        normal = found.gradient / np.linalg.norm(found.gradient)
        return Face(found.point, normal, found.calls, curvatures)

    ended = in_lockstep(run, list(map(one, starts)), run.remaining)
    if len(ended) < len(starts):
        run.reserve(run.remaining + 1)
    return [ended[i] for i in range(len(starts))]
