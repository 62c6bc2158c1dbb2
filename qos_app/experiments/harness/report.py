"""Results as text: a table to read, and a CSV file with every point."""

import csv
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

from qos_app.experiments.harness.experiment import Experiment
from qos_app.experiments.harness.results import Results, X

_WIDTH = 100
_HEADING_WIDTH = 13
_FORMULA_STARTS = ("=", "+", "-", "@")


def as_text(experiment: Experiment, results: Results, command: str) -> str:
    parts = [f"{experiment.title}\n{printable(command)}"]
    for case in results.cases:
        parts.append("\n".join([printable(case), *_table(experiment, results, case)]))
    pooled = f" Rows sum over every {experiment.x_label}." if experiment.pools else ""
    parts.append(_paragraph(f"± is the 95% confidence interval's wider side.{pooled}"))
    parts.append(_paragraph(f"Claim: {experiment.claim}"))
    if findings := [_paragraph(f"- {finding}", "  ") for finding in experiment.findings(results)]:
        parts.append("\n".join(["Here:", *findings]))
    return "\n\n".join(parts) + "\n"


def write_csv(experiment: Experiment, results: Results, file: Path) -> None:
    with file.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(
            ["case", "series", "x", "measure", "value", "low", "high", "observations", "trials"]
        )
        for case in results.cases:
            for series in results.series:
                for measure in experiment.measures:
                    for x, found in results.curve(measure, case, series).items():
                        numbers = ["" if n is None else f"{n:.10g}" for n in found[:5]]
                        names = map(as_cell, (case, series, x_text(x), measure.name))
                        writer.writerow([*names, *numbers])


def printable(text: str) -> str:
    """Names come from users' files; escaped, they cannot steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def x_text(x: X) -> str:
    return x if isinstance(x, str) else "" if x is None else f"{x:g}"


def as_cell(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return "'" * name.lstrip().startswith(_FORMULA_STARTS) + printable(name)


def _paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(printable(text), _WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def _table(experiment: Experiment, results: Results, case: str) -> Iterator[str]:
    xs: Sequence[X] = [None] if experiment.pools else results.xs
    rows = []
    for x in xs:
        for series in results.series:
            cells = [str(results.get(m, case, series, x) or "") for m in experiment.measures]
            if any(cells):
                rows.append([x_text(x), printable(series), *cells])
    labels = [experiment.x_label, experiment.series_label, *(m.label for m in experiment.measures)]
    return in_columns(labels, rows, 2, _HEADING_WIDTH)


def in_columns(
    labels: Sequence[str], rows: Sequence[Sequence[str]], names: int, heading_width: int
) -> Iterator[str]:
    """The first columns hold names, and the rest figures. An empty column is left out."""
    columns = [
        (textwrap.wrap(label, heading_width, break_long_words=False), column, number < names)
        for number, (label, *column) in enumerate(zip(labels, *rows, strict=True))
        if any(column)
    ]
    depth = max((len(heading) for heading, _, _ in columns), default=0)
    padded = []
    for heading, column, is_name in columns:
        width = max(map(len, heading + column))
        lines = [*[""] * (depth - len(heading)), *heading, "-" * width, *column]
        padded.append([line.ljust(width) if is_name else line.rjust(width) for line in lines])
    return ("  ".join(line).rstrip() for line in zip(*padded, strict=True))
