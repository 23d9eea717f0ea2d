from functools import partial

from scipy import stats

import dask_rare as dr
from dask_rare import truncated
from dask_rare.examples.conditionals import bridge
from tests.harness import Case


def given(x, i, threshold):
    return truncated.exponential().above(threshold - x[:, 1 - i])


waits = dr.Model(lambda x: x.sum(axis=1), [stats.expon()] * 2) > 5
paths = bridge()
mixture = dr.MarkovChainIS(given, n=2000, states=8, pilot=400)
chib = dr.Chib(paths.conditionals, n=600)

CASES = [
    Case("markov-chain-is", partial(dr.estimate, waits, mixture), stats.gamma.sf(5, 2), 0.03, 750),
    Case("chib", partial(dr.expectation, paths.subject, chib), paths.truth, 0.01, 350),
]
