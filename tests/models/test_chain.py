import numpy as np
import pytest
from scipy import sparse

import dask_rare as dr
from dask_rare.models.chains.transitions import keys_of
from tests.chains import ladder

STEPS = np.diag([0.1] * 4, 1) + np.diag([0.2] * 4, -1)
MATRIX = STEPS + np.diag(1 - STEPS.sum(axis=1))


def writes(x):
    x += 1
    return [(x, 1), (x - 2, 2)]


@pytest.mark.parametrize(
    ("start", "transitions"),
    [
        (1, lambda x: [(x[:, 0] + 1, np.ones(len(x))), [x - 1.0, 2 + 0 * x], (x, 5)]),
        (1.0, lambda x: (x + np.array([1, -1]), [1, 2])),
        (1, lambda x: (x[:, None] + np.array([[1], [-1]]), np.tile([1, 2], (len(x), 1)))),
        (1, lambda x: [(x + 1, 1), (x - 1, 2), (np.nan * x, 0)]),
        (np.int8(1), writes),
        (1, MATRIX),
        (1, MATRIX.tolist()),
        (1, sparse.coo_matrix(MATRIX)),
        (1, sparse.csr_array(50 * (MATRIX - np.eye(5)))),
    ],
)
def test_every_way_to_write_the_transitions(start, transitions):
    event = dr.MarkovChain(start, transitions).reaches(4, before=0)
    assert dr.estimate(event).value == pytest.approx(1 / 15, rel=1e-12)


@pytest.mark.parametrize("target", [4, [4, 7], {4}, [[4]], range(4, 9), lambda x: x >= 4])
def test_every_way_to_write_a_set(target):
    assert dr.estimate(ladder().reaches(target, before=0)).value == pytest.approx(1 / 15)


def test_staying_put_costs_too():
    chain = dr.MarkovChain(0, [[1 - 1e-9, 1e-9], [0, 1]])
    for cost in (chain.cost(1, until=1), chain.cost(per_time=1, until=1)):
        assert dr.expectation(cost).value == pytest.approx(1e9)


def test_the_start_stops_the_chain_only_on_return():
    chain = dr.MarkovChain(0, MATRIX)
    assert dr.estimate(chain.reaches(4, before=0)).value == pytest.approx(0.1 / 15)
    assert dr.expectation(chain.cost(1, until=0)).value == pytest.approx(31 / 16)
    assert dr.estimate(chain.reaches(4, before=4)).value == pytest.approx(1)


def test_keys_tell_states_apart():
    counts = np.random.default_rng(0).poisson(0.25, (60_000, 20))
    states = np.unique(counts, axis=0)
    for typed in (states, states / 4):
        assert len(np.unique(keys_of(typed))) == len(states)
    assert keys_of(np.array([[-0.0]])) == keys_of(np.array([[0.0]]))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: dr.MarkovChain("a", writes), TypeError, "start"),
        (lambda: dr.MarkovChain([[1, 2]], writes), ValueError, "one state"),
        (lambda: dr.MarkovChain(np.nan, writes), ValueError, "finite"),
        (lambda: dr.MarkovChain(0, "walk"), TypeError, "function or a square matrix"),
        (lambda: dr.MarkovChain(0, np.ones((2, 3)) / 3), ValueError, "square"),
        (lambda: dr.MarkovChain(0, [[0.5, 0.2], [0.5, 0.8]]), ValueError, "row 0 adds up to 0.7"),
        (lambda: dr.MarkovChain(0, [[2, -1], [0, 1]]), ValueError, "negative"),
        (lambda: dr.MarkovChain(0, [[np.nan, 1], [0, 1]]), ValueError, "finite"),
        (lambda: dr.MarkovChain(5, MATRIX), ValueError, "0 to 4"),
        (lambda: dr.MarkovChain([0.5] * 5, MATRIX), ValueError, "row number"),
        (lambda: dr.MarkovChain(0, MATRIX).reaches(-1), ValueError, "target must lie"),
        (lambda: ladder().reaches(np.array([True, False])), TypeError, "mask"),
        (lambda: ladder().reaches(2.5), ValueError, "whole"),
        (lambda: ladder().reaches([]), ValueError, "target"),
        (lambda: ladder(start=[1, 1]).reaches(3), ValueError, "2 numbers"),
        (lambda: ladder().cost(-1, until=0), ValueError, "cost"),
        (lambda: ladder().cost(until=0), ValueError, "Give a cost"),
        (lambda: ladder(max_steps=0), ValueError, "max_steps"),
        (lambda: ladder().reaches(3) | ladder().reaches(4), TypeError, "combine"),
        (lambda: dr.estimate(ladder().cost(1, until=0)), TypeError, "expectation"),
        (lambda: dr.estimate(ladder().reaches(3), dr.Splitting()), TypeError, "ZeroVariance"),
    ],
)
def test_bad_arguments(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        (lambda x: x + 1, "must return a list of pairs"),
        (lambda x: [(x + 1, 1), x], "move 1"),
        (lambda x: [(np.hstack([x, x]), 1)], r"move 0 has \(1, 2\)"),
        (lambda x: (x + np.array([1, -1]), np.ones(3)), r"gave \(1, 2, 1\) and \(3,\)"),
        (lambda x: [(x + 1, 1), (x - 1, 2 - x)], r"negative.* at x = \[3\]"),
        (lambda x: [(x + 1, np.nan)], "NaN rate"),
        (lambda x: [(x * np.inf, 1)], "NaN successor"),
        (lambda x: [(x + 0.5, 1)], "write start as floats"),
        (lambda x: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_bad_transitions(transitions, message):
    with pytest.raises(dr.ModelError, match=message):
        dr.estimate(dr.MarkovChain(1, transitions).reaches(9, before=0))


def test_bad_sets_costs_and_guesses():
    with pytest.raises(dr.ModelError, match="target returned neither true nor false"):
        dr.estimate(ladder().reaches(lambda x: x[:, 0] - 4, before=0))
    with pytest.raises(dr.ModelError, match="cost returned a negative"):
        dr.expectation(ladder().cost(lambda x, y: y - x, until=0))
    with pytest.raises(dr.ModelError, match="guess returned a negative"):
        dr.estimate(ladder().reaches(9, before=0), dr.ZeroVariance(guess=lambda x: -x))
