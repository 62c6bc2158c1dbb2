"""Every algorithm keeps its guarantee on small, awkward networks."""

import random
from collections import Counter
from functools import cache

import pytest

from qos_app.routing import ALGORITHMS, find_path
from tests.routing.oracle import (
    all_paths,
    assert_sound,
    awkward_demands,
    awkward_network,
    meets,
    total,
)

CASES = 1500
OPTIMAL = {"exact": 1, "emcop": 1, "olsa": 1.1, "tolsa": 1.1}
COMPLETE = {*OPTIMAL, "hmpr", "integer-hmpr", "imacp", "ebfa", "emcp", "sda", "deb", "larac"}


@cache
def cases():
    rng = random.Random(1)
    made = []
    for _ in range(CASES):
        network = awkward_network(rng)
        source, destination = rng.choice(network.nodes), rng.choice(network.nodes)
        paths = all_paths(network, source, destination)
        for limit_count in range(5):
            demands = awkward_demands(rng, network, paths, limit_count)
            feasible = [path for path in paths if meets(path, **demands)]
            objective = rng.choice(["cost", "cost", "hops", "delay_ms", "loss"])
            made.append((network, source, destination, demands, objective, feasible))
    return made


@pytest.mark.parametrize(
    ("algorithm", "parameters"),
    [
        *((name, {}) for name in ALGORITHMS),
        ("hmcop", {"by_cost": True}),
        ("modified-hmcop", {"by_cost": True}),
        ("limited-path", {"paths": 2, "replace": True}),
    ],
    ids=lambda value: value if isinstance(value, str) else ",".join(value),
)
def test_answers_are_honest(algorithm, parameters):
    seen = Counter()
    for network, source, destination, demands, objective, feasible in cases():
        limit_count = len(demands["limits"])
        if not ALGORITHMS[algorithm].solves(limit_count, None):
            continue
        minimize = objective if ALGORITHMS[algorithm].solves(limit_count, objective) else None
        question = {"algorithm": algorithm, "minimize": minimize, **demands, **parameters}
        route = find_path(network, source, destination, **question)
        seen[route.status, bool(feasible)] += 1
        assert route.algorithm == algorithm
        if route.status != "found":
            assert route.reason
            assert not route.nodes
            continue
        assert_sound(route, source, destination, **demands)
        if algorithm in OPTIMAL or not limit_count:
            metric = minimize or "hops"
            least = min(total(path, metric) for path in feasible)
            assert route.totals[metric] <= least * OPTIMAL.get(algorithm, 1) + 1e-9

    assert seen["infeasible", True] == 0
    assert seen["found", True] > 1000
    assert seen["infeasible", False] > 500
    if algorithm in COMPLETE:
        assert seen["not_found", True] == seen["not_found", False] == 0
    else:
        assert seen["not_found", True] < 0.03 * seen["found", True]


def test_a_refusal_names_the_nearest_value_that_works():
    worked = 0
    for network, source, destination, demands, _, feasible in cases():
        if feasible:
            continue
        route = find_path(network, source, destination, algorithm="exact", **demands)
        paths = all_paths(network, source, destination)
        paths = [path for path in paths if meets(path, avoid=demands["avoid"])]
        if not paths:
            assert (route.limit, route.nearest) == (None, None)
            assert "cannot be reached" in route.reason
            continue
        assert route.reason.startswith(f"{route.limit} limit")

        limits = {name: limit for name, limit in demands["limits"].items() if name != route.limit}
        is_bandwidth = route.limit == "bandwidth_mbps"
        bandwidth = None if is_bandwidth else demands["min_bandwidth_mbps"]
        offers = [total(path, route.limit) for path in paths if meets(path, limits, bandwidth)]
        assert ("relaxed too" in route.reason) == (not offers)
        if offers:
            assert route.nearest == pytest.approx((max if is_bandwidth else min)(offers))
            relaxed = {"limits": limits, "min_bandwidth_mbps": route.nearest}
            if not is_bandwidth:
                relaxed = {"limits": {**limits, route.limit: route.nearest}}
            again = find_path(network, source, destination, **{**demands, **relaxed})
            assert again.status == "found"
            worked += 1
    assert worked > 500
