"""How often LEFPA and H_MCOP meet two limits: figures 5 to 7 of Cui, Xu, Wu and Xu.

The networks are those of `unknown_area`, at mean degree 4. Figure 5 draws limits from the area
that LEFPA cannot judge. The paper leaves the limits of figures 6 and 7 to other texts, so these
are our readings. A random limit is 0.8 to 1.2 times that metric's total on the best path by the
other metric. Simulated limits are the totals of the best path by a random mix of the two metrics.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial

import numpy as np
from numpy.random import Generator

from qos_app.experiments.harness import Experiment, Measure, Options, Point, Results, Tally, Trial
from qos_app.experiments.harness.networks import Family, family_of, pure_random
from qos_app.routing import Network, Route, find_path, prepare

UNKNOWN, RANDOM, SIMULATED = "limits in the unknown area", "random limits", "simulated limits"
_METRICS = ("w1", "w2")
_VECTORS = (2, 3, 5, 7, 11, 15)
_MIXES = 20
_REQUESTS_PER_SOURCE = 10
_TRIES = 30  # to hit the unknown area, which some pairs of nodes do not have

SUCCESS = Measure("success_percent", "requests met (%)", "share", 100, 1)

Ends = tuple[Hashable, Hashable]
Limits = dict[str, float]


def plan(options: Options) -> Iterator[Trial]:
    prepare(["lefpa", "hmcop", "exact"])
    sizes = [options.nodes] if options.nodes else options.pick([50], [50, 500], [50, 100, 200, 500])
    chosen = [Family(f"{nodes} nodes", partial(pure_random, nodes, 4)) for nodes in sizes]
    for family in [family_of(options.topology)] if options.topology else chosen:
        yield partial(
            trial, family, options.pick((2, 7), _VECTORS, _VECTORS), options.pick(8, 30, 100)
        )


def trial(family: Family, vector_counts: Sequence[int], sources: int, rng: Generator) -> Tally:
    shape, tally = family.draw(rng), Tally()
    weights = dict(zip(_METRICS, rng.uniform(1, 1000, (2, len(shape.arcs))), strict=True))
    for number, share in enumerate(rng.random(_MIXES)):
        weights[f"mix {number}"] = share * weights["w1"] + (1 - share) * weights["w2"]
    network = shape.network({name: values.tolist() for name, values in weights.items()})
    for source in np.repeat(rng.integers(shape.nodes, size=sources), _REQUESTS_PER_SOURCE).tolist():
        ends = source, (source + int(rng.integers(1, shape.nodes))) % shape.nodes
        first, second = (find_path(network, *ends, minimize=name).totals for name in _METRICS)
        if not first:
            continue
        box = {"w1": (first["w1"], second["w1"]), "w2": (second["w2"], first["w2"])}
        mixed = find_path(network, *ends, minimize=f"mix {rng.integers(_MIXES)}").totals
        asked = {
            RANDOM: {name: most * rng.uniform(0.8, 1.2) for name, (_, most) in box.items()},
            SIMULATED: {name: mixed[name] for name in _METRICS},
        }
        rivals = {case: _rivals(network, ends, limits) for case, limits in asked.items()}
        for vectors in vector_counts:
            unknown = _unknown_limits(network, ends, box, vectors, rng)
            routes = {UNKNOWN: _rivals(network, ends, unknown) if unknown else {}}
            for case, limits in asked.items():
                routes[case] = {**rivals[case], "lefpa": _lefpa(network, ends, limits, vectors)}
            for case, by_name in routes.items():
                for name, route in by_name.items():
                    point = Point(case, f"{name} on {family.label}", vectors)
                    tally.add(point, SUCCESS, route.status == "found")
    return tally


def _lefpa(network: Network, ends: Ends, limits: Limits, vectors: int) -> Route:
    return find_path(network, *ends, limits=limits, algorithm="lefpa", vectors=vectors)


def _rivals(network: Network, ends: Ends, limits: Limits) -> dict[str, Route]:
    names = "hmcop", "exact"
    return {name: find_path(network, *ends, limits=limits, algorithm=name) for name in names}


def _unknown_limits(
    network: Network, ends: Ends, box: dict[str, tuple[float, float]], vectors: int, rng: Generator
) -> Limits | None:
    """The unknown area lies between the least and the largest totals of LEFPA's paths."""
    if any(least >= most for least, most in box.values()):
        return None
    for _ in range(_TRIES):
        limits = {name: rng.uniform(*span) for name, span in box.items()}
        if _lefpa(network, ends, limits, vectors).details["area"] == "unknown":
            return limits
    return None


def findings(results: Results) -> Iterator[str]:
    for case in results.cases:
        found = {name: results.get(SUCCESS, case, name, 7) for name in results.series}
        if shares := [f"{share}% by {name}" for name, share in found.items() if share]:
            yield f"At B=7, {case} are met in {', '.join(shares)}."


EXPERIMENT = Experiment(
    name="lefpa-success",
    title="LEFPA's success beside H_MCOP's",
    claim="At B=7, H_MCOP meets under 5% of the requests in LEFPA's unknown area, and LEFPA meets "
    "more requests than H_MCOP (Cui, Xu, Wu and Xu, figs. 5 to 7).",
    plan=plan,
    trials=(2, 10, 10),
    measures=(SUCCESS,),
    findings=findings,
    x_label="energy functions (B)",
    takes=("topology", "nodes"),
)
