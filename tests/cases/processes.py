from functools import partial

from scipy import stats

import dask_rare as dr
from tests.harness import Case
from tests.lattices import gaussian_step, hitting_law, position, simulator, walk

DOWNHILL = {1: 0.3, -1: 0.7}
ruin = walk(DOWNHILL, start=1, stop=lambda x, t: x[:, 0] == 0) >= 7
ruin_truth = hitting_law(DOWNHILL, 7, 500, start=1, floor=0).sum()
in_time = walk(DOWNHILL, horizon=12) >= 6
guided = walk(DOWNHILL, horizon=12, importance=lambda x, t: x[:, 0] - 0.2 * t) >= 6
in_time_truth = hitting_law(DOWNHILL, 6, 12).sum()
far = (
    dr.Process(lambda n, rng: rng.normal(size=(n, 1)), gaussian_step, position, horizon=3).final > 6
)


def linear(x, t):
    return 1.5 * x[:, 0]


def case(name, event, method, truth, **options):
    return Case(name, partial(dr.estimate, event, method, **options), truth, 0.3, 700)


either = dr.Process([0, 0], gaussian_step, lambda x, t: x, horizon=3).final
either_truth = 1 - stats.norm.cdf(6 / 3**0.5) ** 2
costly = partial(dr.estimate, simulator(horizon=4) >= 3, dr.PathSplitting(200, levels=[1, 2]))

CASES = [
    Case("simulator", costly, hitting_law(DOWNHILL, 3, 4).sum(), 0.3, 70),
    case("several-scores", (either[0] > 6) | (either[1] < -6), None, either_truth, rel_error=0.15),
    case("path-splitting", ruin, dr.PathSplitting(1500, keep=0.15, paths=3), ruin_truth),
    case("i2s", in_time, dr.PathSplitting(1500, levels=[2, 4], favour=0.5), in_time_truth),
    case("process-auto", guided, None, in_time_truth, rel_error=0.1),
    case("interacting", far, dr.InteractingParticles(1500, paths=2), stats.norm.sf(3)),
    case("potential", far, dr.InteractingParticles(1500, linear), stats.norm.sf(3)),
]
