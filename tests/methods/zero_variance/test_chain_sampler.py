import math
import warnings

import dask
import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.methods.zero_variance.chains import ChainSampler
from tests.chains import ladder, random_chain
from tests.harness import Interruption, assert_agrees, covers, interrupt_after

pytestmark = pytest.mark.filterwarnings("error::dask_rare.RareWarning")


def tandem(x):
    return [(x + [1, 0], 1), (x + [-1, 1], 4 * (x[:, 0] > 0)), (x + [0, -1], 2 * (x[:, 1] > 0))]  # noqa: RUF005


def overflow(level=30):
    return dr.MarkovChain([1, 0], tandem).reaches(lambda x: x[:, 1] >= level, before=[0, 0])


def test_a_chain_without_end_is_solved():
    result = dr.estimate(overflow(), seed=1)
    assert result.details["solved"]
    assert result.value == pytest.approx(1.241763e-9, rel=1e-6)
    assert result.rel_error < 1e-9
    assert (result.samples()[:, 1] == 30).all() and len(result.samples())


def test_same_bits_on_workers_through_auto(two_workers):
    here = dr.estimate(overflow(8), seed=1, chunks=70)
    with dask.config.set(scheduler=two_workers):
        assert dr.estimate(overflow(8), seed=1, chunks=70) == here


@pytest.mark.parametrize("seed", range(4))
def test_random_chains_are_within_their_bound_of_elimination(seed):
    chain, chances, steps = random_chain(seed)
    reach, cost = dr.estimate(chain.reaches(29, before=0)), chain.cost(1, until=[0, 29])
    assert_agrees(reach, chances[1], 1e-9)
    assert_agrees(dr.expectation(cost), steps[1], 1e-9)


def test_a_dense_matrix_that_mixes_slowly_is_solved():
    matrix = np.random.default_rng(0).random((620, 620))
    matrix[:, -1] *= 1e-12
    matrix /= matrix.sum(axis=1, keepdims=True)
    truth = np.linalg.solve(np.eye(618) - matrix[1:-1, 1:-1], matrix[1:-1, -1])[0]
    assert_agrees(dr.estimate(dr.MarkovChain(1, matrix).reaches(619, before=0)), truth, 1e-9)


def test_a_value_below_the_range_of_floats():
    with pytest.warns(dr.RareWarning, match="too small"):
        result = dr.estimate(ladder(down=1e10).reaches(100, before=0))
    assert result.log_value == pytest.approx(-990 * math.log(10), abs=1e-8)


def test_paths_of_a_solved_chain_may_be_longer_than_the_limit():
    event = ladder(down=1.0, max_steps=100).reaches(60, before=0)
    assert_agrees(dr.estimate(event), 1 / 60, 1e-9)


def test_a_true_guess_leaves_only_the_price_of_doubt():
    chain, chances, steps = random_chain(0)
    event, cost = chain.reaches(29, before=0), chain.cost(1, until=[0, 29])
    for verb, subject, values in [(dr.estimate, event, chances), (dr.expectation, cost, steps)]:
        method = ChainSampler(2000, lambda x, values=values: values[x[:, 0]], states=1)
        assert_agrees(verb(subject, method, seed=1), values[1], 0.3 / math.sqrt(2000))


def test_a_guess_leads_back_a_chain_that_drifts_away():
    method = dr.ZeroVariance(500, lambda x: 0.6 ** (20 - x[:, 0]))
    assert_agrees(dr.estimate(ladder().reaches(20), method, seed=1), 2.0**-19, 0.01)


def test_states_that_never_meet_again():
    """Fourteen unequal steps are all upwards, or all but one."""

    def transitions(x):
        rise = np.column_stack([np.ones(len(x)), np.ones(len(x)), 0.5 ** x[:, 0]])
        return [(x + rise, 0.1), (x + np.array([1, 0, 0]), 0.9)]

    def guess(x):
        return stats.binom.sf(12 - x[:, 1], 14 - x[:, 0], 0.15)

    event = dr.MarkovChain([0.0, 0.0, 0.0], transitions).reaches(
        lambda x: x[:, 1] >= 13, before=lambda x: x[:, 0] - x[:, 1] > 1
    )
    result = dr.estimate(event, ChainSampler(2000, guess, states=5), seed=1)
    assert_agrees(result, stats.binom.sf(12, 14, 0.1), 0.03)


def fork():
    """Two routes to 5, each as likely: by 1 and 2, or by 3 and 4."""
    matrix = np.zeros((7, 7))
    matrix[0, [1, 3]] = matrix[1, 2] = matrix[2, 5] = matrix[3, 4] = matrix[4, 5] = 1e-3
    matrix[:, 6] = 1 - matrix.sum(axis=1)
    return dr.MarkovChain(0, matrix).reaches(5, before=6)


@pytest.mark.parametrize("slight", [0.0, 1e-30])
def test_a_route_that_the_guess_denies_is_counted(slight):
    values = np.array([1, 1e-6, 1e-3, slight, slight])
    with warnings.catch_warnings(action="ignore", category=dr.RareWarning):
        result = dr.estimate(fork(), ChainSampler(60_000, lambda x: values[x[:, 0]], 1), seed=1)
    assert_agrees(result, 2e-9, 0.1)
    assert any("guess is 0" in message for message in result.warnings) == (slight == 0)


def test_a_zero_guess_does_not_matter_on_a_solved_chain():
    assert_agrees(dr.estimate(fork(), dr.ZeroVariance(guess=lambda x: 0)), 2e-9, 1e-9)


def test_a_poor_guess_is_reported():
    chain, chances, _ = random_chain(1)
    values = chances * np.exp(3 * np.random.default_rng(0).normal(size=30))
    method = ChainSampler(500, lambda x: values[x[:, 0]], states=1)
    with pytest.warns(dr.RareWarning, match="cannot be trusted"):
        dr.estimate(chain.reaches(29, before=0), method, seed=1)


def test_no_guess_and_too_many_states():
    with pytest.warns(dr.RareWarning, match="Give ZeroVariance a guess"):
        unseen = dr.estimate(overflow(), ChainSampler(300, states=100), seed=1)
    assert unseen.status == "not_reached"
    assert 1.241763e-9 < unseen.confidence_interval()[1] < 0.1
    common = dr.estimate(ladder().reaches(4, before=0), ChainSampler(3000, states=1), seed=1)
    assert_agrees(common, 1 / 15, 0.1)


def test_no_guess_and_a_likelier_route_beyond_the_survey():
    def transitions(x):
        return [(x + 1, 1.0), (0 * x, 2.0), (0 * x + 40, 1e-15)]

    event = dr.MarkovChain(1, transitions).reaches(lambda x: x[:, 0] >= 25, before=0)
    with pytest.warns(dr.RareWarning, match="too many states"):
        result = dr.estimate(event, ChainSampler(500, states=10), seed=1)
    assert covers(result, dr.estimate(event).value)


def test_an_endless_path_is_an_error():
    with pytest.raises(dr.ModelError, match=r"not ended after 50 steps.*max_steps"):
        dr.estimate(ladder(max_steps=50).reaches(20), seed=1)


def test_traps_end_a_path():
    matrix = [[0, 0.5, 0, 0.2, 0.3], [0, 0, 1, 0, 0], [0, 1, 0, 0, 0], [0, 0, 0, 1, 0], [0] * 5]
    chain = dr.MarkovChain(0, matrix)
    assert_agrees(dr.estimate(chain.reaches(4)), 0.3, 1e-9)
    first = chain.cost(lambda x, y: x[:, 0] == 0, until=4)
    assert_agrees(dr.expectation(first), 1.0, 1e-9)
    for until in ([3, 4], [1, 4]):
        with pytest.raises(dr.ModelError, match="cost is infinite"):
            dr.expectation(chain.cost(1, until=until))


def test_impossible_and_certain_events():
    with pytest.warns(dr.RareWarning, match="No path"):
        never = dr.estimate(ladder().reaches(9, before=[0, 5]))
    assert (never.status, never.value) == ("not_reached", 0)
    assert never.confidence_interval()[1] < 1e-300
    assert dr.estimate(ladder().reaches(1, before=0)).value == 1
    free = dr.expectation(ladder().cost(lambda x, y: 0, until=[0, 5]))
    assert (free.status, free.value, free.standard_error) == ("complete", 0, 0)


def test_costs_of_moves_and_of_time():
    """A busy period of a queue: its length, its services, and the work of waiting."""
    queue = ladder(up=1.0, down=4.0)
    assert_agrees(dr.expectation(queue.cost(per_time=1, until=0)), 1 / 3, 1e-9)
    services = queue.cost(lambda x, y: y[:, 0] < x[:, 0], until=0)
    assert_agrees(dr.expectation(services), 4 / 3, 1e-9)
    assert_agrees(dr.expectation(queue.cost(per_time=lambda x: x[:, 0], until=0)), 4 / 9, 1e-9)


def test_a_remote_penalty_is_found():
    cost = ladder().cost(lambda x, y: 1 + 1e40 * (y[:, 0] == 120), until=[0, 120])
    assert_agrees(dr.expectation(cost), 3 + 1e40 / 2.0**120, 1e-9)


def test_a_rare_cost_by_sampling():
    """Arrivals that find 8 waiting. No path ever takes the free move that would end it."""
    cost = ladder(down=3.0).cost(lambda x, y: (x[:, 0] == 8) & (y[:, 0] == 9), until=0)
    method = ChainSampler(1000, lambda x: 0.4 ** np.maximum(8 - x[:, 0], 0), states=1)
    assert_agrees(dr.expectation(cost, method, seed=1), 3.0**-8, 0.1)


def test_a_budget_alone_is_spent():
    method = ChainSampler(guess=lambda x: 0.45 ** (8 - x[:, 0]), states=2)
    result = dr.estimate(ladder().reaches(8, before=0), method, max_calls=50_000, seed=1)
    assert 45_000 < result.calls <= 50_000
    assert covers(result, 1 / 255, 0.9999)


def edited(down=2.0, tiny=1e-12, top=12, bottom=0, base=0.5, states=4):
    chain = dr.MarkovChain(1, lambda x: [(x + 1, 1.0), (x - 1, down), (x + 2, tiny)])
    event = chain.reaches(lambda x: x[:, 0] >= top, before=lambda x: x[:, 0] <= bottom)
    return event, ChainSampler(200, lambda x: base ** (12.0 - x[:, 0]), states)


@pytest.mark.parametrize(
    "edit", [{"down": 2.1}, {"tiny": 2e-12}, {"top": 13}, {"bottom": -1}, {"base": 0.4}], ids=str
)
def test_edited_code_is_refused_on_resume(edit, tmp_path):
    with pytest.raises(Interruption):
        dr.estimate(*edited(), seed=1, checkpoint=tmp_path, progress=interrupt_after(2))
    with pytest.raises(dr.CheckpointError, match="has changed"):
        dr.estimate(*edited(**edit), checkpoint=tmp_path)
    assert dr.estimate(*edited(), checkpoint=tmp_path) == dr.estimate(*edited(), seed=1)


def test_an_edited_cost_or_matrix_is_refused_on_resume(tmp_path):
    def cost(price, chance):
        matrix = np.eye(4)
        matrix[0], matrix[3] = [0.5, 0.5, 0, 0], [0, 0, chance, 1 - chance]
        return dr.MarkovChain(0, matrix).cost(lambda x, y: price, until=1)

    dr.expectation(cost(1e-9, 1e-50), checkpoint=tmp_path)
    for other in (cost(2e-9, 1e-50), cost(1e-9, 1e-60)):
        with pytest.raises(dr.CheckpointError, match="has changed"):
            dr.expectation(other, checkpoint=tmp_path)


@pytest.mark.slow
def test_coverage_on_random_chains_with_rough_guesses():
    hits = []
    for seed in range(40):
        chain, chances, steps = random_chain(seed)
        noise = np.exp(0.5 * np.random.default_rng(seed).normal(size=30))
        asked = [(dr.estimate, chain.reaches(29, before=0), chances)]
        for verb, subject, values in [
            *asked,
            (dr.expectation, chain.cost(1, until=[0, 29]), steps),
        ]:
            method = ChainSampler(1000, lambda x, v=values * noise: v[x[:, 0]], states=1)
            with warnings.catch_warnings(action="ignore", category=dr.RareWarning):
                hits.append(covers(verb(subject, method, seed=seed), values[1]))
    assert stats.binomtest(sum(hits), len(hits), 0.95, "less").pvalue > 0.001
