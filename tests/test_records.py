import json
from dataclasses import dataclass

import numpy as np
import pytest

import dask_rare as dr
from dask_rare import records
from dask_rare.results.estimates import Bound, LogStudent


def test_a_round_trip_through_strict_json_is_exact():
    value = {
        "bound": Bound(LogStudent(-0.1 - 2**-50, 5e-324), np.int64(3)),
        "ends": (-np.inf, None),
    }
    text = json.dumps(records.encode(value, pytest.fail), allow_nan=False)
    assert records.decode(json.loads(text), pytest.fail) == value


def test_only_registered_records_are_built():
    with pytest.raises(dr.CheckpointError, match="Upgrade"):
        records.decode({"$record": "os.system", "command": "true"}, pytest.fail)


def test_a_name_belongs_to_one_class():
    with pytest.raises(ValueError, match="taken"):
        records.record("bound")(dataclass(type("Other", (), {})))
