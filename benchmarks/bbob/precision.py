"""Median evaluations to reach 1e-20 on Deb and Padhye's three problems, plain and rotated.

python -m benchmarks.bbob.precision
"""

import argparse

import cma
import jax
import numpy as np

import jswarm
from jswarm import problems

BUDGET = 200_000


def swarm_costs(problem: problems.Benchmark, runs: int) -> np.ndarray:
    options = {"key": 0, "runs": runs, "max_evals": BUDGET, "target": problem.target}
    result = jswarm.minimize(problem, algorithm=jswarm.AdaptiveSwarm(), **options)
    return np.where(result.success, result.nfev, np.inf)


def cma_costs(problem: problems.Benchmark, runs: int) -> np.ndarray:
    """One run each, without restarts, from a random start and a step of 0.3 of the start box."""
    fun = jax.jit(jax.vmap(lambda x: problem.fun(x, *problem.args)))
    costs = np.full(runs, np.inf)
    for run in range(runs):
        start = np.random.default_rng(run).uniform(-10, -5, problem.dimension)
        options = {"ftarget": problem.target, "maxfevals": BUDGET, "tolfun": 0, "tolx": 0}
        options |= {"tolfunhist": 0, "seed": run + 1, "verbose": -9}
        search = cma.CMAEvolutionStrategy(start, 1.5, options)
        while not search.stop():
            points = search.ask()
            search.tell(points, np.asarray(fun(np.array(points))).tolist())
        if "ftarget" in search.stop():
            costs[run] = search.countevals
    return costs


def summary(costs: np.ndarray) -> str:
    """The median of the runs that got there, and how many did."""
    solved = costs[np.isfinite(costs)]
    median = f"{np.median(solved):,.0f}" if len(solved) else "none"
    return f"{median} ({len(solved)} of {len(costs)})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--cma-runs", type=int, default=5)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print("| Problem | AdaptiveSwarm | pycma |\n|---|---|---|")
    for name, plain in problems.deb_padhye().items():
        for label, problem in ((name, plain), (f"{name}, rotated", problems.rotated(plain, 1))):
            ours, theirs = swarm_costs(problem, options.runs), cma_costs(problem, options.cma_runs)
            print(f"| {label} | {summary(ours)} | {summary(theirs)} |", flush=True)


if __name__ == "__main__":
    main()
