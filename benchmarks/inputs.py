"""The cost of mapping points to physical units, as a ratio to SciPy's ``ppf`` and to drawing."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special, stats

from dask_rare.models.inputs import Joint, StudentCopula, as_inputs

ROWS = 2000
CASES = {
    "norm, gamma, 250 norm": [stats.norm(), stats.gamma(6), *[stats.norm(0, 3)] * 250],
    "20 expon": [stats.expon()] * 20,
    "20 different weibull_min": [stats.weibull_min(1 + k / 10) for k in range(20)],
    "10 truncnorm": [stats.truncnorm(0, np.inf)] * 10,
    "10 gamma": [stats.gamma(2.5)] * 10,
    "10 beta": [stats.beta(2, 5)] * 10,
    "10 t": [stats.t(4)] * 10,
    "10 poisson": [stats.poisson(3)] * 10,
}


def seconds(function: Callable[[], object], repeats: int = 15) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def by_scipy(laws: list, points: np.ndarray) -> list:
    return [law.ppf(special.ndtr(u)) for law, u in zip(laws, points.T, strict=True)]


def main() -> None:
    rng = np.random.default_rng(0)
    print("| Inputs | Times faster than `ppf` | Cost over drawing the normals |\n|---|---|---|")
    for name, laws in {**CASES, "10 norm, Student copula": None}.items():
        inputs = as_inputs(laws or Joint(10, StudentCopula(0.5 + 0.5 * np.eye(10), 4.5)))
        points = inputs.draw(ROWS, rng)
        ours = seconds(partial(inputs.to_physical, points, print))
        gain = f"{seconds(partial(by_scipy, laws, points), 3) / ours:.1f}" if laws else ""
        print(f"| {name} | {gain} | {ours / seconds(partial(inputs.draw, ROWS, rng)):.1f} |")


if __name__ == "__main__":
    main()
