"""Evaluations per second on Rosenbrock's function in 10 variables and float64. Needs idle cores.

python -m benchmarks.bbob.throughput
"""

import time
from collections.abc import Callable

import cma
import jax
import numpy as np

import jswarm

DIMENSION, RUNS, BUDGET, REPEATS = 10, 256, 5_000, 3


def rosenbrock(x: np.ndarray) -> np.ndarray:
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(axis=-1)


def swarm(seed: int) -> int:
    box, algorithm = jswarm.Box(-5, 5, shape=DIMENSION), jswarm.AdaptiveSwarm()
    options = {"key": seed, "runs": RUNS, "max_evals": BUDGET}
    return int(jswarm.minimize(rosenbrock, box, algorithm=algorithm, **options).nfev.sum())


def pycma(seed: int) -> int:
    """The bare ask-and-tell loop, without bounds or stopping tests, on a vectorized objective."""
    start = np.random.default_rng(seed).uniform(-4, 4, DIMENSION)
    search = cma.CMAEvolutionStrategy(start, 2, {"seed": seed + 1, "verbose": -9})
    while search.countevals < BUDGET:
        points = search.ask()
        search.tell(points, rosenbrock(np.array(points)).tolist())
    return search.countevals


def measure(name: str, solver: Callable[[int], int]) -> np.ndarray:
    """The median rates by the clock and by processor time, after a first call that warms up."""
    seconds, rates = [], []
    for seed in range(REPEATS + 1):
        before = np.array([time.perf_counter(), time.process_time()])
        evaluations = solver(seed)
        seconds.append(np.array([time.perf_counter(), time.process_time()]) - before)
        rates.append(evaluations / seconds[-1])
    clock, processor = median = np.median(rates[1:], axis=0)
    print(f"{name}: {clock:,.0f} a second, {processor:,.0f} a processor second")
    print(f"  the first call took {seconds[0][0]:.1f} s")
    return median


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    clock, processor = measure(f"AdaptiveSwarm, {RUNS} runs", swarm) / measure("pycma", pycma)
    print(f"Ratio: {clock:.0f} by the clock, {processor:.0f} by processor time")


if __name__ == "__main__":
    main()
