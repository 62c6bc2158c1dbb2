"""HMPR on stale state: values with bounds."""

import math
import random
from collections import Counter

import pytest

from qos_app.linkstate import Demand, MetricScale, PolicySettings, make_policy
from qos_app.routing import Link, Network, find_path
from qos_app.routing.ensured import EnsuredPaths
from tests.routing.oracle import all_paths, assert_sound, awkward_network, meets, total


def chain(name, *links):
    """Links from "s" to "t", each given as {metric: (low, value, high)}."""
    nodes = ["s", *(f"{name}{index}" for index in range(1, len(links))), "t"]
    return [
        Link(
            src,
            dst,
            {metric: value for metric, (_, value, _) in link.items()},
            (name, src),
            {metric: (low, high) for metric, (low, _, high) in link.items()},
        )
        for src, dst, link in zip(nodes, nodes[1:], links, strict=False)
    ]


def taken(route):
    return route.links[0].key[0]


def worst_case(link):
    metrics = {name: bounds[name != "bandwidth_mbps"] for name, bounds in link.bounds.items()}
    return Link(link.src, link.dst, metrics, link.key)


def blurred(network, rng):
    links = []
    for link in network.links:
        bounds = {
            name: (value * rng.choice([1, 1, 0.4]), value * rng.choice([1, 1, 1.5]))
            for name, value in link.metrics.items()
        }
        bounds["loss"] = 0, rng.choice([link.metrics["loss"]] * 5 + [1.0])
        if rng.random() < 0.05:
            bounds["delay_ms"] = 0, rng.choice([1e308, math.inf])
        links.append(Link(link.src, link.dst, link.metrics, link.key, bounds))
    return Network(links, network.nodes)


def test_against_brute_force():
    rng, kinds = random.Random(2), set()
    for _ in range(3000):
        network = blurred(awkward_network(rng), rng)
        paths = all_paths(network, 0, 1)
        if not paths:
            continue
        metrics = rng.sample(["delay_ms", "jitter_ms", "loss"], rng.randint(0, 3))
        model = rng.choice(paths)
        limits = {name: total(model, name) * rng.choice([1, 1.2, 2]) for name in metrics}
        demands = {"limits": limits, "min_bandwidth_mbps": rng.choice([1, 5])}
        route = find_path(network, 0, 1, epsilon=math.inf, **demands)

        feasible = [path for path in paths if meets(path, **demands)]
        if not feasible:
            assert route.status != "found"
            continue
        assert route.status != "infeasible"
        ensured = any(holds_at_worst(path, demands) for path in feasible)
        if ensured or len(limits) < 2 or route.status == "found":
            assert_sound(route, 0, 1, **demands)
            assert route.details["ensured"] == ensured == holds_at_worst(route.links, demands)
            unsured = [unsured_links(path, demands) for path in feasible]
            assert route.details["unsured_links"] == unsured_links(route.links, demands)
            assert len(limits) > 1 or route.details["unsured_links"] == min(unsured)
            kinds.add((ensured, min(unsured)))
    assert kinds >= {(True, 0), (False, 0), (False, 1), (False, 2)}


def holds_at_worst(path, demands):
    worst = [worst_case(link) for link in path]
    if "delay_ms" in demands["limits"] and any(link.metrics["delay_ms"] > 1e99 for link in worst):
        return False
    return meets(worst, **demands)


def unsured_links(path, demands):
    return sum(link.bounds["bandwidth_mbps"][0] < demands["min_bandwidth_mbps"] for link in path)


def test_the_example_of_figure_7_1():
    sure = chain("b", *[{"bandwidth_mbps": (0.5, 0.6, 0.7)}] * 2)
    unsure = chain("d", {"bandwidth_mbps": (0.4, 0.7, 1)}, {"bandwidth_mbps": (0.3, 0.7, 1)})
    route = find_path(Network(unsure + sure), "s", "t", min_bandwidth_mbps=0.45)
    assert (taken(route), route.details["ensured"]) == ("b", True)


def test_epsilon_trades_unsured_links_for_a_safer_delay():
    loose = chain("loose", {"bandwidth_mbps": (5, 5, 5), "delay_ms": (0, 9, 13)})
    tight = chain("tight", {"bandwidth_mbps": (1, 5, 9), "delay_ms": (0, 8, 10)})
    network, demands = Network(loose + tight), {"limits": {"delay_ms": 10}, "min_bandwidth_mbps": 5}
    assert taken(find_path(network, "s", "t", **demands)) == "tight"
    assert taken(find_path(network, "s", "t", epsilon=0.5, **demands)) == "loose"


@pytest.mark.parametrize(
    ("settings", "epsilon", "expected"),
    [
        (PolicySettings("equal-class", classes=10, hysteresis=False), 1 / 19, "tight"),
        (PolicySettings("equal-class", classes=3, hysteresis=False), 1 / 5, "loose"),
        (PolicySettings("threshold", threshold=0.02), 0.02, "tight"),
    ],
)
def test_epsilon_follows_the_update_policy_by_equation_7_55(settings, epsilon, expected):
    policies = [make_policy(settings, MetricScale(False, 1, 1, 0), Demand()) for _ in range(20)]
    for number, policy in enumerate(policies):
        policy.observe(number / 21, now=0)
    others = [{"bandwidth_mbps": (0, 0, 0), "delay_ms": each.advertised} for each in policies]
    loose = chain("loose", {"bandwidth_mbps": (5, 5, 5), "delay_ms": (0, 7, 11)})
    tight = chain("tight", {"bandwidth_mbps": (1, 5, 9), "delay_ms": (0, 6, 10)})
    network = Network(loose + tight + chain("other", *others))
    route = find_path(network, "s", "t", limits={"delay_ms": 10}, min_bandwidth_mbps=5)
    assert (route.details["epsilon"], taken(route)) == (pytest.approx(epsilon), expected)


def test_too_many_unsured_links_is_not_a_proof():
    network = Network(chain("long", *[{"bandwidth_mbps": (1, 6, 9)}] * 4))
    assert find_path(network, "s", "t", min_bandwidth_mbps=5).details["unsured_links"] == 4
    route = find_path(network, "s", "t", min_bandwidth_mbps=5, max_unsured=3)
    assert route.status == "not_found"
    assert "max_unsured=3" in route.reason
    assert find_path(network, "s", "t", min_bandwidth_mbps=5, max_unsured=4).status == "found"


@pytest.mark.parametrize(("risky_cost", "expected"), [(None, "long"), (1, "risky"), (3, "long")])
def test_the_weighted_cost_of_definition_20(risky_cost, expected):
    long = chain("long", *[{"bandwidth_mbps": (1, 6, 9)}] * 3)
    risky = chain("risky", {"bandwidth_mbps": (1, 4, 9)})
    never = chain("never", {"bandwidth_mbps": (1, 4, 4.5)})
    network = Network(never + long + risky)
    route = find_path(network, "s", "t", min_bandwidth_mbps=5, risky_cost=risky_cost)
    assert taken(route) == expected
    assert ("bandwidth is too low" in route.reason) == (expected == "risky")


def test_links_without_delay_do_not_lengthen_the_path():
    instant = {"delay_ms": (0, 0, 0)}
    network = Network(chain("long", *[instant] * 4) + chain("short", *[instant] * 2))
    assert taken(find_path(network, "s", "t", limits={"delay_ms": 5})) == "short"


def with_ties(rng):
    pairs = [rng.sample(range(12), 2) for _ in range(25)]
    links = [
        Link(a, b, {"delay_ms": rng.choice([1, 1, 2]), "jitter_ms": 1, "loss": 0,
                    "bandwidth_mbps": rng.choice([1, 10, 10])}, (a, b, number))
        for number, pair in enumerate(pairs)
        for a, b in (pair, pair[::-1])
    ]  # fmt: skip
    return Network(links, range(12))


@pytest.mark.parametrize("make", [with_ties, lambda rng: blurred(awkward_network(rng), rng)])
def test_a_tree_gives_the_very_path_that_a_search_would(make):
    rng, answers = random.Random(3), Counter()
    for _ in range(300):
        network = make(rng)
        if not network.links:
            continue
        model = rng.choices(network.links, k=3)
        metrics = rng.sample(["delay_ms", "jitter_ms", "loss", "hops"], rng.randint(0, 3))
        limits = {name: total(model, name) for name in metrics}
        bandwidth = rng.choice([0, model[0].metrics["bandwidth_mbps"]])
        avoid = [link.key for link in rng.choices(network.links, k=rng.randint(0, 2))]
        trees = EnsuredPaths(network, limits, bandwidth, avoid)
        for _ in range(10):
            ends = rng.sample(network.nodes, 2)
            keys = trees.between(*ends)
            answers[len(limits) > 1, keys is None] += 1
            route = find_path(
                network, *ends, limits=limits, min_bandwidth_mbps=bandwidth, avoid=avoid
            )
            if keys is not None:
                assert keys == tuple(link.key for link in route.links)
                assert route.details["ensured"]
    assert len(answers) == 4
    assert min(answers.values()) > 50
