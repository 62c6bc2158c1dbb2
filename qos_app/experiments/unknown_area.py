"""The limits that LEFPA can neither meet nor refute: Cui, Xu, Wu and Xu, section IV.

The paper's measure is the unknown area divided by the infeasible and available areas together,
which is the whole box, since the available area includes the unknown one. It is averaged over pairs
of nodes, on pure random graphs with two weights uniform in [1, 1000]. The paper gives no degree, so
three are tried.
"""

from collections.abc import Iterator
from functools import partial

from numpy.random import Generator

from qos_app.experiments.harness import Experiment, Measure, Options, Point, Results, Tally, Trial
from qos_app.experiments.harness.networks import Family, family_of, pure_random
from qos_app.routing import prepare

_VECTORS = (2, 3, 5, 7, 11, 15)

UNKNOWN = Measure("unknown_percent", "unknown area (% of the box)", scale=100)


def plan(options: Options) -> Iterator[Trial]:
    prepare(["lefpa"])
    sources = options.pick(5, 30, 100)
    if options.topology:
        yield partial(trial, "the given topology", family_of(options.topology), sources)
        return
    sizes = [options.nodes] if options.nodes else options.pick([50], *[[50, 100, 200, 500]] * 2)
    for degree in (3, 4, 8):
        for nodes in sizes:
            family = Family(f"{nodes} nodes", partial(pure_random, nodes, degree))
            yield partial(trial, f"mean degree {degree}", family, sources)


def trial(case: str, family: Family, sources: int, rng: Generator) -> Tally:
    from qos_app.routing.tables import lefpa_areas  # loads compiled kernels

    shape, tally = family.draw(rng), Tally()
    network = shape.uniform(rng, w1=(1, 1000), w2=(1, 1000))
    for source in rng.integers(shape.nodes, size=sources).tolist():
        for vectors in _VECTORS:
            areas = lefpa_areas(network, source, ("w1", "w2"), vectors=vectors).values()
            total = sum(area.unknown for area in areas)
            tally.add(Point(case, family.label, vectors), UNKNOWN, total, len(areas))
    return tally


def findings(results: Results) -> Iterator[str]:
    largest = results.series[-1]
    for case in results.cases:
        if unknown := results.get(UNKNOWN, case, largest, 7):
            yield f"At B=7 on {largest} ({case}), the unknown area is {unknown}%."


EXPERIMENT = Experiment(
    name="unknown-area",
    title="LEFPA's unknown area",
    claim="The unknown area is about 4.8% at B=7 on 500 nodes (Cui, Xu, Wu and Xu).",
    plan=plan,
    trials=(2, 10, 10),
    measures=(UNKNOWN,),
    findings=findings,
    x_label="energy functions (B)",
    series_label="network",
    takes=("topology", "nodes"),
)
