"""How time and memory grow, and what runs of unequal length cost."""

import dataclasses

import jax
import numpy as np

import jswarm
from benchmarks.speed.tasks import Task, ours, solver
from benchmarks.speed.timing import (
    header,
    in_a_fresh_process,
    nanoseconds,
    peak_megabytes,
    row,
    timed,
)


def _hundred_thousand_runs():
    seconds, _ = timed(ours(Task(runs=100_000, generations=20)))
    return seconds, peak_megabytes()


def report():
    usual = Task()
    sizes = "runs", "size", "dimension", "generations"
    tasks = [dataclasses.replace(usual, **{name: 10 * getattr(usual, name)}) for name in sizes]
    base, *costs = nanoseconds(*map(ours, (usual, *tasks)))
    header("Ten times the", "Takes")
    for name, task, cost in zip(sizes, tasks, costs, strict=True):
        row(
            name,
            f"{cost * task.runs * task.evaluations / (base * usual.runs * usual.evaluations):.1f}×",
        )

    print()
    uneven_batches()
    seconds, peak = in_a_fresh_process(_hundred_thousand_runs)
    print(f"\n100,000 runs of 20 generations: {seconds:.1f} s, at a peak of {peak:,.0f} MB")


def uneven_batches():
    header("Uneven batch", "Longest run / median", "Cost per evaluation / an even batch's")
    with jax.enable_x64():
        cases = (
            (jswarm.PSO(size=50), 20, 512, 15.0, 400_000),
            (jswarm.G3PCX(), 10, 256, 1e-10, 200_000),
            (jswarm.PSO(size=30), 10, 1024, 4.0, 10**6),
        )
        for algorithm, dimension, runs, target, budget in cases:
            problem = jswarm.problems.deb_padhye(dimension)["rosenbrock"]
            uneven = solver(problem, algorithm, runs=runs, max_evals=budget, target=target)
            counts = np.asarray(uneven()[1])
            even = solver(problem, algorithm, runs=runs, max_evals=int(counts.mean()))
            mixed, level = nanoseconds(uneven, even, rounds=9)
            row(
                f"{type(algorithm).__name__}, {runs:,} runs × {algorithm.size} × {dimension}",
                f"{counts.max() / np.median(counts):.0f}",
                f"{mixed / level:.2f}",
            )
