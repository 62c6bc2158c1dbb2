"""False routing on stale state: section 7.4 of Cheng's dissertation.

Links have up to 40% of their bandwidth free and a delay uniform in [0, 1]. Routing sees only the
middle and the bounds of 10 equal classes of each. Routing is false if its path does not hold on the
true values (a set-up failure), or if it finds none although there is one (a routing failure).
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import cast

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
from qos_app.routing import Link, Network, find_path

BANDWIDTH, DELAY = "bandwidth_mbps", "delay_ms"
_SPANS = {BANDWIDTH: 100.0, DELAY: 1.0}
_MOST_FREE = 40.0
_REQUESTS_PER_WEIGHING = 5
_LIMITS = [tenths / 10 for tenths in range(5, 56, 2)]
_CLASSES = 10

FALSE_ROUTING = Measure("false_routing_percent", "false routing (%)", "share", 100)
SETUP_FAILURES = Measure("setup_failures_percent", "set-up failures (%)", "share", 100, plot=None)
MISSED = Measure("routing_failures_percent", "routing failures (%)", "share", 100, plot=None)
AVOIDABLE = Measure("avoidable_percent", "false routing where a path exists (%)", "share", 100)


def plan(options: Options) -> Iterator[Trial]:
    get_ready(options.algorithms, (DELAY,), None)
    limits = options.pick([1.5, 4.5], _LIMITS[::3], _LIMITS)
    run = partial(trial, options.algorithms, limits, options.pick(10, 20, 200))
    chosen = families(options, *options.pick((32,), *[(32, 50)] * 2))
    # Fig. 7.11 peaks at the largest request that the lowest class still seems to carry.
    yield partial(run, chosen[0], (5.0, 5.0))
    for family in chosen:
        yield partial(run, family, (0.0, 5.0))


def trial(
    algorithms: Sequence[Choice],
    limits: Sequence[float],
    weighings: int,
    family: Family,
    asked: tuple[float, float],
    rng: Generator,
) -> Tally:
    shape, tally = family.draw(rng), Tally()
    case = f"{family.label}, requests of {'up to ' * (asked[0] < asked[1])}{asked[1]:g}%"
    for _ in range(weighings):
        truth = shape.uniform(rng, bandwidth_mbps=(0, _MOST_FREE), delay_ms=(0, _SPANS[DELAY]))
        advertised = in_classes(truth)
        for limit in list(limits) * _REQUESTS_PER_WEIGHING:
            ends, needed, within = shape.pair(rng), rng.uniform(*asked), {DELAY: limit}
            best = find_path(
                truth, *ends, limits=within, min_bandwidth_mbps=needed, algorithm="exact"
            )
            for choice in algorithms:
                route = choice.search(advertised, *ends, limits=within, min_bandwidth_mbps=needed)
                real = [truth.links[cast(int, link.key)].metrics for link in route.links]
                fails = (
                    any(metrics[BANDWIDTH] < needed for metrics in real)
                    or sum(metrics[DELAY] for metrics in real) > limit
                )
                missed = route.status != "found" and best.status == "found"
                point = Point(case, choice.label, limit)
                tally.add(point, FALSE_ROUTING, fails or missed)
                tally.add(point, SETUP_FAILURES, fails)
                tally.add(point, MISSED, missed)
                if best.status == "found":
                    tally.add(point, AVOIDABLE, fails or missed)
    return tally


def in_classes(truth: Network) -> Network:
    """The network as advertised (eq. 7.54). Each link's key is its place among the true links."""
    links = []
    for number, link in enumerate(truth.links):
        values, bounds = {}, {}
        for metric, span in _SPANS.items():
            width = span / _CLASSES
            low = link.metrics[metric] // width * width
            values[metric], bounds[metric] = low + width / 2, (low, low + width)
        links.append(Link(link.src, link.dst, values, number, bounds))
    return Network(links, truth.nodes)


def findings(results: Results) -> Iterator[str]:
    for case in results.cases:
        peaks = {name: results.peak(FALSE_ROUTING, case, name) for name in results.series}
        reached = ", ".join(f"{peak[1]}% with {name}" for name, peak in peaks.items() if peak)
        yield f"On {case}, false routing reaches {reached}."


EXPERIMENT = Experiment(
    name="stale-state",
    title="False routing on stale state",
    claim="SDA's false routing reaches 35%; HMPR's is far lower (Cheng 2005, sec. 7.4).",
    plan=plan,
    trials=(2, 40, 100),
    measures=(FALSE_ROUTING, SETUP_FAILURES, MISSED, AVOIDABLE),
    findings=findings,
    x_label="delay limit",
    algorithms="sda,hmpr:max_unsured=3,hmpr",
    pools=True,
)
