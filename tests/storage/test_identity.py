"""A law is known by its numbers, however SciPy and NumPy print it."""

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.engine import identity
from tests.storage.test_checkpoint import run, total

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")


def mixture(weight=0.123456, mu=1.0):
    parts = [stats.Normal(), stats.Normal(mu=mu, sigma=1.0)]
    return stats.Mixture(parts, weights=[1 - weight, weight])


def as_input(store, law):
    return run(store, dr.Model(total, law) > 1, method=dr.MonteCarlo(100))


def as_proposal(store, law):
    return run(store, dr.Model(total, 1) > 1, method=dr.ImportanceSampling(law, 100))


@pytest.mark.parametrize("use", [as_input, as_proposal])
def test_an_earlier_store_matches_under_another_repr(tmp_path, monkeypatch, use):
    with monkeypatch.context() as earlier:
        of = identity.of
        earlier.setattr(identity, "of", lambda *x: {k: v for k, v in of(*x).items() if k != "laws"})
        earlier.setattr(stats.Mixture, "__repr__", lambda _: "Mixture(weights=[0.877, 0.123])")
        first = use(tmp_path, mixture())
    assert use(tmp_path, mixture()) == first
    with pytest.raises(dr.CheckpointError, match="another run"):
        use(tmp_path, mixture(0.1235))


def test_print_options_change_nothing(tmp_path):
    first, model = as_input(tmp_path, mixture()), dr.Model(total, mixture())
    with np.printoptions(precision=3, sign="+", legacy="1.13"):
        law = mixture()
        assert as_input(tmp_path, law) == first
        assert dr.Model(total, law).inputs.same_as(model.inputs)


@pytest.mark.parametrize("use", [as_input, as_proposal])
def test_laws_that_differ_only_far_out_are_told_apart(tmp_path, use):
    use(tmp_path, mixture(1e-14, 6.0))
    with pytest.raises(dr.CheckpointError, match=r"the law of the (inputs|proposal) gave"):
        use(tmp_path, mixture(1e-14, 7.0))
