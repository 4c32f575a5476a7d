"""Our algorithms, and SciPy's differential evolution, on the three engineering designs."""

import argparse

import jax
import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution

import jswarm
from benchmarks.speed.timing import header, row
from jswarm import problems

BUDGET = 50_000
MEMBERS_PER_VARIABLE = 15  # SciPy's default
DESIGNS = problems.pressure_vessel, problems.plate_girder, problems.water_network


def by_jswarm(problem, name, runs):
    algorithm = getattr(jswarm, name)()
    result = jswarm.minimize(problem, algorithm=algorithm, key=0, runs=runs, max_evals=BUDGET)
    return np.where(result.success, result.fun, np.inf)


def by_scipy(problem, runs):
    """Its defaults, but a generation at a time, and neither stopping early nor polishing."""
    size = MEMBERS_PER_VARIABLE * problem.dimension

    def on_columns(function):
        compiled = jax.jit(jax.vmap(function, 1, -1))

        def call(x):
            # SciPy passes only the feasible points; padding keeps one compiled shape.
            columns = x.reshape(problem.dimension, -1)
            padded = np.ones((problem.dimension, size))
            padded[:, : columns.shape[1]] = columns
            output = np.array(compiled(padded))[..., : columns.shape[1]]
            return output if x.ndim == 2 else output[..., 0]

        return call

    fun, limits = on_columns(problem.fun), on_columns(problem.inequalities)
    results = (
        differential_evolution(
            fun,
            list(zip(problem.bounds.lower, problem.bounds.upper, strict=True)),
            constraints=NonlinearConstraint(limits, -np.inf, 0),
            integrality=problem.layout.whole,
            maxiter=BUDGET // size - 1,
            tol=0,
            polish=False,
            updating="deferred",
            vectorized=True,
            rng=seed,
        )
        for seed in range(runs)
    )
    return np.array([result.fun if result.maxcv == 0 else np.inf for result in results])


def summary(values, problem):
    hits = np.mean(values <= problem.minimum * (1 + 1e-4))
    return f"{np.median(values):,.7g} ({hits:.0%})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["AdaptiveSwarm", "DE", "PSO", "QuadraticPSO", "SciPy"]
    parser.add_argument("algorithms", nargs="*", default=names, help=f"by default {names}")
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    designs = [make() for make in DESIGNS]
    print(f"Median of {options.runs} runs (share within 0.01% of the optimum); infeasible is inf\n")
    header("", *(make.__name__ for make in DESIGNS))
    row("optimum", *(f"{problem.minimum:,.7g}" for problem in designs))
    for name in options.algorithms:
        finals = [
            by_scipy(p, options.runs) if name == "SciPy" else by_jswarm(p, name, options.runs)
            for p in designs
        ]
        row(name, *map(summary, finals, designs))


if __name__ == "__main__":
    main()
