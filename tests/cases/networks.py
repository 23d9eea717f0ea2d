from functools import partial

import dask_rare as dr
from dask_rare.examples.networks import dodecahedron
from tests.harness import Case

event = dodecahedron(0.1).disconnected(0, 15)

CASES = [
    Case("network", partial(dr.estimate, event, dr.ZeroVariance(1400)), 2.879601e-3, 0.005, 600)
]
