"""jswarm beside other libraries. Each cell is measured in a process of its own."""

import functools
import itertools

import jax
import numpy as np

import jswarm
from benchmarks.speed import in_jax, outside_jax, tasks
from benchmarks.speed.timing import (
    header,
    if_installed,
    in_a_fresh_process,
    nanoseconds,
    peak_megabytes,
    row,
    timed,
)

_LIMITED = functools.partial(jswarm.PSO, max_velocity=tasks.SPEED_LIMIT)
BATCHED = {
    "jswarm": functools.partial(tasks.ours, kind=_LIMITED),
    "evosax": in_jax.evosax,
    "plain JAX": in_jax.plain_pso,
}
ONE_AT_A_TIME = {
    "PySwarms": outside_jax.pyswarms,
    "pygmo": outside_jax.pygmo,
    "pymoo": outside_jax.pymoo,
    "SciPy DE": outside_jax.scipy,
}
RUNS = 1, 32, 1024
SAMPLED_RUNS = 9
GENERATIONS = 100


def _measure(library, fun, x64, batches):
    """Nanoseconds for each batch; and for the last, compile seconds, median value and peak MB."""
    jax.config.update("jax_enable_x64", x64)
    costs = []
    for runs in batches:
        call = (BATCHED | ONE_AT_A_TIME)[library](
            tasks.Task(runs, generations=GENERATIONS, fun=fun)
        )
        first, (values, evaluations) = timed(call)
        costs += nanoseconds(call, warm=True)
    compiling = first - costs[-1] * np.sum(np.asarray(evaluations)) / 1e9
    return costs, compiling, float(np.median(values)), peak_megabytes()


def report():
    for fun in (tasks.rosenbrock, tasks.network):
        print(f"{fun.__name__}: ns/evaluation by runs; the rest is for the largest batch\n")
        header(
            "Library", "dtype", *map("{:,}".format, RUNS), "Compile, s", "Peak, MB", "Median value"
        )
        for library, x64 in itertools.product(BATCHED, (False, True)):
            with if_installed():
                costs, compiling, value, peak = in_a_fresh_process(
                    _measure, library, fun, x64, RUNS
                )
                cells = *map("{:,.0f}".format, costs), f"{compiling:.1f}", f"{peak:,.0f}"
                row(library, "float64" if x64 else "float32", *cells, f"{value:.3g}")
        for library in ONE_AT_A_TIME:
            with if_installed():
                (cost,), _, value, peak = in_a_fresh_process(
                    _measure, library, fun, True, [SAMPLED_RUNS]
                )
                row(library, "float64", f"{cost:,.0f}", "", "", "", f"{peak:,.0f}", f"{value:.3g}")
        print()
