"""Networks against exact values: the dodecahedron, a grid, random graphs and a hard case.

Usage, from the top folder: python -m benchmarks.networks [--only PART ...] [--runs N]. The printed
figures are table 7 of Botev, L'Ecuyer and Tuffin. Errors are relative root mean squares.
"""

import argparse
import time
import warnings

import dask
import networkx as nx
import numpy as np

import dask_rare as dr
from dask_rare.examples.networks import dodecahedron, grid
from tests import graphs

POWERS = range(1, 17)
#: By power of ten: the paper's estimate and error, and the error of the merge process, in percent.
PRINTED = {
    2: ("2.03e-6", 0.82, 1.33),
    4: ("2.03e-12", 1.11, 1.36),
    6: ("2.01e-18", 0.32, 1.39),
    8: ("2.00e-24", 0.38, 1.38),
    10: ("1.97e-30", 0.91, 1.39),
    12: ("2.01e-36", 0.59, 1.38),
    14: ("2.01e-42", 0.52, 1.38),
    16: ("2.73e-48", 0.46, 1.37),
}


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def figures(results: list[dr.Result], truths: object) -> tuple[str, str, str]:
    """The error as stated, the error as found, and the share of 95% intervals that held."""
    values, stated, lows, highs = np.array(
        [(result.value, result.rel_error, *result.confidence_interval()) for result in results]
    ).T
    found = np.sqrt(np.mean((values / truths - 1) ** 2))
    covered = np.mean((lows <= truths) & (highs >= truths))
    return f"{np.sqrt(np.mean(stated**2)):.1e}", f"{found:.1e}", f"{covered:.0%}"


def table_7(runs: int) -> None:
    counts = graphs.cut_counts(graphs.in_order(dodecahedron().links), [0, 15])
    header("Link", "True", "Stated error", "Error", "Covered", "Paper: value, error", "Merge")
    for power in POWERS:
        failure = float(f"1e-{power}")
        event, truth = dodecahedron(failure).disconnected(0, 15), graphs.polynomial(counts, failure)
        results = [dr.estimate(event, dr.ZeroVariance(10_000), seed=seed) for seed in range(runs)]
        value, error, merge = PRINTED.get(power, (None,) * 3)
        paper = (f"{value}, {error}%", f"{merge}%") if value else ("", "")
        row(f"1e-{power}", f"{truth:.15e}", *figures(results, truth), *paper)


def grids(runs: int) -> None:
    """Up to terms in the fourth power, the value is that of the cuts of two and three links."""
    header("Grid", "Terminals", "Value", "Expected", "Stated error", "Draws", "Seconds")
    for side in (10, 20):
        network, corners = grid(side, side, 1e-4), [(0, 0), (side - 1, side - 1)]
        expected = 2e-8 + 4e-12  # a corner has one cut of two links and two of three
        started = time.perf_counter()
        result = dr.estimate(
            network.disconnected(*corners), dr.ZeroVariance(), rel_error=0.01, seed=0
        )
        seconds = time.perf_counter() - started
        found = f"{result.value:.6e}", f"{expected:.6e}", f"{result.rel_error:.1e}"
        row(f"{side} by {side}", "corners", *found, f"{result.calls:,}", f"{seconds:.1f}")


def whole(runs: int) -> None:
    """All nodes of random graphs of degree 4. Nearly all the probability is that of lone nodes."""
    header("Links", "Stated error", "Error", "Covered", "Seconds")
    for nodes in (50, 500, 5000):
        event = dr.Network(nx.random_regular_graph(4, nodes, seed=1), 0.01).disconnected()
        started = time.process_time()
        results = [dr.estimate(event, seed=seed) for seed in range(runs // 2)]
        seconds = (time.process_time() - started) / len(results)
        row(f"{2 * nodes:,}", *figures(results, nodes * 0.01**4), f"{seconds:.2f}")


def random_graphs(runs: int) -> None:
    """Four links at every node, so that no single weak cut settles the matter."""
    problems = []
    for seed in range(5 * runs):
        _, failure, terminals = graphs.random_problem(np.random.default_rng(seed), 16, 32)
        links = nx.random_regular_graph(4, 16, seed=seed)
        number = {node: i for i, node in enumerate(nx.utils.cuthill_mckee_ordering(links))}
        problems.append(
            (graphs.in_order(nx.relabel_nodes(links, number).edges), failure, terminals)
        )
    _by_size("16 nodes, 32 unequal links", problems, (160, 640, 10_000))


def rails(runs: int) -> None:
    _by_size("7 rails of 8 links", [graphs.rails(7, 8, 1e-8, 0.99)], (640, 2000), 2 * runs)


def _by_size(name: str, problems: list, sizes: tuple[int, ...], repeats: int = 1) -> None:
    truths = np.repeat([graphs.unreliability(*problem) for problem in problems], repeats)
    events = [dr.Network(links, failure).disconnected(*ends) for links, failure, ends in problems]
    events = [event for event in events for _ in range(repeats)]
    header("Network", "Runs", "Draws", "Stated error", "Error", "Covered", "Warned")
    for n in sizes:
        results = [dr.estimate(event, dr.ZeroVariance(n), seed=i) for i, event in enumerate(events)]
        warned = sum(bool(result.warnings) for result in results)
        row(name, len(results), f"{n:,}", *figures(results, truths), warned)


PARTS = {
    "dodecahedron": table_7,
    "grids": grids,
    "whole": whole,
    "random": random_graphs,
    "rails": rails,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="*", default=PARTS)
    parser.add_argument("--runs", type=int, default=20)
    options = parser.parse_args()
    for part in options.only:
        PARTS[part](options.runs)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dr.RareWarning)
    with dask.config.set(scheduler="synchronous"):
        main()
