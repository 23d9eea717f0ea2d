"""The survey is kept small, so that the paths and not the solve give the answer."""

from functools import partial

import dask_rare as dr
from dask_rare.methods.zero_variance.chains import ChainSampler
from dask_rare.methods.zero_variance.chains.mission import MissionSampler
from tests.chains import birth_death_within, ladder, system_truth
from tests.harness import Case

PARTS = [{"count": 3, "failure": 0.01, "repair": 1.0}, {"count": 2, "failure": 0.02, "repair": 2.0}]


def three_failed(x):
    return x.sum(axis=1) >= 3


def rough(x):
    return 0.15 ** (5 - x[:, 0])


def case(name, verb, subject, truth, guess=None):
    return Case(name, partial(verb, subject, ChainSampler(300, guess, states=2)), truth, 0.1, 70)


ruin = ladder(down=9.0).reaches(5, before=0)
lifetime = dr.RepairableSystem(PARTS, three_failed).time_to_failure()
mission = dr.RepairableSystem(PARTS[:1], three_failed).goes_down(within=50)
mission_truth = birth_death_within([0.03, 0.02, 0.01], [0, 1, 2], 50)

CASES = [
    Case(
        "mission",
        partial(dr.estimate, mission, MissionSampler(300, states=1)),
        mission_truth,
        0.1,
        70,
    ),
    case("chain", dr.estimate, ruin, 8 / (9**5 - 1), rough),
    case("time-to-failure", dr.expectation, lifetime, system_truth(PARTS, three_failed)[1]),
]
