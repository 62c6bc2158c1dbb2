"""What each unsured link costs a path: figure 7.10 of Cheng's dissertation.

The setting is that of `stale_state`. A link is unsured if its advertised bandwidth is enough for a
request but the bottom of its class is not. Paths are the quickest, as in SDA.
"""

from collections.abc import Iterator
from functools import partial
from typing import cast

from numpy.random import Generator

from qos_app.experiments.harness import Experiment, Measure, Options, Point, Results, Tally, Trial
from qos_app.experiments.harness.networks import Family, families
from qos_app.experiments.stale_state import BANDWIDTH, DELAY, in_classes
from qos_app.routing import find_path, prepare

_MOST_UNSURED = 5
_REQUESTS_PER_WEIGHING = 50
PAPERS_REQUESTS = "up to 5% of a link"
_REQUESTS = {PAPERS_REQUESTS: (0.0, 5.0), "2.5% of a link": (2.5, 2.5), "5% of a link": (5.0, 5.0)}

HOLDS = Measure("holds_percent", "paths that have the bandwidth (%)", "share", 100, 1)


def plan(options: Options) -> Iterator[Trial]:
    prepare(["exact"])
    for family in families(options, 32):
        yield partial(trial, family, options.pick(10, 60, 600))


def trial(family: Family, weighings: int, rng: Generator) -> Tally:
    shape, tally = family.draw(rng), Tally()
    for _ in range(weighings):
        truth = shape.uniform(rng, bandwidth_mbps=(0, 40), delay_ms=(0, 1))
        advertised = in_classes(truth)
        for series, sizes in list(_REQUESTS.items()) * _REQUESTS_PER_WEIGHING:
            needed, ends = rng.uniform(*sizes), shape.pair(rng)
            links = find_path(advertised, *ends, min_bandwidth_mbps=needed, minimize=DELAY).links
            unsured = sum(link.bounds[BANDWIDTH][0] < needed for link in links)
            if links and unsured <= _MOST_UNSURED:
                free = min(truth.links[cast(int, link.key)].metrics[BANDWIDTH] for link in links)
                tally.add(Point(family.label, series, unsured), HOLDS, free >= needed)
    return tally


def findings(results: Results) -> Iterator[str]:
    for case in results.cases:
        curve = results.curve(HOLDS, case, PAPERS_REQUESTS)
        shares = ", ".join(f"{found.value:.0f}% with {unsured}" for unsured, found in curve.items())
        yield f"On {case}, requests of {PAPERS_REQUESTS} hold in {shares} unsured links."


EXPERIMENT = Experiment(
    name="unsured-links",
    title="A path's chance against its unsured links",
    claim="The chance that a path has the bandwidth falls about exponentially with its unsured "
    "links, and is below one half beyond 3 of them (Cheng 2005, fig. 7.10).",
    plan=plan,
    trials=(2, 30, 100),
    measures=(HOLDS,),
    findings=findings,
    x_label="unsured links",
    series_label="requests",
    takes=("topology", "nodes"),
)
