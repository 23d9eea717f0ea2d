from functools import partial

import dask_rare as dr
from dask_rare.examples import static
from tests.harness import Case


def costly(event, **options):
    """A small budget, unless a test sets a goal of its own."""
    goal = {} if "rel_error" in options else {"max_calls": 40}
    return dr.estimate(event, dr.Surrogate(), **goal | options)


CASES = [Case("surrogate", partial(costly, static.plane(2, 1e-5).event), 1e-5, 0.05, chunks=5)]
