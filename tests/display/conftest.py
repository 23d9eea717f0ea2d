import dask
import matplotlib
import pytest
from matplotlib import pyplot
from scipy import stats

import dask_rare as dr

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def beam(tmp_path_factory):
    """As loaded, without its model. The margin is normal with mean 20 and deviation 5."""
    laws = {"strength": stats.norm(30, 3), "load": stats.norm(10, 4), "idle": stats.expon()}
    model = dr.Model(lambda strength, load, idle: strength - load, laws)
    store = tmp_path_factory.mktemp("beam")
    with dask.config.set(scheduler="synchronous"):
        dr.estimate(model < 0, seed=1, checkpoint=store)
    return dr.load(store)
