"""Success and hop ratios under two equal limits, on weights uniform in [0, 1].

Cheng and Ansari (2006), section 5; sections 5.5.1 and 7.3.1 of Cheng's dissertation.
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
from qos_app.routing.choosing import lookup

_REQUESTS_PER_WEIGHING = 5
_PAPERS_LIMITS = [tenths / 10 for tenths in range(5, 60, 2)]

MISSES = Measure("misses_per_100000", "paths missed in 100,000", "share", 100_000, 1, "log")
HOP_RATIO = Measure("hop_ratio", "hops, relative to the fewest", digits=4)
PASSES = Measure("passes", "Bellman-Ford passes", digits=3)
MOST_PASSES = Measure("most_passes", "most passes", "most", digits=0, plot=None)


def plan(options: Options) -> Iterator[Trial]:
    get_ready(options.algorithms, ("w1", "w2"), None)
    limits = options.pick([1.5, 2.5], _PAPERS_LIMITS[::3], _PAPERS_LIMITS)
    for family in families(options, *options.pick((32,), *[(32, 50, 100)] * 2)):
        yield partial(trial, family, options.algorithms, limits, options.pick(20, 20, 200))


def trial(
    family: Family,
    algorithms: Sequence[Choice],
    limits: Sequence[float],
    weighings: int,
    rng: Generator,
) -> Tally:
    shape, tally = family.draw(rng), Tally()
    for _ in range(weighings):
        network = shape.uniform(rng, w1=(0, 1), w2=(0, 1))
        for limit in list(limits) * _REQUESTS_PER_WEIGHING:
            ends, both = shape.pair(rng), {"w1": limit, "w2": limit}
            best = find_path(network, *ends, limits=both, minimize="hops")
            for choice in algorithms:
                point = Point(family.label, choice.label, limit)
                hops = "hops" if lookup(choice.name).solves(2, "hops") else None
                route = choice.search(network, *ends, limits=both, minimize=hops)
                if "passes" in route.details:
                    tally.add(point, PASSES, float(route.details["passes"]))
                    tally.add(point, MOST_PASSES, float(route.details["passes"]))
                if best.status == "found":
                    tally.add(point, MISSES, route.status != "found")
                    if route.status == "found":
                        tally.add(point, HOP_RATIO, len(route.links), len(best.links))
    return tally


def findings(results: Results) -> Iterator[str]:
    for case in results.cases:
        for name in (name for name in results.series if name in ("bkeb", "bkeb:k=2", "imacp")):
            misses, worst = results.get(MISSES, case, name), results.peak(MISSES, case, name)
            passes = results.peak(PASSES, case, name)
            if misses and worst and passes:
                missed = round(misses.value * misses.observations / MISSES.scale)
                where = f" ({worst[1]} in 100,000 at its worst limit, {worst[0]})" if missed else ""
                yield (
                    f"On {case}, {name} misses {missed} of {misses.observations:,.0f} paths{where}"
                    f", and averages at most {passes[1].value:.2f} passes."
                )


EXPERIMENT = Experiment(
    name="success-ratio",
    title="Success and hop ratios under two limits",
    claim="Bk-EB at k=2 misses at most 2 in 100,000 on 32 nodes, with near-optimal hops; IMACP "
    "reaches 100% at about twice Bellman-Ford's cost (Cheng and Ansari 2006; Cheng 2005, "
    "sec. 5.5.1 and 7.3.1).",
    plan=plan,
    trials=(2, 25, 100),
    measures=(MISSES, HOP_RATIO, PASSES, MOST_PASSES),
    findings=findings,
    x_label="limit",
    algorithms="bkeb:k=2,bkeb:k=1,beb,imacp,imacp:iterations=1,hmcop,tamcra:k=2,bsa",
    pools=True,
)
