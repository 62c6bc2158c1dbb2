"""The least cost within three limits: tables 1 to 5 of Feng, Makki, Pissinou and Douligeris (2002).

Each limit is gamma times the least total of its metric. One sweep varies gamma (tables 1 and 4);
the other draws it from [1.2, 4] and varies the ranges of the weights (tables 2, 3 and 5). The
paper gives no degree. Mean degree 6 gives its deviation, and 4 shows how much that depends on it.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from numpy.random import Generator

from qos_app.experiments.harness import (
    Choice,
    Experiment,
    Measure,
    Options,
    Point,
    Results,
    Tally,
    Trial,
)
from qos_app.experiments.harness.networks import Family, families, get_ready
from qos_app.routing import Route, find_path
from qos_app.routing.choosing import lookup

Range = tuple[float, float]


class Setting(NamedTuple):
    label: str
    gamma: Range
    weights: tuple[Range, Range, Range]


_METRICS = ("w0", "w1", "w2")
_SETTINGS = (
    *(
        Setting(f"gamma {gamma:g}", (gamma, gamma), ((1, 200), (100, 300), (200, 400)))
        for gamma in (1.25, 1.5, 1.75, 2, 2.25, 2.5)
    ),
    Setting("set 1", (1.2, 4), ((1, 300), (1, 300), (1, 300))),
    Setting("set 2", (1.2, 4), ((1, 100), (100, 200), (200, 300))),
    Setting("set 3", (1.2, 4), ((1, 100), (1, 1000), (1, 10_000))),
)

FOUND = Measure("found_percent", "paths found (%)", "share", 100, 1, None)
OPTIMAL = Measure("optimal_percent", "optimal (%)", "share", 100, 1, None)
DEVIATION = Measure("deviation_percent", "cost deviation (%)", scale=100, digits=1)
RUNS = Measure("hmcp_runs", "runs of H_MCP")
MOST_RUNS = Measure("most_hmcp_runs", "most runs", "most", digits=0, plot=None)
CHECKED = Measure("paths_checked", "paths checked", digits=1)
MOST_CHECKED = Measure("most_paths_checked", "most checked", "most", digits=0, plot=None)


def plan(options: Options) -> Iterator[Trial]:
    get_ready(options.algorithms, _METRICS, None)
    counts = options.pick((1, 40), (3, 50), (10, 1000))
    dense = families(options, *options.pick((50,), *[(50, 100, 200)] * 2), degree=6)
    sparse = [] if options.topology else families(options, 50, degree=4)
    for family in sparse + dense:
        for setting in options.pick(_SETTINGS[5:7], _SETTINGS, _SETTINGS):
            yield partial(trial, family, options.algorithms, setting, *counts)


def trial(
    family: Family,
    algorithms: Sequence[Choice],
    setting: Setting,
    weighings: int,
    requests: int,
    rng: Generator,
) -> Tally:
    shape, tally = family.draw(rng), Tally()
    ranges = dict(zip(_METRICS, setting.weights, strict=True))
    for _ in range(weighings):
        network = shape.uniform(rng, cost=(1, 500), **ranges)
        for _ in range(requests):
            ends, gamma = shape.pair(rng), rng.uniform(*setting.gamma)
            lightest = {metric: find_path(network, *ends, minimize=metric) for metric in _METRICS}
            if lightest["w0"].status != "found":
                continue
            limits = {metric: gamma * route.totals[metric] for metric, route in lightest.items()}
            best = find_path(network, *ends, limits=limits, minimize="cost")
            for choice in algorithms:
                cost = "cost" if lookup(choice.name).solves(len(limits), "cost") else None
                route = choice.search(network, *ends, limits=limits, minimize=cost)
                _judge(tally, Point(family.label, choice.label, setting.label), route, best, cost)
    return tally


def _judge(tally: Tally, point: Point, route: Route, best: Route, objective: str | None) -> None:
    if "paths_checked" in route.details:
        for measure in (CHECKED, MOST_CHECKED):
            tally.add(point, measure, float(route.details["paths_checked"]))
    exists, found = best.status == "found", route.status == "found"
    tally.add(point, FOUND, exists and found, exists)
    if exists and objective:
        deviation = route.totals[objective] / best.totals[objective] - 1 if found else None
        tally.add(point, OPTIMAL, deviation is not None and deviation < 1e-9)
        if deviation is not None:
            tally.add(point, DEVIATION, deviation)
    if found and "hmcp_runs" in route.details:
        for measure in (RUNS, MOST_RUNS):
            tally.add(point, measure, float(route.details["hmcp_runs"]))


def findings(results: Results) -> Iterator[str]:
    for case in results.cases:
        before, after = (
            results.get(DEVIATION, case, name, "gamma 2.5") for name in ("hmcop", "modified-hmcop")
        )
        if before and after:
            yield f"On {case} at gamma 2.5, cost deviation falls from {before}% to {after}%."
        if other := results.get(DEVIATION, case, "hmcop:by_cost=1", "gamma 2.5"):
            yield f"On {case}, H_MCOP in order of cost deviates by {other}% there."
        if runs := [e.value for e in results.curve(RUNS, case, "modified-hmcop").values()]:
            yield f"On {case}, H_MCP runs {min(runs):.2f} to {max(runs):.2f} times on average."


EXPERIMENT = Experiment(
    name="cost-deviation",
    title="Modified_H_MCOP and the exact algorithms under three limits",
    claim="Cost deviation falls from about 60% with H_MCOP to under 10% with Modified_H_MCOP "
    "(50 nodes, gamma 2.5), for 1 to 2 runs of H_MCP on average (Feng et al. 2002).",
    plan=plan,
    trials=(2, 10, 10),
    measures=(FOUND, OPTIMAL, DEVIATION, RUNS, MOST_RUNS, CHECKED, MOST_CHECKED),
    findings=findings,
    x_label="setting",
    algorithms="hmcop,hmcop:by_cost=1,"
    "modified-hmcop:runs=1,modified-hmcop:runs=2,modified-hmcop,emcp,emcop",
)
