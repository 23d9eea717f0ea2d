from functools import partial

import numpy as np
from scipy import stats

import dask_rare as dr
from tests.harness import Case

power = dr.SampleMean(stats.norm(), 6, np.square)
ask = partial(dr.estimate, (power > 7) | (power < 0.004), dr.ConditionedWalk(n=1000))
truth = stats.chi2.sf(42, 6) + stats.chi2.cdf(0.024, 6)

CASES = [Case("conditioned-walk", ask, truth, 0.01, chunks=450)]
