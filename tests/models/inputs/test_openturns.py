"""OpenTURNS distributions in place of SciPy's."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import dask_rare as dr
from dask_rare.models.inputs import as_inputs, openturns

ot = pytest.importorskip("openturns")

SCORES = np.array([-4.0, -1, 0.2, 4])
MATRIX = np.array([[1, 0.1, 0.2, 0.3], [0.1, 1, 0.4, 0.5], [0.2, 0.4, 1, 0.6], [0.3, 0.5, 0.6, 1]])
R = ot.CorrelationMatrix(MATRIX)
LAWS = [ot.LogNormal(1, 0.2), ot.Gumbel(2, 3), ot.Normal(1, 2), ot.WeibullMin(2, 3)]
PARAMETERS = {
    "Bernoulli": [0.2],
    "Beta": [2, 3, 1, 5],
    "Binomial": [9, 0.2],
    "Geometric": [0.2],
    "Triangular": [1, 2, 4],
    "TruncatedNormal": [1, 2, 0, 5],
    "Uniform": [1, 3],
    "LogUniform": [1, 3],
    "GeneralizedExtremeValue": [1, 2, 0.1],
}


def values(law, scores):
    return as_inputs(law).to_physical(np.array(scores, float)[:, None], pytest.fail)[:, 0]


def quantiles(law):
    return [law.computeQuantile(p)[0] for p in special.ndtr(SCORES)]


@pytest.mark.parametrize("name", openturns._IN_SCIPY)
def test_a_family_that_scipy_has_becomes_scipys(name):
    family = getattr(ot, name)
    law = family(*PARAMETERS.get(name, [2.5, 1.5, 0.5][: len(family().getParameter())]))
    assert as_inputs(law).describe()[0].islower()
    np.testing.assert_allclose(values(ot.Distribution(law), SCORES), quantiles(law), rtol=1e-6)


def test_a_translation_that_disagrees_is_not_used(monkeypatch):
    monkeypatch.setitem(openturns._IN_SCIPY, "Gumbel", stats.gumbel_r)
    np.testing.assert_allclose(values(ot.Gumbel(2, 3), SCORES), quantiles(ot.Gumbel(2, 3)))


@pytest.mark.parametrize(
    "law",
    [
        ot.Trapezoidal(1, 2, 3, 5),
        ot.Histogram([0, 1, 3], [1, 2]),
        ot.Skellam(2, 3),
        ot.Mixture([ot.Dirac(0.5), ot.Dirac(2)], [0.3, 0.7]),
        ot.ParametrizedDistribution(ot.LogNormalMuSigma(3, 1)),
        ot.TruncatedDistribution(ot.Gumbel(8, 60), ot.Interval(50, 90)),
    ],
    ids=lambda law: law.getClassName(),
)
def test_any_other_law_has_its_own_quantiles_and_travels(law):
    inputs = pickle.loads(pickle.dumps(as_inputs(law)))
    np.testing.assert_allclose(values(inputs, SCORES), quantiles(law), rtol=1e-6)


def test_tails_go_on_beyond_the_range_of_openturns():
    tail = special.ndtr(-12)
    cut = ot.TruncatedDistribution(ot.Gumbel(8, 60), 50, ot.TruncatedDistribution.LOWER)
    whole = stats.gumbel_r(60, 8)
    assert whole.sf(values(cut, [12])) / whole.sf(50) / tail == pytest.approx(1)
    x = values(ot.Mixture([ot.Normal(), ot.Normal(3, 1)], [0.3, 0.7]), [12])
    assert (0.3 * stats.norm.sf(x) + 0.7 * stats.norm.sf(x, 3)) / tail == pytest.approx(1)


def test_a_tail_that_openturns_cuts_off_is_warned_of():
    cut = ot.TruncatedDistribution(ot.Gumbel(8, 60), 50, ot.TruncatedDistribution.LOWER)
    heard = []
    as_inputs(ot.Mixture([cut, ot.Normal(70, 5)])).to_physical(np.array([[9.0]]), heard.append)
    assert "upper tail" in heard[0]


@pytest.mark.parametrize(
    "law",
    [
        ot.JointDistribution(LAWS),
        ot.JointDistribution(LAWS, ot.NormalCopula(R)),
        ot.JointDistribution(LAWS, ot.StudentCopula(4, R)),
        ot.Normal([1, 2, 3, 4], [4, 3, 2, 1], R),
        ot.Student(4, [1, 2, 3, 4], [4, 3, 2, 1], R),
        ot.Student(4, [1, 2], [4, 3], ot.CorrelationMatrix(2)),
        ot.BlockIndependentDistribution([LAWS[0], ot.JointDistribution(LAWS, ot.NormalCopula(R))]),
        ot.JointDistribution(
            [*LAWS, LAWS[0]],
            ot.BlockIndependentCopula([ot.IndependentCopula(1), ot.NormalCopula(R)]),
        ),
    ],
    ids=lambda law: law.getClassName(),
)
def test_a_joint_law_has_the_same_density(law):
    inputs = as_inputs(law)
    x = inputs.to_physical(inputs.draw(5, np.random.default_rng(0)), pytest.fail)
    np.testing.assert_allclose(inputs.logpdf(x), np.ravel(law.computeLogPDF(x)), rtol=1e-6)


def test_they_go_wherever_scipys_go():
    assert dr.Joint(LAWS, ot.NormalCopula(R)).same_as(dr.Joint(LAWS, MATRIX))
    named = {"k": ot.Dirac(2), "r": ot.LogNormalMuSigma(3, 1), "field": ot.Normal(2)}
    inputs = as_inputs(named)
    assert (inputs.names, inputs.dim) == (("k", "r", "field[0]", "field[1]"), 3)
    assert dr.SampleMean(ot.Exponential(), 3).inputs.same_as(as_inputs([stats.expon()] * 3))
    assert dr.truncated.of(ot.Exponential()).above(5).logpdf([7]) == pytest.approx(-2)


def refused():
    sample = ot.Sample(stats.norm.rvs(size=(2000, 1), random_state=0))
    yield sample, "raw data"
    yield ot.FiniteDiscreteDistribution(sample), "raw data"
    yield ot.KernelSmoothing().build(sample[:30]), "kernel"
    yield ot.KernelSmoothing().build(sample), "kernel"
    yield ot.KernelSmoothing(ot.Normal(), True, 1024, True).build(sample[:30]), "kernel"
    yield ot.JointDistribution(LAWS[:2], ot.ClaytonCopula(2)), "ClaytonCopula.*Conditional"
    yield ot.Dirichlet([1, 2, 3]), "Dirichlet"
    yield ot.Mixture([ot.Dirac(0), ot.Exponential()]), "partly discrete"


@pytest.mark.parametrize(("law", "cause"), list(refused()))
def test_what_has_no_sound_tail_is_refused(law, cause):
    with pytest.raises((TypeError, ValueError), match=f"'load'.*{cause}"):
        as_inputs({"load": law})
