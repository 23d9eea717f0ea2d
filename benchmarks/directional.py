"""Table 4.1 of Caron, Guyader, Munoz Zuniga and Tuffin: two planes in five inputs, at 1e-6.

Each method gets the calls of the paper's row. The paper's two captions are swapped; here each row
stands under the plane that it belongs to. Error is the root mean square, over the true value.
"""

import argparse
import warnings
from functools import partial

import dask
import numpy as np
from scipy import stats

import dask_rare as dr

DIM, PROBABILITY = 5, 1e-6
DEPTH = stats.norm.isf(PROBABILITY)
PLANES = {"sum": np.full(DIM, DIM**-0.5), "single": np.eye(DIM)[-1]}
Stratified = dr.DirectionalStratification

#: Our method, the calls, and the paper's row: its name, error and coverage.
ROWS = {
    "sum": [
        (dr.Splitting(700), 4630, "SS", 43, 85),
        (dr.Directional(), 3154, "DS", 62, 70),
        (dr.Directional(), 6672, "DS", 50, 82),
        (Stratified(allocation="even"), 4426, "", None, None),
        (Stratified(stratified=3), 4333, "ADS-2+", 16, 94),
        (Stratified(), 2033, "ADS-2", 16, 90),
        (Stratified(), 4426, "ADS-2", 11, 96),
    ],
    "single": [
        (dr.Splitting(700), 4600, "SS", 51, 88),
        (dr.Directional(), 4501, "DS", 35, 90),
        (Stratified(allocation="even"), 3957, "", None, None),
        (Stratified(stratified=5), 4675, "ADS-2", 46, 61),
        (Stratified(stratified=3), 4799, "ADS-2+", 31, 83),
        (Stratified(), 3957, "ADS-2+", 28, 92),
    ],
}


def ours(plane: str, method: object, calls: int, seed: int) -> tuple[float, ...]:
    event = dr.Model(lambda x: x @ PLANES[plane], DIM) > DEPTH
    result = dr.estimate(event, method, max_calls=calls, seed=seed)
    return result.value, *result.confidence_interval(), result.calls


def openturns(plane: str, roots: str, directions: int, seed: int) -> tuple[float, ...]:
    """OpenTURNS takes a number of directions, not of calls. ``roots`` is its root strategy."""
    import openturns as ot

    ot.Log.Show(ot.Log.ERROR)
    ot.RandomGenerator.SetSeed(seed)
    names = [f"x{i}" for i in range(DIM)]
    formula = "+".join(f"{a}*{name}" for a, name in zip(PLANES[plane], names, strict=True))
    score = ot.SymbolicFunction(names, [formula])
    output = ot.CompositeRandomVector(score, ot.RandomVector(ot.Normal(DIM)))
    event = ot.ThresholdEvent(output, ot.Greater(), DEPTH)
    algorithm = ot.AdaptiveDirectionalStratification(event, getattr(ot, roots)())
    algorithm.setMaximumOuterSampling(directions)
    algorithm.setBlockSize(1)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    algorithm.run()
    result = algorithm.getResult()
    value, half = result.getProbabilityEstimate(), result.getConfidenceLength(0.95) / 2
    return value, value - half, value + half, score.getEvaluationCallsNumber()


def figures(run: object, runs: int) -> str:
    values, lows, highs, calls = np.array([run(seed) for seed in range(runs)]).T
    error = np.sqrt(np.mean((values / PROBABILITY - 1) ** 2))
    covered = np.mean((lows <= PROBABILITY) & (highs >= PROBABILITY))
    return f"{calls.mean():,.0f} | {error:.1%} | {covered:.0%}"


def label(method: object) -> str:
    defaults = vars(type(method)())
    given = ", ".join(f"{k}={v!r}" for k, v in vars(method).items() if v != defaults[k])
    return f"`{type(method).__name__}({given})`"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PLANES, nargs="*", default=PLANES)
    parser.add_argument("--runs", type=int, default=200)
    options = parser.parse_args()
    print("| Plane | Method | Calls | Error | Covered | Paper: calls, error, covered |")
    print("|---|---|---|---|---|---|")
    for plane in options.only:
        for method, calls, name, error, covered in ROWS[plane]:
            found = figures(partial(ours, plane, method, calls), options.runs)
            paper = f"{name}: {calls:,}, {error}%, {covered}%" if name else ""
            print(f"| {plane} | {label(method)} | {found} | {paper} |", flush=True)
        for roots in ("SafeAndSlow", "RiskyAndFast"):  # its default, and its thriftiest
            directions = 500
            for _ in range(2):
                spent = np.mean([openturns(plane, roots, directions, s)[3] for s in range(10)])
                directions = round(directions * calls / spent)
            found = figures(partial(openturns, plane, roots, directions), options.runs)
            print(
                f"| {plane} | OpenTURNS `AdaptiveDirectionalStratification`, {roots} | {found} | |"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", dr.RareWarning)
    with dask.config.set(scheduler="synchronous"):
        main()
