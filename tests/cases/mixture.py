from functools import partial

import dask_rare as dr
from dask_rare.examples import static
from tests.harness import Case


def aiming(event, **options):
    """A loose target, unless a test sets its own: a tight one takes many more steps."""
    return dr.estimate(event, **{"rel_error": 0.05} | options)


def case(name, problem):
    return Case(name, partial(aiming, problem.event), problem.probability, 0.05, chunks=170)


CASES = [
    case("auto-modes", static.oblique_planes(6, (3.5, 3.7))),
    case("auto-count", static.failures(6, 0.1, 4)),
]

GENERAL = {"auto": dr.Auto()}
