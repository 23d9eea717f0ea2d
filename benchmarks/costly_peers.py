"""The default method beside OpenTURNS on a budget of a few hundred calls.

python benchmarks/costly_peers.py --max-calls 300 --runs 6

All get the same function of standard normals. A round is a batch of calls that could run at once.
OpenTURNS' FORM starts from the origin, and importance sampling at its design point spends the rest.
Its active learning starts from a wide design, and uses the U criterion on subset simulation.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import dask
import numpy as np
import openturns as ot
from auto_peers import Meter
from openturns import experimental

import dask_rare as dr
from dask_rare.examples import static

PROBLEMS = {
    "plane-5": static.plane,
    "four-branches-2": static.four_branches,
    "decoy-2": static.decoy,
    "paraboloid-10": partial(static.paraboloid, 10),
    "large-sum-6": partial(static.large_sum, 6, 1e-6),
}
FIRST_DESIGN, FIRST_SCALE, MOST_ITERATIONS = 30, 3.0, 40


def ours(score, dim, max_calls, seed):
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.simplefilter("ignore", dr.RareWarning)
        event = dr.Model(score, dim) >= 0
        result = dr.estimate(event, max_calls=max_calls, seed=seed, progress=False)
    return result.value, *result.confidence_interval(0.95)


def their_event(score, dim):
    function = ot.PythonFunction(dim, 1, func_sample=lambda u: score(np.asarray(u))[:, None])
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dim)))
    return function, ot.ThresholdEvent(output, ot.GreaterOrEqual(), 0.0)


def with_interval(result):
    value, half = result.getProbabilityEstimate(), result.getConfidenceLength(0.95) / 2
    return value, value - half, value + half


def form(score, dim, max_calls, seed):
    function, event = their_event(score, dim)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.01] * dim)
    solver.setCheckStatus(False)
    solver.setMaximumCallsNumber(max_calls // 2)
    search = ot.FORM(solver, event)
    search.run()
    sampling = ot.PostAnalyticalImportanceSampling(search.getResult())
    sampling.setBlockSize(max(max_calls - function.getEvaluationCallsNumber(), 10))
    sampling.setMaximumOuterSampling(1)
    sampling.run()
    return with_interval(sampling.getResult())


def active(score, dim, max_calls, seed):
    function, event = their_event(score, dim)
    design = ot.LHSExperiment(ot.Normal([0] * dim, [FIRST_SCALE] * dim), FIRST_DESIGN).generate()
    kernel, trend = ot.MaternModel([3.0] * dim, 2.5), ot.LinearBasisFactory(dim).build()
    fitter = ot.GaussianProcessFitter(design, function(design), kernel, trend)
    inner = ot.SubsetSampling(event)
    inner.setMaximumOuterSampling(10)
    inner.setBlockSize(300)
    criterion = experimental.ActiveLearningUFunction(0.0, 2.0)
    algorithm = experimental.ActiveLearningReliabilityAlgorithm(fitter, inner, criterion)
    algorithm.setMaximumIterations(min(MOST_ITERATIONS, max_calls - FIRST_DESIGN))
    algorithm.setSimulationAlgorithmSeed(seed)
    algorithm.run()
    return with_interval(algorithm.getResult())


def run(max_calls, job):
    """Calls, rounds, relative error and whether the interval holds; NaN for an error."""
    name, method, seed = job
    problem, batches = PROBLEMS[name](), []
    event, meter = problem.event, Meter(problem.event)
    meter.deadline = np.inf

    def score(points):
        batches.append(len(points))
        return event.score(points, meter) - event.target

    ot.RandomGenerator.SetSeed(seed)
    ot.Log.Show(ot.Log.NONE)
    try:
        value, low, high = method(score, event.inputs.dim, max_calls, seed)
    except (RuntimeError, TypeError):
        return [np.nan] * 4
    truth = problem.probability
    return sum(batches), len(batches), value / truth - 1, low <= truth <= high


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--max-calls", type=int, default=300)
    parser.add_argument("--runs", type=int, default=6)
    args = parser.parse_args()
    methods = ours, form, active
    with ProcessPoolExecutor(2) as pool:
        rows = pool.map(partial(run, args.max_calls), product(PROBLEMS, methods, range(args.runs)))
        for name, method in product(PROBLEMS, methods):
            calls, rounds, errors, held = np.array([next(rows) for _ in range(args.runs)]).T
            ended = ~np.isnan(calls)
            print(f"{name:<16}{method.__name__:<7}", end="")
            if ended.any():
                print(
                    f"{np.median(calls[ended]):5.0f} calls{np.median(rounds[ended]):5.0f} rounds"
                    f"{np.mean(errors[ended] ** 2) ** 0.5:8.1%}{held[ended].mean():6.0%}",
                    end="",
                )
            print(f"  {np.count_nonzero(~ended)} failed" * (not ended.all()), flush=True)


if __name__ == "__main__":
    main()
