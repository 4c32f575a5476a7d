"""Deep and Bansal (2009). "/text" marks the inertia and speed limit that their text gives."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from benchmarks.papers.comparisons import runs_table
from benchmarks.papers.experiment import (
    Case,
    Experiment,
    Label,
    Row,
    Sample,
    Selection,
    row_per_case,
)
from benchmarks.papers.runner import Runner
from jswarm import QuadraticPSO, analysis, linear, problems

MAX_EVALS, RUNS = 50_000, 100

_inertial, _constricted = QuadraticPSO.inertial(), QuadraticPSO()
_as_written = dataclasses.replace(_inertial.base, inertia=linear(0.8, 0.4), max_velocity=0.5)

# The plain swarms follow the paper's pseudocode, which updates the best point after each particle.
FITTED = {
    "PSO-W": dataclasses.replace(_inertial.base, update="steady_state"),
    "PSO-C": dataclasses.replace(_constricted.base, update="steady_state"),
    "qPSO-W": _inertial,
    "qPSO-C": _constricted,
}
AS_WRITTEN = {
    "PSO-W/text": dataclasses.replace(_as_written, update="steady_state"),
    "qPSO-W/text": QuadraticPSO(base=_as_written),
}


def _cases(suite: dict[str, Any], settings: dict[str, Any]) -> Iterable[Case]:
    for name, problem in suite.items():
        for setting, algorithm in settings.items():
            yield Case(setting, name, algorithm, problem, MAX_EVALS, problem.target, RUNS)


def functions() -> Iterable[Case]:
    return _cases(problems.deep_bansal(), FITTED | AS_WRITTEN)


def designs() -> Iterable[Case]:
    makers = problems.plate_girder, problems.pressure_vessel, problems.water_network
    return _cases({make.__name__: make() for make in makers}, FITTED)


def figures(case: Case, sample: Sample) -> dict[str, Any]:
    return {"success_percent": sample.success_percent, "mean_evals": sample.nfev.mean()} | _values(
        sample
    )


def _design_figures(case: Case, sample: Sample) -> dict[str, Any]:
    feasible = Sample(*(column[sample.success] for column in sample))
    values = _values(feasible) if feasible.runs else {}
    return {"feasible_percent": sample.success_percent, **values}


def _values(sample: Sample) -> dict[str, Any]:
    return {
        "mean_value": sample.fun.mean(),
        "median_value": np.median(sample.fun),
        "least_value": sample.fun.min(),
        "deviation": sample.deviation,
    }


def _index_rows(cases: list[Case], runner: Runner) -> Iterable[Row]:
    """The index is linear in the weights, so these four values give all three of the plots."""
    table = runs_table({(case.function, case.setting): runner.sample(case) for case in cases})
    terms = "success_only", "evals_only", "value_only"
    weightings = {"equal_weights": (1 / 3,) * 3, **dict(zip(terms, np.eye(3), strict=True))}
    indices = {
        name: analysis.performance_index(table, weights=weights)
        for name, weights in weightings.items()
    }
    covered = f"{table['problem'].nunique()} functions"
    for setting, case in {case.setting: case for case in cases}.items():
        label = Label(setting, covered, case.problem.dimension)
        yield Row(label, runner.runs_of(case), {name: indices[name][setting] for name in indices})


_QUICK = Selection(functions=("sphere", "ackley"))

EXPERIMENTS = {
    "functions": Experiment(
        "Table 1: fifteen functions, stopping at 0.001", functions, row_per_case(figures), _QUICK
    ),
    "index": Experiment(
        "Figure 3: the performance index, from the runs of Table 1",
        lambda: _cases(problems.deep_bansal(), FITTED),
        _index_rows,
        _QUICK,
    ),
    "designs": Experiment(
        "Table 4: engineering designs; the water network is a substitute for theirs",
        designs,
        row_per_case(_design_figures),
        Selection(("qPSO-*",), ("pressure_vessel",)),
    ),
}
