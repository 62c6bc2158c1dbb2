"""The least cost within a delay limit, on weights uniform in [0, 1]: Cheng 2005, section 5.5.2.

H_MCOP runs in both of its readings, which differ far more than the other algorithms do.
"""

from collections.abc import Iterator, Sequence
from functools import partial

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
from qos_app.routing import find_path

_REQUESTS_PER_WEIGHING = 5
_LIMITS = [tenths / 10 for tenths in range(5, 60, 2)]

OPTIMAL = Measure("optimal_percent", "optimal paths (%)", "share", 100)
EXCESS = Measure("excess_cost_percent", "cost above the optimum (%)", "mean", 100, 3, "log")


def plan(options: Options) -> Iterator[Trial]:
    get_ready(options.algorithms, ("delay",), "cost")
    limits = options.pick([1.5, 2.5], _LIMITS[::2], _LIMITS)
    for family in families(options, *options.pick((32,), *[(32, 100)] * 2)):
        yield partial(trial, family, options.algorithms, limits, options.pick(40, 40, 2000))


def trial(
    family: Family,
    algorithms: Sequence[Choice],
    limits: Sequence[float],
    weighings: int,
    rng: Generator,
) -> Tally:
    shape, tally = family.draw(rng), Tally()
    for _ in range(weighings):
        network = shape.uniform(rng, delay=(0, 1), cost=(0, 1))
        for limit in list(limits) * _REQUESTS_PER_WEIGHING:
            ends, within = shape.pair(rng), {"delay": limit}
            best = find_path(network, *ends, limits=within, minimize="cost")
            for choice in algorithms if best.status == "found" else ():
                point, least = Point(family.label, choice.label, limit), best.totals["cost"]
                route = choice.search(network, *ends, limits=within, minimize="cost")
                found = route.status == "found"
                tally.add(point, OPTIMAL, found and route.totals["cost"] <= least * (1 + 1e-9))
                if found:
                    tally.add(point, EXCESS, route.totals["cost"] - least, least)
    return tally


def findings(results: Results) -> Iterator[str]:
    for case in results.cases:
        for name in results.series:
            if curve := results.curve(OPTIMAL, case, name):
                limit = min(curve, key=lambda x: curve[x].value)
                yield f"On {case}, {name} is optimal least often at limit {limit}: {curve[limit]}%."


EXPERIMENT = Experiment(
    name="least-cost",
    title="Delay-constrained least cost",
    claim="DEB beats LARAC and H_MCOP in cost, and in how often it finds the optimal path "
    "(Cheng 2005, sec. 5.5.2).",
    plan=plan,
    trials=(2, 30, 100),
    measures=(OPTIMAL, EXCESS),
    findings=findings,
    x_label="delay limit",
    algorithms="deb,larac,hmcop,hmcop:by_cost=1",
    pools=True,
)
