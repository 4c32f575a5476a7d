"""What changes when a function's optimum is shifted off the centre, or its axes are rotated."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from benchmarks.papers import deep_bansal
from benchmarks.papers.experiment import Case, Experiment, Sample, Selection, row_per_case
from jswarm import DE, G3PCX, PCXPSO, PSO, PSODV, PSPG, QuadraticPSO, problems

_DIMENSION, _MAX_EVALS, _RUNS = 10, 100_000, 50
_FUNCTIONS = ("ellipsoid", "rastrigin", "ackley")
_SETTINGS = {
    "PSO": PSO(),
    "qPSO-C": QuadraticPSO(),
    "PSO-DV": PSODV(),
    "DE": DE(),
    "PSPG": PSPG(),
    "G3-PCX": G3PCX(),
    "PCX-PSO": PCXPSO.for_dimension(_DIMENSION),
}


def _variants(name: str, problem: problems.Benchmark) -> dict[str, problems.Benchmark]:
    return {
        name: problem,
        f"{name}-shifted": problems.shifted(problem, key=0),
        f"{name}-rotated": problems.rotated(problem, key=0),
    }


def defaults() -> Iterable[Case]:
    suite = problems.deep_bansal(_DIMENSION)
    for function in _FUNCTIONS:
        for setting, algorithm in _SETTINGS.items():
            for name, problem in _variants(function, suite[function]).items():
                yield Case(setting, name, algorithm, problem, _MAX_EVALS, problem.target, _RUNS)


def cosine_mixture() -> Iterable[Case]:
    for case in deep_bansal.functions():
        if case.function == "cosine_mixture" and case.setting in ("PSO-C", "qPSO-C"):
            for name, problem in _variants(case.function, case.problem).items():
                yield case._replace(function=name, problem=problem)


def _figures(case: Case, sample: Sample) -> dict[str, Any]:
    evals = sample.nfev[sample.success]
    return {
        "success_percent": sample.success_percent,
        "median_evals": np.median(evals) if evals.size else None,
        "median_value": np.median(sample.fun),
    }


EXPERIMENTS = {
    "defaults": Experiment(
        "Not in the papers: seven algorithms on plain, shifted and rotated functions",
        defaults,
        row_per_case(_figures),
        Selection(("PSO-DV",), ("rastrigin*",)),
    ),
    "cosine-mixture": Experiment(
        "Not in the papers: the function on which Deep and Bansal's hybrid gains most",
        cosine_mixture,
        row_per_case(_figures),
        Selection(("qPSO-C",), ("cosine_mixture", "*-shifted")),
    ),
}
