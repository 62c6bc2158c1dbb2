"""The results as a table to read, and as CSV files with a row for each case, run and request."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from qos_app.compare.outcome import MEASURES, ON_TIME, ON_TIME_BOUND, Result
from qos_app.compare.plan import Plan
from qos_app.experiments.harness import Measure
from qos_app.experiments.harness.report import as_cell, in_columns, printable
from qos_app.experiments.harness.results import Estimate, estimate
from qos_app.units import format_bandwidth

_HEADING_WIDTH = 9


class Case(NamedTuple):
    algorithm: str
    policy: str
    load: float


class Report:
    def __init__(self, plan: Plan, results: Sequence[Result], is_simulated: bool) -> None:
        self.plan = plan
        self.is_simulated = is_simulated
        self.cases: dict[Case, list[Result]] = {}
        for result in results:
            run = result.run
            case = Case(run.algorithm.label, run.policy.label, run.trial.load)
            self.cases.setdefault(case, []).append(result)
        measured = filter(None, (result.outcome.accuracy for result in results))
        self._worst_accuracy = max(
            measured, key=lambda each: (bool(each.warning), each.hop_error_ms), default=None
        )

    def estimate(self, case: Case, measure: Measure) -> Estimate | None:
        """The mean over the repeats, with its 95% confidence interval if there are several."""
        values = [r.figures[measure] for r in self.cases[case] if measure in r.figures]
        if not values:
            return None
        found = estimate([(value, 1) for value in values], measure)
        is_share = measure.scale == 100 and found.high is not None
        return (
            found._replace(high=max(found.value, min(found.high or 0, 100))) if is_share else found
        )

    def warnings(self) -> list[str]:
        strained = [
            f"the machine, not the network, may have held back {case.algorithm} at load "
            f"{case.load:g}: {'; '.join(result.outcome.complaints)}"
            for case, results in self.cases.items()
            for result in results
            if result.outcome.complaints
        ]
        if strained:
            strained.append(f"close other programs, or try --scale {self.plan.scale / 2:.2g}")
        inexact = self._worst_accuracy and self._worst_accuracy.warning
        return [printable(each) for each in (*self.plan.warnings, inexact, *strained) if each]

    def caption(self) -> str:
        plan, options = self.plan, self.plan.options
        parts = [f"{plan.topology.name}, {'simulated' if self.is_simulated else 'emulated'}"]
        if limit := options.max_delay:
            unit = " times the quickest path's" if limit.is_relative else " ms"
            parts.append(f"delay limit {limit.amount:g}{unit}")
        if plan.failing is not None:
            link = plan.topology.links[plan.failing]
            parts.append(f"the link from {link.src} to {link.dst} fails midway")
        if options.repeats > 1:
            parts.append(f"{options.repeats} repeats, with 95% confidence intervals")
        return printable("; ".join(parts))

    def as_text(self) -> str:
        plan = self.plan
        fastest = max(link.capacity_mbps for link in plan.topology.links)
        scaling = (
            f"Links have {plan.scale:g} times their capacity, up to {format_bandwidth(fastest)}. "
            f"A load of 1 is {format_bandwidth(sum(plan.full.values()))} in all."
        )
        accuracy = [str(self._worst_accuracy)] if self._worst_accuracy else []
        return "\n".join([self.caption(), scaling, *accuracy, "", *self._table(), ""])

    def write_csv_files(self, folder: Path) -> None:
        names = [measure.name for measure in MEASURES]
        intervals = [f"{name}_{side}" for name in names for side in ("low", "high")]
        has_repeats = self.plan.options.repeats > 1
        _write(
            folder / "summary.csv",
            [*Case._fields, "repeats", *names, "machine_limited", *intervals * has_repeats],
            (self._summary(case, has_repeats) for case in self.cases),
        )
        _write(
            folder / "runs.csv",
            [*Case._fields, "repeat", *names, "machine_warnings", "hop_error_ms"],
            (
                [
                    *case,
                    result.run.trial.repeat,
                    *(
                        m.scale * result.figures[m] if m in result.figures else None
                        for m in MEASURES
                    ),
                    "; ".join(result.outcome.complaints),
                    result.outcome.accuracy and result.outcome.accuracy.hop_error_ms,
                ]
                for case, results in self.cases.items()
                for result in results
            ),
        )
        _write(folder / "requests.csv", [*Case._fields, *_REQUEST_COLUMNS], self._requests())

    def _summary(self, case: Case, with_intervals: bool) -> list[object]:
        found, results = [self.estimate(case, measure) for measure in MEASURES], self.cases[case]
        sides = [
            side for each in found for side in ((each.low, each.high) if each else (None,) * 2)
        ]
        is_limited = any(result.outcome.complaints for result in results)
        values = [each and each.value for each in found]
        return [*case, len(results), *values, is_limited, *sides * with_intervals]

    def _requests(self) -> Iterator[list[object]]:
        for case, results in self.cases.items():
            for result in results:
                trial = result.run.trial
                for request, fate in zip(trial.requests, result.outcome.fates, strict=True):
                    arrived, limit = fate.arrived, request.limit
                    delay_ms = float(fate.delays_ms @ fate.counts) / arrived if arrived else None
                    yield [
                        *case, trial.repeat, request.start, request.end, request.src, request.dst,
                        request.mbps, limit and limit.packet_ms, bool(fate.path),
                        " > ".join(fate.path), fate.refusal, fate.sent,
                        max(0.0, round(fate.sent - arrived, 6)), fate.late(limit), delay_ms,
                    ]  # fmt: skip

    def _table(self) -> Iterator[str]:
        options = self.plan.options
        cases = sorted(self.cases, key=lambda case: options.loads.index(case.load))
        can_be_late = self.plan.limits or self.plan.failing is not None
        shown = [m for m in MEASURES if can_be_late or m not in (ON_TIME, ON_TIME_BOUND)]
        rows = [
            [
                f"{case.load:g}",
                printable(case.algorithm),
                printable(case.policy) if len(options.policies) > 1 else "",
                *(str(self.estimate(case, measure) or "") for measure in shown),
            ]
            for case in cases
        ]
        labels = ["load", "algorithm", "policy", *(measure.label for measure in shown)]
        return in_columns(labels, rows, 3, _HEADING_WIDTH)


_REQUEST_COLUMNS = (
    *("repeat", "start_s", "end_s", "src", "dst", "bandwidth_mbps", "max_delay_ms", "accepted"),
    *("path", "refusal", "packets", "lost_packets", "late_packets", "delay_ms"),
)


def _write(file: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    def cell(value: object) -> object:
        if isinstance(value, str):
            return as_cell(value)
        return f"{value:.6g}" if isinstance(value, float) else value

    with file.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([header, *(map(cell, row) for row in rows)])
