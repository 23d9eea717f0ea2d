"""The default estimator beside OpenTURNS: work, coverage, and seconds to a 2% error.

python benchmarks/auto_peers.py classic --seconds 3

Ours runs to a reported 2%. OpenTURNS runs at a natural size, keeping a tenth at each level. For any
method, the seconds to 2% are its mean time scaled by its measured squared error, as repeating it
would need. All get the same vectorised function of standard normals, on one thread.
"""

import argparse
import time

import numpy as np
import openturns as ot
from auto import GROUPS, PROBLEMS, names_of, repeat, work
from threadpoolctl import threadpool_limits

from dask_rare.engine.task import Launch, Task

TARGET = 0.02
SIZES = {"subset": 10_000, "cross-entropy": 10_000, "nais": 2_000}
LEAST_RUNS, MOST_RUNS = 4, 40
#: A peer that has not finished by then is stopped, and left out of its row.
MOST_SECONDS = 6.0


class Meter(Task):
    """Counts an event's calls, and ends a run that takes too long."""

    def __init__(self, event):
        super().__init__(Launch(None, "", (0, 0, 0), np.ones(1), np.inf, np.inf), event, 0)
        self.wants_fingerprint = False
        self.calls, self.deadline = 0, time.process_time() + MOST_SECONDS

    def charge(self, calls):
        self.calls += calls
        if time.process_time() > self.deadline:
            raise TimeoutError


def peer_algorithm(method, event, meter):
    dim = event.inputs.dim
    function = ot.PythonFunction(
        dim, 1, func_sample=lambda u: event.score(np.asarray(u), meter)[:, None]
    )
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dim)))
    failure = ot.ThresholdEvent(output, ot.GreaterOrEqual(), event.target)
    if method == "subset":
        algorithm = ot.SubsetSampling(failure, 2.0, 0.1)
    elif method == "cross-entropy":
        algorithm = ot.StandardSpaceCrossEntropyImportanceSampling(failure, 0.1)
    else:
        algorithm = ot.NAIS(failure, 0.1)
    # Subset simulation moves one block of chains at a time: ten blocks make chains of ten states.
    algorithm.setMaximumOuterSampling(10)
    algorithm.setBlockSize(SIZES[method] // 10)
    algorithm.setMaximumTimeDuration(MOST_SECONDS)
    return algorithm


def peer_run(method, problem, seed):
    ot.RandomGenerator.SetSeed(seed)
    meter, started = Meter(problem.event), time.process_time()
    algorithm = peer_algorithm(method, problem.event, meter)
    algorithm.run()
    result, seconds = algorithm.getResult(), time.process_time() - started
    if seconds > MOST_SECONDS:
        raise TimeoutError
    value = result.getProbabilityEstimate()
    covered = abs(value - problem.probability) <= result.getConfidenceLength(0.95) / 2
    return value / problem.probability, covered, meter.calls, seconds


def repeat_peer(method, problem, seconds):
    """Columns as from `repeat`; None if a run fails or takes too long."""
    rows = []
    while len(rows) < LEAST_RUNS or (len(rows) < MOST_RUNS and sum(r[3] for r in rows) < seconds):
        try:
            rows.append(peer_run(method, problem, len(rows)))
        except (RuntimeError, TimeoutError, TypeError, ValueError):
            return None
    return dict(zip(("ratio", "covered", "calls", "seconds"), np.array(rows).T, strict=True))


def seconds_to_target(runs):
    """Never less than one run takes."""
    return runs["seconds"].mean() * max(np.mean((runs["ratio"] - 1) ** 2) / TARGET**2, 1)


def cell(runs):
    if runs is None:
        return "failed"
    return f"{work(runs):,.0f}, {runs['covered'].mean():.0%}, {seconds_to_target(runs):,.2f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="+", choices=[*GROUPS, *PROBLEMS], metavar="PROBLEM")
    parser.add_argument("--peers", nargs="+", choices=list(SIZES), default=list(SIZES))
    parser.add_argument("--runs", type=int, default=10, help="of ours")
    parser.add_argument("--seconds", type=float, default=3, help="for each peer and problem")
    args = parser.parse_args()
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    ratios = {peer: [] for peer in args.peers}
    print("| Problem | Auto |", " | ".join(args.peers), "|")
    for name in names_of(args.problems):
        problem = PROBLEMS[name]()
        ours = repeat(problem, range(args.runs), rel_error=TARGET)
        with threadpool_limits(1):
            theirs = {peer: repeat_peer(peer, problem, args.seconds) for peer in args.peers}
        print(f"| {name} |", " | ".join(map(cell, [ours, *theirs.values()])), "|", flush=True)
        for peer, runs in theirs.items():
            if runs is not None:
                ratios[peer].append(seconds_to_target(runs) / seconds_to_target(ours))
    for peer, found in ratios.items():
        if found:
            print(f"{np.exp(np.mean(np.log(found))):.1f} times sooner than {peer}, on {len(found)}")


if __name__ == "__main__":
    main()
