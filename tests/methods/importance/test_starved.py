import pytest

import dask_rare as dr
from dask_rare.examples import static


def test_a_search_with_few_draws_for_its_inputs_warns():
    with pytest.warns(dr.RareWarning, match="few draws"):
        dr.estimate(static.plane(20).event, dr.CrossEntropy(), max_calls=12_000, seed=0)
