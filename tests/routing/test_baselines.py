"""The baselines, against every path of small, awkward networks."""

import random
from collections import Counter

import networkx as nx
import pytest

from qos_app.routing import BASELINES, Network, find_path
from tests.routing.oracle import all_paths, awkward_demands, awkward_network, meets, total


def cases():
    rng = random.Random(2)
    for _ in range(600):
        network = awkward_network(rng)
        ends = rng.choice(network.nodes), rng.choice(network.nodes)
        paths = all_paths(network, *ends)
        demands = awkward_demands(rng, network, paths, rng.randrange(3))
        if ends[0] != ends[1]:
            yield network, ends, paths, demands


@pytest.mark.parametrize("name", ["fewest-hops", "widest-shortest"])
def test_the_fewest_hops_that_have_the_bandwidth_whatever_the_other_limits(name):
    seen = Counter()
    for network, ends, paths, demands in cases():
        hops = {metric: most for metric, most in demands["limits"].items() if metric == "hops"}
        usable = [path for path in paths if meets(path, **{**demands, "limits": hops})]
        route = find_path(network, *ends, algorithm=name, **demands)
        assert (route.status == "found") == bool(usable)
        if usable:
            shortest = [path for path in usable if len(path) == min(map(len, usable))]
            assert route.links in map(list, shortest)
            assert ("ignores" in route.reason) == (not meets(route.links, **demands))
            if name == "widest-shortest":
                widest = max(total(path, "bandwidth_mbps") for path in shortest)
                assert route.totals["bandwidth_mbps"] == widest
            seen[bool(route.reason)] += 1
    assert min(seen[True], seen[False]) > 20


def test_ecmp_takes_a_cheapest_path_and_never_one_that_lacks_the_bandwidth():
    seen = Counter()
    for flow, (network, ends, paths, demands) in enumerate(cases()):
        allowed = [path for path in paths if meets(path, avoid=demands["avoid"])]
        route = find_path(network, *ends, algorithm="ecmp", flow=flow, **demands)
        seen[route.status] += 1
        assert (route.status == "infeasible") == (not allowed)
        if route.status == "found":
            assert route.links in map(list, allowed)
            assert meets(route.links, min_bandwidth_mbps=demands["min_bandwidth_mbps"])
            assert route.totals["cost"] == pytest.approx(min(total(p, "cost") for p in allowed))
        elif allowed:
            assert route.limit == "bandwidth_mbps"
    assert min(seen[status] for status in ("found", "not_found", "infeasible")) > 10


def test_ecmp_spreads_flows_evenly_and_keeps_each_on_its_path():
    graph = nx.Graph()
    for first, last in ("am", "mz"):  # two stages, which one hash for all nodes would tie together
        nx.add_path(graph, [first, f"{first}1", last])
        nx.add_path(graph, [first, f"{first}2", last])
    network = Network.from_networkx(graph)

    def paths():
        return [
            tuple(find_path(network, "a", "z", algorithm="ecmp", flow=n).nodes) for n in range(400)
        ]

    counts = Counter(paths())
    assert len(counts) == 4
    assert min(counts.values()) > 70
    assert paths() == paths()


@pytest.mark.parametrize("name", BASELINES)
def test_a_path_over_a_limit_says_so(name):
    network = Network.from_networkx(nx.Graph([("a", "z", {"delay_ms": 30, "bandwidth_mbps": 1})]))
    route = find_path(network, "a", "z", limits={"delay_ms": 20}, algorithm=name)
    assert route.nodes == ["a", "z"]
    assert route.reason == f"delay_ms is 30, over the limit of 20, which {name} ignores"
