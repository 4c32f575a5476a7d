"""Samples as the tables that `jswarm.analysis` reads."""

import pandas as pd

from benchmarks.papers.experiment import Sample
from jswarm import analysis


def runs_table(samples: dict[tuple[str, str], Sample]) -> pd.DataFrame:
    """One row a run, from samples by problem and algorithm."""
    return pd.concat(
        pd.DataFrame({"problem": problem, "algorithm": algorithm, **sample._asdict()})
        for (problem, algorithm), sample in samples.items()
    )


def t_test(first: Sample, second: Sample) -> pd.Series:
    """Student's test of the final values. `t` is negative if `first` is the better."""
    table = runs_table({("", "first"): first, ("", "second"): second})
    return analysis.t_test(table, baseline="second").iloc[0]


def verdict(first: Sample, second: Sample) -> str | None:
    """Whether `first` is "better" than `second`, "worse" or the "same", at the 5% level."""
    if min(first.runs, second.runs) < 2:
        return None
    test = t_test(first, second)
    return "same" if test.p >= 0.05 else "better" if test.t < 0 else "worse"


def by_mean(samples: list[Sample]) -> list[Sample]:
    """From the lowest mean final value to the highest."""
    return sorted(samples, key=lambda sample: sample.fun.mean())
