import math

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.examples.networks import dodecahedron, dodecahedron_cut, grid, grid_cut
from tests import graphs
from tests.harness import assert_agrees, assert_covers, covers

COUNTS = graphs.cut_counts(graphs.in_order(dodecahedron().links), [0, 15])
BRIDGE = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)]


def solve(links, failure, terminals, n=640, seed=1, **options):
    event = dr.Network(links, failure).disconnected(*terminals)
    return dr.estimate(event, dr.ZeroVariance(n), seed=seed, **options)


def test_the_exact_methods_agree_with_each_other_and_with_known_values():
    known = {0.1: 2.879601e-3, 1e-2: 2.061891e-6, 1e-4: 2.000600e-12, 1e-6: 2.000006e-18}
    for failure, value in known.items():
        assert graphs.polynomial(COUNTS, failure) == pytest.approx(value, rel=3e-7, abs=0)
    for seed in range(4):
        problem = graphs.random_problem(np.random.default_rng(seed), 7, 12)
        listed = graphs.all_states(*problem)[1].sum()
        assert graphs.unreliability(*problem) == pytest.approx(listed, rel=1e-12, abs=0)


@pytest.mark.parametrize("failure", [1e-2, 1e-4, 1e-16])
def test_dodecahedron(failure):
    result = dr.estimate(dodecahedron(failure).disconnected(0, 15), dr.ZeroVariance(), seed=1)
    assert_agrees(result, graphs.polynomial(COUNTS, failure), 0.003)
    assert result.calls == 10_000 and not result.warnings
    assert result.details["cuts"] < result.calls  # unshared, each draw would need some 60


def test_grid():
    # Each corner has a cut of two links, and two of three.
    result = dr.estimate(grid_cut, dr.ZeroVariance(), rel_error=0.01, seed=1)
    assert_agrees(result, 2e-8 + 4e-12, 0.01)


@pytest.mark.parametrize("seed", range(16))
def test_small_graphs_are_solved_exactly(seed):
    rng = np.random.default_rng(seed)
    links, failure, terminals = graphs.random_problem(rng, 6, 11)
    links, failure = [*links, (3, 3), (0, 5)], np.append(failure, [0.5, 1.0])
    failure[rng.integers(11)] = 0 if len(terminals) > 2 else 0.999
    result = solve(links, failure, terminals, rel_error=1e-11)
    assert_agrees(result, graphs.all_states(links, failure, terminals)[1].sum(), 1e-12)
    assert result.details["exact"]


@pytest.mark.parametrize("seed", range(6))
def test_larger_graphs_with_unequal_links(seed):
    problem = graphs.random_problem(np.random.default_rng(seed), 8, 24)
    assert_agrees(solve(*problem, n=200), graphs.unreliability(*problem), 0.03)


@pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
def test_even_the_narrowest_sweeps_are_unbiased():
    problem = list(nx.complete_graph(5).edges), np.linspace(0.1, 0.5, 10), [0, 2, 4]
    results = [solve(*problem, n=39, seed=seed) for seed in range(30)]
    assert all("too narrow" in result.warnings[0] for result in results)
    ratios = np.array([result.value for result in results]) / graphs.unreliability(*problem)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.15


def test_a_long_ring_has_too_many_best_cuts_for_the_guide_alone():
    ring = [(node, (node + 1) % 200) for node in range(200)]
    assert solve(ring, 1e-9, []).value == pytest.approx(
        stats.binom.sf(1, 200, 1e-9), rel=1e-9, abs=0
    )


def test_sweeps_that_scatter_are_widened():
    problem = graphs.rails(6, 8, 1e-30, 0.99)
    result = solve(*problem, n=3000)
    assert_agrees(result, graphs.unreliability(*problem), 0.01)
    assert result.levels[-1]["width"] > 2 * result.levels[0]["width"]


def test_probabilities_far_below_the_smallest_float():
    with pytest.warns(dr.RareWarning, match="too small for a float"):
        result = dr.estimate(dodecahedron(1e-300).disconnected(0, 15), dr.ZeroVariance(640), seed=1)
    assert abs(result.log_value - math.log(2) - 3 * math.log(1e-300)) < 4 * result.rel_error < 0.01
    assert (result.samples().sum(axis=1) == 3).all()


@pytest.mark.parametrize(
    ("links", "failure"),
    [([(0, 1), (2, 3)], 0.1), (BRIDGE, [1, 1, 0.1, 0.1, 0]), (nx.Graph({0: [1], 3: []}), 0.1)],
)
def test_terminals_that_are_never_joined(links, failure):
    result = solve(links, failure, [0, 3])
    assert (result.status, result.confidence_interval()) == ("complete", (1, 1))
    assert result.samples(5).shape == (5, len(result.names))


def test_terminals_that_cannot_be_cut_apart():
    with pytest.warns(dr.RareWarning, match="cannot be cut apart"):
        result = solve(BRIDGE, [0, 0.5, 0, 0.5, 0], [0, 3], rel_error=0.01)
    assert (result.status, result.value, result.calls) == ("not_reached", 0, 0)
    assert result.confidence_interval()[1] < 1e-300


def test_any_hashable_names_and_parts_that_do_not_matter():
    names = ["a", ("b", 1), None, frozenset([1, "x"])]
    links = [(names[a], names[b]) for a, b in BRIDGE] + [(7, 8), (None, 2.5)]
    result = solve(links, 0.01, [names[0], names[3]])
    assert_agrees(result, graphs.unreliability(BRIDGE, 0.01, [0, 3]), 1e-12)
    assert result.names[:3] == ("a-(b, 1)", "a-None", "(b, 1)-None")


@pytest.mark.parametrize("n", [200, 2000])
def test_samples_follow_the_law_of_the_links_given_the_event(n):
    links = [*list(nx.complete_graph(6).edges)[1:], (5, 6), (2, 2)]
    failure = np.append(np.linspace(0.05, 0.5, 14), [0.3, 0.6])
    rows, weights = graphs.all_states(links, failure, [0, 3, 5])
    result = solve(links, failure, [0, 3, 5], n=n)
    assert result.details["exact"] == (n == 2000)
    samples = result.samples()
    assert graphs.is_apart(links, samples, [0, 3, 5]).all()
    together = (rows.T * weights) @ rows / weights.sum()
    assert np.abs(samples.T @ samples / len(samples) - together).max() < 0.03


@pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
@pytest.mark.parametrize("budget", [1, 2, 20, 700, 1500])
def test_a_budget_alone_is_spent(budget):
    result = dr.estimate(dodecahedron_cut, dr.ZeroVariance(), max_calls=budget, seed=1)
    assert (result.calls, result.status) == (budget, "complete" if budget > 1 else "budget")
    assert bool(result.warnings) == (budget < 160)


def test_a_starved_run_recovers_when_its_budget_is_raised(tmp_path):
    options = {"seed": 1, "checkpoint": tmp_path}
    with pytest.warns(dr.RareWarning, match="too narrow"):
        dr.estimate(dodecahedron_cut, dr.ZeroVariance(), max_calls=30, **options)
    result = dr.estimate(dodecahedron_cut, dr.ZeroVariance(), rel_error=0.01, **options)
    assert_agrees(result, graphs.polynomial(COUNTS, 1e-6), 0.01)
    assert result.details["width"] > 16 and not result.warnings


def test_a_time_limit_ends_a_sweep_under_way():
    with pytest.warns(dr.RareWarning, match="budget ended"):
        result = dr.estimate(
            grid(30, 30).disconnected((0, 0), (29, 29)), dr.ZeroVariance(), max_time=0.3
        )
    assert (result.status, result.confidence_interval()) == ("budget", (0, 1))


@pytest.mark.parametrize(
    ("links", "failure", "terminals", "words"),
    [
        (BRIDGE, [0.1, 0.1, 0.1, 0.1, 2e-20], [0, 3], "failure of a link"),
        (BRIDGE, [0.1, 0.1, 0.1, 0.1, 1e-20], [0, 2], "terminals"),
        ([*BRIDGE[:4], (0, 3)], [0.1, 0.1, 0.1, 0.1, 1e-20], [0, 3], "layout of links"),
    ],
)
def test_a_checkpoint_of_another_network_is_refused(links, failure, terminals, words, tmp_path):
    solve(BRIDGE, [0.1, 0.1, 0.1, 0.1, 1e-20], [0, 3], checkpoint=tmp_path)
    with pytest.raises(dr.CheckpointError, match=words):
        solve(links, failure, terminals, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("goal", "error"), [({}, 0.02), ({"rel_error": 5e-4}, 5e-4), ({"max_calls": 3000}, 1e-3)]
)
def test_auto(goal, error):
    result = dr.estimate(dodecahedron_cut, seed=1, **goal)
    assert_agrees(result, graphs.polynomial(COUNTS, 1e-6), error)
    assert result.calls <= 3000 and not result.warnings


@pytest.mark.parametrize("terminals", [[0, 3], [0, 1, 2, 3]])
def test_plain_monte_carlo(terminals):
    links, failure = [*BRIDGE, (0, 1), (2, 2)], [0.3, 0.4, 1, 0.2, 0, 0.5, 0.5]
    event = dr.Network(links, failure).disconnected(*terminals)
    result = dr.estimate(event, dr.MonteCarlo(20_000), seed=1)
    assert_agrees(result, graphs.all_states(links, failure, terminals)[1].sum(), 0.04)
    assert graphs.is_apart(links, result.samples(), terminals).all()


def test_what_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="takes no guess"):
        dr.estimate(dodecahedron_cut, dr.ZeroVariance(guess=abs))
    with pytest.raises(TypeError, match="does not fit"):
        dr.estimate(dr.Model(lambda x: x[:, 0], 1) > 3, dr.ZeroVariance())
    with pytest.raises(TypeError, match="does not fit"):
        dr.estimate(dodecahedron_cut, dr.Splitting())


@pytest.mark.slow
@pytest.mark.parametrize("failure", [0.3, 1e-2, 1e-4, 1e-8])
def test_coverage_on_the_dodecahedron(failure):
    event, truth = dodecahedron(failure).disconnected(0, 15), graphs.polynomial(COUNTS, failure)
    results = [dr.estimate(event, dr.ZeroVariance(640), seed=seed) for seed in range(40)]
    assert_covers([covers(result, truth) for result in results])


@pytest.mark.slow
def test_coverage_on_random_graphs_where_most_states_are_left_out():
    held = []
    for seed in range(80):
        problem = graphs.random_problem(np.random.default_rng(seed), 8, 24)
        if not (result := solve(*problem, n=160, seed=seed)).details["exact"]:
            held.append(covers(result, graphs.unreliability(*problem)))
    assert len(held) > 50
    assert_covers(held)
