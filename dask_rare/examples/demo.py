"""The tail of a sum of ten correlated lognormals, on two local workers."""

import dask_rare as dr
from dask_rare.cli.cluster import local_cluster
from dask_rare.display import report
from dask_rare.examples.static import lognormal_sum


def main() -> None:
    problem = lognormal_sum()
    print(f"{__doc__}\n", flush=True)
    with local_cluster(2):
        result = dr.estimate(problem.event, rel_error=0.002, progress=True)
    low, high = result.confidence_interval(0.95)
    print(f"\n{report.text(result)}\n")
    print(f"95% interval {low:.4e} to {high:.4e}; known value {problem.probability:.4e}")


if __name__ == "__main__":
    main()
