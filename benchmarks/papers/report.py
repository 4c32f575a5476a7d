"""Measured figures beside published ones, as a table and as CSV."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from benchmarks.papers.experiment import Label, Row

PUBLISHED = Path(__file__).parent / "published"
CSV_HEADER = ("paper", "experiment", *Label._fields, "runs", "figure", "measured", "published")

Published = dict[Label, dict[str, Any]]


def published(paper: str, experiment: str) -> Published:
    """The figures that the paper prints for an experiment; none, if it only plots them."""
    path = PUBLISHED / f"{paper}_{experiment}.csv".replace("-", "_")
    if not path.exists():
        return {}
    figures = {}
    for line in csv.DictReader(path.read_text().splitlines()):
        label = Label(line.pop("setting"), line.pop("function"), int(line.pop("dimension")))
        figures[label] = {name: _parsed(text) for name, text in line.items() if text}
    return figures


def published_for(label: Label, figures: Published) -> dict[str, Any]:
    """A setting named "name/reading" is another reading of the paper's "name"."""
    return figures.get(label._replace(setting=label.setting.partition("/")[0]), {})


def table(rows: list[Row], figures: Published) -> str:
    """Aligned text in which each published figure follows the measured one in brackets."""
    names = list(dict.fromkeys(name for row in rows for name in row.figures))
    lines = [[*Label._fields, "runs", *(name.replace("_", " ") for name in names)]]
    for row in rows:
        printed = published_for(row.label, figures)
        cells = [
            _text(row.figures.get(name)) + (f" [{_text(printed[name])}]" if name in printed else "")
            for name in names
        ]
        lines.append([*map(str, row.label), str(row.runs), *cells])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def records(rows: list[Row], figures: Published) -> Iterable[tuple[Any, ...]]:
    """One CSV record for each figure, from its label onwards."""
    for row in rows:
        printed = published_for(row.label, figures)
        for name, value in row.figures.items():
            yield *row.label, row.runs, name, value, printed.get(name)


def _parsed(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or "-"
    return f"{value:,.7g}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}"
