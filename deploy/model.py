"""The model that the recipes in this folder run. Put your own in its place."""

from scipy import stats

import dask_rare as dr


def margin(strength, load):
    return strength - load


inputs = {"strength": stats.lognorm(0.1, scale=300), "load": stats.gumbel_r(60, 8)}
event = dr.Model(margin, inputs) < 0
