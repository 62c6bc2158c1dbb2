"""Several concave metrics: those that every link of a path must have enough of."""

import random
from collections import Counter

import pytest

from qos_app.routing import ALGORITHMS, Link, Network, RoutingError, find_path
from tests.routing.oracle import all_paths, awkward_network, meets, total
from tests.routing.test_hmpr import chain, taken

FLOORS = {"bandwidth_mbps": 3, "buffer": 2, "mtu": 3}
ASKED = {"min_bandwidth_mbps": 3, "at_least": {"buffer": 2, "mtu": 3}}


def cases(count):
    rng = random.Random(4)
    for _ in range(count):
        shape, links = awkward_network(rng), []
        for link in shape.links:
            values = {name: rng.choice([2, 3, 3, 4, 4, 5]) for name in FLOORS}
            bounds = {
                name: (value - 1, value + rng.randint(0, 1)) for name, value in values.items()
            }
            links.append(Link(link.src, link.dst, {**link.metrics, **values}, link.key, bounds))
        network = Network(links, shape.nodes)
        if paths := all_paths(network, 0, 1):
            yield network, paths, {"delay_ms": total(rng.choice(paths), "delay_ms")}


def least(path, metric):
    return min(link.metrics[metric] for link in path)


def wide(path, floors):
    return all(least(path, metric) >= floor for metric, floor in floors.items())


@pytest.mark.parametrize("algorithm", [*ALGORITHMS, "fewest-hops", "ecmp"])
def test_every_algorithm_keeps_every_floor(algorithm):
    found = 0
    for network, paths, limits in cases(80):
        route = find_path(network, 0, 1, limits=limits, algorithm=algorithm, **ASKED)
        if route.status == "found":
            found += 1
            assert wide(route.links, FLOORS)
            assert all(route.totals[name] == least(route.links, name) for name in FLOORS)
        elif route.status == "infeasible":
            assert not any(wide(path, FLOORS) and meets(path, limits) for path in paths)
    assert found > 15


def test_a_refusal_names_the_floor_and_the_nearest_that_works():
    blamed = Counter()
    for network, paths, limits in cases(500):
        route = find_path(network, 0, 1, limits=limits, algorithm="exact", **ASKED)
        exists = any(wide(path, FLOORS) and meets(path, limits) for path in paths)
        assert route.status == ("found" if exists else "infeasible")
        if route.limit in FLOORS and "relaxed too" not in route.reason:
            others = {name: floor for name, floor in FLOORS.items() if name != route.limit}
            fitting = [path for path in paths if wide(path, others) and meets(path, limits)]
            assert route.nearest == max(least(path, route.limit) for path in fitting)
            blamed[route.limit] += 1
    assert blamed["mtu"] > 10 < blamed["bandwidth_mbps"]


@pytest.mark.parametrize("algorithm", ["daeb", "integer-hmpr"])
@pytest.mark.parametrize("is_weighted", [False, True], ids=["definition 19", "definition 20"])
def test_the_path_has_the_least_cost_of_the_definition(algorithm, is_weighted):
    unsured = (
        {"bandwidth_mbps": 1, "buffer": 5, "mtu": 2} if is_weighted else dict.fromkeys(FLOORS, 1)
    )
    risky = {"bandwidth_mbps": 7, "buffer": 0, "mtu": 1}
    weights = {"unsured_cost": unsured, "risky_cost": risky} if is_weighted else {}

    def cost(link, metric):
        (low, high), value, floor = link.bounds[metric], link.metrics[metric], FLOORS[metric]
        if (high if is_weighted else value) < floor:
            return float("inf")
        return unsured[metric] * (low < floor) + risky[metric] * (value < floor)

    costs = set()
    for network, paths, limits in cases(400):
        route = find_path(network, 0, 1, limits=limits, algorithm=algorithm, **ASKED, **weights)
        best, *others = (
            sum(cost(link, metric) for link in path for metric in FLOORS) if path else float("inf")
            for path in (route.links, *(path for path in paths if meets(path, limits)))
        )
        assert best == min(others)
        costs.add(best)
    assert len(costs) > 5


def test_hmpr_counts_a_link_once_for_each_metric_that_it_may_lack():
    sure, unsure = (5, 5, 5), (1, 5, 9)
    both = chain("both", {"bandwidth_mbps": unsure, "buffer": unsure})
    one = chain("one", {"bandwidth_mbps": sure, "buffer": unsure})
    route = find_path(Network(both + one), "s", "t", min_bandwidth_mbps=3, at_least={"buffer": 3})
    assert (taken(route), route.details["ensured"]) == ("one", False)


def test_a_function_is_told_the_floors_and_held_to_them():
    def direct(graph, src, dst, request):
        return [src, dst] if request.at_least == {"mtu": 9000} else None

    network = Network([Link(0, 1, {"mtu": 1500})])
    route = find_path(network, 0, 1, at_least={"mtu": 9000}, algorithm=direct)
    assert (route.status, route.limit) == ("not_found", "mtu")


@pytest.mark.parametrize(
    ("question", "complaint"),
    [
        ({"at_least": {"bandwidth_mbps": 1}}, "as min_bandwidth_mbps"),
        ({"at_least": 9000}, "takes metrics with their least values"),
        ({"at_least": {"hops": 1}}, "builds up along a path"),
        ({"at_least": {"mtu": 1}, "limits": {"mtu": 9}}, "builds up along a path"),
        ({"at_least": {"mtu": -1}}, "0 or more"),
        ({"at_least": {"buffer": 1}}, "no link has the metric 'buffer'"),
        ({"at_least": {"mtu": 1}, "algorithm": "daeb", "unsured_cost": {}}, "none for mtu"),
        ({"unsured_cost": {"mtu": 0.5}}, "must be a whole number"),
    ],
)
def test_bad_floors_are_refused(question, complaint):
    with pytest.raises(RoutingError, match=complaint):
        find_path(Network([Link(0, 1, {"mtu": 1500})]), 0, 1, **question)
