"""An overview as PNG, and each measure alone as a PDF the width of a paper's column."""

import textwrap
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from qos_app.compare import outcome
from qos_app.compare.report import Case, Report
from qos_app.experiments.harness import Measure
from qos_app.experiments.harness.plot import COLOURS, MARKERS, STYLE
from qos_app.experiments.harness.report import printable
from qos_app.experiments.harness.results import Estimate

_BOUNDS = {outcome.ACCEPTED: outcome.BOUND, outcome.ON_TIME: outcome.ON_TIME_BOUND}
_BOUND_LABEL = "bound (linear programme)"
_BOUND_STYLE: dict[str, Any] = {"color": "#555555", "linestyle": "--", "linewidth": 1}
_HATCHES = ("", "//", "..", "\\\\", "xx", "--")  # for print without colour
# Publishers refuse the Type 3 fonts that matplotlib embeds by default.
_FOR_PRINT: Any = {**STYLE, "pdf.fonttype": 42, "axes.axisbelow": True}

_Legend = dict[str, Any]
_Panel = Callable[[Any], _Legend]


def draw(report: Report, folder: Path) -> None:
    measures = [
        measure
        for measure in outcome.MEASURES
        if measure not in _BOUNDS.values()
        and any(report.estimate(c, measure) for c in report.cases)
    ]
    panels: dict[str, _Panel] = {m.name: partial(_measure, report, m) for m in measures}
    panels["delay_distribution"] = partial(_distribution, report)
    if report.plan.limits:
        chosen = outcome.ACCEPTED, outcome.ON_TIME, outcome.OVER_LIMIT, outcome.BUSIEST
    elif report.plan.failing is not None:
        chosen = outcome.ACCEPTED, outcome.ON_TIME, outcome.LOSS, outcome.BUSIEST
    else:
        chosen = outcome.ACCEPTED, outcome.LOSS, outcome.TAIL, outcome.BUSIEST
    names = [*(measure.name for measure in chosen), "delay_distribution", outcome.SEARCH.name]
    (folder / "paper-figures").mkdir(exist_ok=True)
    with rc_context(_FOR_PRINT), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = _figure([panels[name] for name in names if name in panels], 3)
        figure.suptitle(textwrap.fill(report.caption(), 140), fontsize=10)
        figure.savefig(folder / "comparison.png", dpi=130)
        _figure([panels["delay_distribution"]], 1).savefig(folder / "delay.png", dpi=300)
        for name, panel in panels.items():
            _figure([panel], 1).savefig(folder / "paper-figures" / f"{name}.pdf")


def _figure(panels: list[_Panel], columns: int) -> Figure:
    rows = -(-len(panels) // columns)
    figure = Figure((3.5 * columns, 2.4 * rows + 0.6), layout="constrained")
    legend: _Legend = {}
    for number, panel in enumerate(panels, 1):
        legend |= panel(figure.add_subplot(rows, columns, number))
    names = sorted(legend, key=_BOUND_LABEL.__eq__)
    figure.legend(
        [legend[name] for name in names],
        names,
        loc="outside lower center",
        ncols=2 * columns,
        frameon=False,
        fontsize=8 if columns == 1 else 9,
        columnspacing=1.2,
    )
    return figure


def _series(report: Report) -> dict[str, list[Case]]:
    """Each algorithm under each policy, with its cases in order of load."""
    series: dict[str, list[Case]] = {}
    has_policies = len(report.plan.options.policies) > 1
    for case in sorted(report.cases, key=lambda case: case.load):
        name = f"{case.algorithm}, {case.policy}" if has_policies else case.algorithm
        series.setdefault(printable(name), []).append(case)
    return series


def _measure(report: Report, measure: Measure, axes: Any) -> _Legend:
    """Lines over the load, or bars if there is just one load."""
    series, legend = _series(report), {}
    loads = sorted({case.load for case in report.cases})
    for number, (name, cases) in enumerate(series.items()):
        found = {case.load: each for case in cases if (each := report.estimate(case, measure))}
        values, errors = [each.value for each in found.values()], _errors(list(found.values()))
        colour = COLOURS[number % len(COLOURS)]
        if found and len(loads) == 1:
            legend[name] = axes.bar(
                number, values, 0.7, yerr=errors, capsize=2, color=colour,
                hatch=_HATCHES[number % len(_HATCHES)], edgecolor="white",
            )  # fmt: skip
            if errors is None:
                axes.bar_label(legend[name], fmt=f"%.{measure.digits}f", fontsize=8, padding=2)
        elif found:
            legend[name] = axes.errorbar(
                list(found), values, errors, color=colour, marker=MARKERS[number % len(MARKERS)],
                markersize=5, fillstyle="none", linewidth=1.2, elinewidth=0.8, capsize=2,
            )  # fmt: skip
    # Flows that a failure displaced still count as accepted, so the bound is none for that.
    if measure in _BOUNDS and (measure != outcome.ACCEPTED or report.plan.failing is None):
        cases = next(iter(series.values()))
        bounds = [each.value for c in cases if (each := report.estimate(c, _BOUNDS[measure]))]
        xs = loads if len(loads) > 1 else [-0.5, len(series) - 0.5]
        (legend[_BOUND_LABEL],) = axes.plot(xs, np.broadcast_to(bounds, len(xs)), **_BOUND_STYLE)
    axes.set_ylabel(measure.label)
    axes.set_xlabel("load" if len(loads) > 1 else f"load {loads[0]:g}")
    axes.set_xticks(loads if len(loads) > 1 else [])
    axes.margins(y=0.1)
    if measure.plot == "log":
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        axes.set_ylim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    elif axes.get_ylim()[0] < 0:
        axes.set_ylim(-0.02 * axes.get_ylim()[1] * (len(loads) > 1))
    return legend


def _errors(found: list[Estimate]) -> list[list[float]] | None:
    if all(each.low is None for each in found):
        return None
    below = [0.0 if each.low is None else max(0.0, each.value - each.low) for each in found]
    return [below, [0.0 if e.high is None else max(0.0, e.high - e.value) for e in found]]


def _distribution(report: Report, axes: Any) -> _Legend:
    legend, load = {}, max(case.load for case in report.cases)
    for number, (name, cases) in enumerate(_series(report).items()):
        runs = [result.delay_quantiles_ms for result in report.cases[cases[-1]]]
        if cases[-1].load == load and len(delays := np.sort(np.concatenate(runs))):
            (legend[name],) = axes.plot(
                delays, np.linspace(0, 100, len(delays)), color=COLOURS[number % len(COLOURS)],
                marker=MARKERS[number % len(MARKERS)], markevery=(0.03 * number, 0.2),
                markersize=5, fillstyle="none", linewidth=1.2,
            )  # fmt: skip
    axes.set_xlabel(f"delay at load {load:g} (ms)")
    axes.set_ylabel("packets within it (%)")
    return legend
