from scipy import stats

import dask_rare as dr
from tests.cases.core import case, normals, one_by_one, small_sum

CASES = [
    case("directional", normals > 6, dr.Directional(1000), stats.norm.sf(3), chunks=400),
    case(
        "directional-scalar",
        one_by_one > 4,
        dr.Directional(400),
        stats.norm.sf(4 / 2**0.5),
        chunks=150,
    ),
    case(
        "stratified",
        small_sum < 0.05,
        dr.DirectionalStratification(2000),
        stats.gamma.cdf(0.05, 3),
        0.2,
        400,
    ),
]

GENERAL = {"directional": dr.Directional(), "stratified": dr.DirectionalStratification()}
