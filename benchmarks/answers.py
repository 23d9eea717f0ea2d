"""The coverage of shares, sensitivities and shortfalls; and FORM and SORM beside OpenTURNS.

python -m benchmarks.answers coverage Auto 40   # or Splitting or Surrogate, and the seeds
python -m benchmarks.answers form FOLDER   # whose engineering.py lists the problems ENGINEERING
"""

import runpy
import sys
import warnings

import dask
import numpy as np
from scipy import stats

import dask_rare as dr
from tests import answers


def coverage(name, seeds):
    """The share of figures that lie within 1.96 standard errors of the truth."""
    method, goal = {
        "Auto": (dr.Auto(), {"max_calls": 6000}),
        "Splitting": (dr.Splitting(4000), {}),
        "Surrogate": (dr.Surrogate(), {"max_calls": 100}),
    }[name]
    count = int(seeds)
    for problem in answers.normal, answers.skewed:
        known = problem()
        results = [dr.estimate(known.event, method, seed=i, **goal) for i in range(count)]
        misses = map(np.abs, zip(*(answers.errors_of(x, known) for x in results), strict=True))
        slopes, shares, modes = (np.mean(x < 1.96) for x in misses)
        two = np.mean([len(x.modes) == 2 for x in results])
        print(f"{name}, {problem.__name__}: sensitivities {slopes:.1%}, comparisons", end=" ")
        print(f"{shares:.1%}, modes {modes:.1%}; two modes in {two:.0%} of {count}", flush=True)
    model, threshold, truth = answers.shortfall()
    options = {"given": model > threshold, **goal}
    means = [dr.expectation(model, method, seed=i, **options) for i in range(count)]
    held = np.mean([low < truth < high for low, high in (x.confidence_interval() for x in means)])
    error = np.median([x.rel_error for x in means])
    print(f"{name}, shortfall: {held:.1%}, with a median error of {error:.2%}", flush=True)


def form(folder):
    """Indices, and the calls from the medians, against OpenTURNS in the same standard space."""
    import openturns as ot

    sys.path.insert(0, folder)
    ot.Log.Show(ot.Log.NONE)
    for problem in runpy.run_path(f"{folder}/engineering.py")["ENGINEERING"]:
        name, laws, score, relation, threshold = list(vars(problem).values())[:5]
        model = dr.Model(score, laws)
        event = model <= threshold if "<" in relation else model >= threshold
        first, second = (dr.estimate(event, x, seed=1) for x in (dr.FORM(), dr.SORM()))
        calls = first.details["iteration_calls"]
        print(f"{name}: {len(first.modes)} modes, {first.calls} calls, {calls} by start;", end=" ")
        print(f"FORM {first.reliability_index:.4f}, SORM {second.reliability_index:.4f}")
        for solver in (ot.AbdoRackwitz, ot.Cobyla) if len(first.modes) == 1 else ():
            print(f"  {solver.__name__}:", _peer(ot, solver(), laws, score, relation, threshold))


def _peer(ot, solver, laws, score, relation, threshold):
    laws, calls = [stats.norm()] * laws if isinstance(laws, int) else laws, []

    def margin(points):
        calls.append(len(points))
        tails = stats.norm.sf(np.asarray(points)).T
        x = np.column_stack([law.isf(tail) for law, tail in zip(laws, tails, strict=True)])
        return ((score(x) - threshold) * (1 if "<" in relation else -1))[:, None]

    function = ot.PythonFunction(len(laws), 1, func_sample=margin)
    vector = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(len(laws))))
    solver.setStartingPoint([0.0] * len(laws))
    solver.setMaximumCallsNumber(5000)
    solver.setMaximumIterationNumber(1000)
    try:
        (algorithm := ot.FORM(solver, ot.ThresholdEvent(vector, ot.Less(), 0.0))).run()
    except (RuntimeError, TypeError):
        return f"failed after {sum(calls)} calls"
    found, spent = algorithm.getResult(), sum(calls)
    point = found.getStandardSpaceDesignPoint()
    curved = ot.SORMResult(point, found.getLimitStateVariable(), False)
    second = curved.getGeneralisedReliabilityIndexBreitung()
    return f"{spent} calls; FORM {found.getHasoferReliabilityIndex():.4f}, SORM {second:.4f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", dr.RareWarning)
    with dask.config.set(scheduler="synchronous"):
        {"coverage": coverage, "form": form}[sys.argv[1]](*sys.argv[2:])
