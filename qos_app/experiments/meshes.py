"""Limited paths against limited granularity on meshes: Yuan (1999), section 5.

Requests join two opposite corners, over weights uniform in [0, 10] and [0, 20]. The limits are a
share of what an average path of the fewest hops weighs, which sets how often any path exists.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import networkx as nx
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
from qos_app.experiments.harness.networks import Family, Shape, family_of, fixed, get_ready
from qos_app.routing import find_path

EXISTS = Measure("existence_percent", "requests with a path (%)", "share", 100, 1)
RATIO = Measure("competitive_percent", "competitive ratio (%)", "share", 100, 1)


def plan(options: Options) -> Iterator[Trial]:
    get_ready(options.algorithms, ("w1", "w2"), None)
    run = partial(trial, options.algorithms, options.pick(15, 15, 25))
    if options.topology:
        yield partial(run, family_of(options.topology), (60, 70, 80, 90, 100, 110))
        return
    yield partial(run, fixed("8x8 mesh", mesh(8)), (65, 68, 71, 74, 77, 80))
    if options.size != "quick":
        yield partial(run, fixed("16x16 mesh", mesh(16)), (63, 65, 66, 68, 71))


def mesh(side: int) -> Shape:
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))
    return Shape.two_way(side * side, grid.edges)


def trial(
    algorithms: Sequence[Choice],
    weighings: int,
    family: Family,
    percents: Sequence[int],
    rng: Generator,
) -> Tally:
    shape, tally = family.draw(rng), Tally()
    hops, src, dst = _furthest_apart(shape)
    for _ in range(weighings):
        network = shape.uniform(rng, w1=(0, 10), w2=(0, 20))
        for percent in percents:
            limits = {"w1": 5 * hops * percent / 100, "w2": 10 * hops * percent / 100}
            best = find_path(network, src, dst, limits=limits, algorithm="exact")
            tally.add(Point(family.label, "any path", percent), EXISTS, best.status == "found")
            for choice in algorithms if best.status == "found" else ():
                route = choice.search(network, src, dst, limits=limits)
                point = Point(family.label, choice.label, percent)
                tally.add(point, RATIO, route.status == "found")
    return tally


def _furthest_apart(shape: Shape) -> tuple[int, int, int]:
    distances = nx.all_pairs_shortest_path_length(nx.DiGraph(shape.arcs))
    hops, src, dst = max((hops, src, dst) for src, row in distances for dst, hops in row.items())
    return hops, src, dst


def findings(results: Results) -> Iterator[str]:
    for case in results.cases:
        for name in (
            "limited-path:paths=16",
            "limited-path:paths=16:replace=1",
            "limited-granularity:entries=800",
        ):
            if curve := results.curve(RATIO, case, name):
                tightest, ratio = next(iter(curve.items()))
                exists = results.curve(EXISTS, case, "any path")[tightest]
                yield (
                    f"On the {case}, {name} finds {results.get(RATIO, case, name)}% of the paths, "
                    f"and {ratio}% where only {exists.value:.0f}% of requests have one."
                )


EXPERIMENT = Experiment(
    name="meshes",
    title="Limited paths and limited granularity on meshes",
    claim="16 paths give a ratio near 1 on 8x8 and 16x16 meshes; granularity needs about 800 "
    "entries for 95% on 8x8 (Yuan 1999).",
    plan=plan,
    trials=(2, 20, 20),
    measures=(RATIO, EXISTS),
    findings=findings,
    x_label="limit (% of an average path's weight)",
    takes=("topology", "algorithms"),
    algorithms="limited-path:paths=4,limited-path:paths=8,limited-path:paths=16,"
    "limited-path:paths=4:replace=1,limited-path:paths=16:replace=1,"
    "limited-granularity:entries=100,limited-granularity:entries=400,"
    "limited-granularity:entries=800",
    pools=True,
)
