"""Each algorithm does what sets it apart in its paper, on networks too large for the simplest."""

import itertools
import math
import random
from collections import Counter
from functools import cache
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from qos_app.routing import Link, Network, find_path
from tests.routing.oracle import assert_sound, mesh

OR_LIBRARY = Path(__file__).parents[3] / "shared/data/or-library"
OPTIMA = 131, 131, 2, 2, 100, 100, 6, 14
SIDE, CORNER, REQUESTS = 9, 80, 60


def parallel(*totals):
    """One link from 0 to 1 for each (delay, jitter, cost)."""
    names = "delay_ms", "jitter_ms", "cost"
    return Network(Link(0, 1, dict(zip(names, row, strict=False))) for row in totals)


@cache
def tight_requests():
    """Corner to corner, with limits that exactly one path meets."""
    requests = []
    for seed in range(REQUESTS):
        network = mesh(SIDE, seed)
        least = find_path(network, 0, CORNER, minimize="delay_ms").totals["delay_ms"]
        best = find_path(network, 0, CORNER, limits={"delay_ms": least * 1.2}, minimize="jitter_ms")
        requests.append((network, {name: best.totals[name] for name in ("delay_ms", "jitter_ms")}))
    return requests


def successes(algorithm, **parameters):
    found = 0
    for network, limits in tight_requests():
        route = find_path(network, 0, CORNER, limits=limits, algorithm=algorithm, **parameters)
        assert route.status != "infeasible"
        if route.status == "found":
            assert_sound(route, 0, CORNER, limits=limits)
            found += 1
    return found


@pytest.mark.parametrize("algorithm", ["hmpr", "imacp", "ebfa", "emcp", "emcop"])
def test_complete_algorithms_find_the_one_path_and_prove_that_it_is_the_best(algorithm):
    assert successes(algorithm) == REQUESTS
    for network, limits in tight_requests():
        tighter = {**limits, "jitter_ms": limits["jitter_ms"] - 1e-6}
        route = find_path(network, 0, CORNER, limits=tighter, algorithm=algorithm)
        assert route.status == "infeasible"


@pytest.mark.parametrize(
    ("algorithm", "parameter", "small", "large"),
    [
        ("keb", "k", 1, 500),
        ("bkeb", "k", 1, 500),
        ("iahkp", "k", 1, 500),
        ("imacp", "iterations", 1, 500),
        ("tamcra", "k", 1, 500),
        ("limited-path", "paths", 1, 500),
    ],
)
def test_more_paths_buy_success(algorithm, parameter, small, large):
    few, many = (successes(algorithm, **{parameter: value}) for value in (small, large))
    assert 0 < few < many == REQUESTS


def test_replacing_paths_at_a_full_node_finds_more():
    assert successes("limited-path", paths=4) < successes("limited-path", paths=4, replace=True)
    network, limits = parallel((1, 12), (12, 1), (6, 6)), {"delay_ms": 10, "jitter_ms": 10}
    question = {"limits": limits, "algorithm": "limited-path", "paths": 2}
    assert find_path(network, 0, 1, **question).status == "not_found"
    assert find_path(network, 0, 1, replace="true", **question).totals["delay_ms"] == 6


def test_under_a_loose_limit_only_hmcop_by_cost_finds_the_cheapest_path():
    dearer = 0
    for network, _ in tight_requests():
        least = find_path(network, 0, CORNER, minimize="cost").totals["cost"]
        question = {"limits": {"delay_ms": 99}, "algorithm": "hmcop"}
        assert find_path(network, 0, CORNER, by_cost=1, **question).totals["cost"] == least
        dearer += find_path(network, 0, CORNER, **question).totals["cost"] > least
    assert dearer > REQUESTS / 2


def test_the_backward_pass_finds_what_the_forward_pass_misses():
    assert successes("eb") < successes("beb")
    assert successes("keb") < successes("bkeb")


def test_the_backward_weight_has_the_term_that_the_dissertation_loses():
    # With 1/c the weights are (0.175, 0.1), which make the feasible path the lightest.
    choices = [Link(1, 2, link.metrics) for link in parallel((14, 3), (9, 9.5), (3, 22)).links]
    free = {"delay_ms": 0, "jitter_ms": 0}
    network = Network([Link(0, 1, free), *choices, Link(2, 3, free)])
    limits = {"delay_ms": 10, "jitter_ms": 10}
    route = find_path(network, 0, 3, limits=limits, algorithm="bkeb", k=1)
    assert (route.totals["delay_ms"], route.details["passes"]) == (9, 2)


def test_bkeb_takes_few_hops():
    hops = Counter()
    for seed in range(40):
        rng, graph = random.Random(seed), nx.gnm_random_graph(40, 120, seed, directed=True)
        for *_, data in graph.edges.data():
            data.update(delay_ms=rng.random(), jitter_ms=rng.random())
        network, limits = Network.from_networkx(graph), {"delay_ms": 2, "jitter_ms": 2}
        for algorithm in ("exact", "bkeb", "tamcra"):
            route = find_path(network, 0, 1, limits=limits, algorithm=algorithm)
            hops[algorithm] += len(route.links)
    assert hops["exact"] == hops["bkeb"] < hops["tamcra"]


def test_deb_is_the_best_of_the_least_delay_and_least_cost_of_each_hop_count():
    rng = random.Random(3)
    for _ in range(100):
        links = [
            Link(*ends, {"delay_ms": rng.random(), "cost": rng.random()})
            for ends in itertools.combinations(range(9), 2)
            if ends[1] - ends[0] < 4
        ]
        graph = nx.DiGraph((link.src, link.dst, link.metrics) for link in links)
        paths = [
            (len(path), *(nx.path_weight(graph, path, name) for name in ("delay_ms", "cost")), path)
            for path in nx.all_simple_paths(graph, 0, 8)
        ]
        # Every arrival at the far end counts, so a candidate is the best through its last link.
        candidates = {}
        for path in paths:
            for metric, neighbour in ((1, path[3][-2]), (2, path[3][1])):
                entry = metric, path[0], neighbour
                rivals = path, candidates.get(entry, path)
                candidates[entry] = min(rivals, key=lambda rival, metric=metric: rival[metric])
        limit = 1.4 * min(path[1] for path in paths)
        expected = min(path[2] for path in candidates.values() if path[1] <= limit)
        route = find_path(Network(links), 0, 8, limits={"delay_ms": limit}, algorithm="deb")
        assert route.totals["cost"] == pytest.approx(expected)


def test_costs_on_a_mesh():
    costs = Counter()
    runs = {"modified-1": {"runs": 1}, "modified-hmcop": {}}
    for network, limits in tight_requests():
        question = {"limits": {"delay_ms": limits["delay_ms"] * 1.1}, "minimize": "cost"}
        cost = {
            name: find_path(network, 0, CORNER, algorithm=name, **question).totals["cost"]
            for name in ("exact", "emcop", "olsa", "tolsa", "deb", "larac", "hmcop")
        }
        for name, bound in runs.items():
            route = find_path(network, 0, CORNER, algorithm="modified-hmcop", **bound, **question)
            assert 1 <= route.details["hmcp_runs"] <= bound.get("runs", math.inf)
            cost[name] = route.totals["cost"]
        assert cost["exact"] == pytest.approx(cost["emcop"]) == min(cost.values())
        assert max(cost["olsa"], cost["tolsa"]) <= 1.1 * cost["exact"]
        assert cost["modified-hmcop"] <= cost["modified-1"] <= cost["hmcop"]
        costs.update(cost)
    assert costs["modified-hmcop"] < costs["modified-1"] < costs["hmcop"]
    assert costs["exact"] < costs["larac"] < 1.1 * costs["exact"]


def test_limited_granularity_keeps_theorem_1():
    entries, missed = 200, 0
    for network, limits in tight_requests():
        question = {"algorithm": "limited-granularity", "entries": entries}
        hops = find_path(network, 0, CORNER, limits=limits, algorithm="exact").totals["hops"]
        spared = {**limits, "delay_ms": limits["delay_ms"] / (1 - (hops - 1) / entries)}
        assert find_path(network, 0, CORNER, limits=spared, **question).status == "found"
        missed += find_path(network, 0, CORNER, limits=limits, **question).status == "not_found"
    assert missed == REQUESTS


def test_bsa_searches_for_its_factor():
    network, limits = parallel((1, 20), (30, 8), (200, 1)), {"delay_ms": 50, "jitter_ms": 10}
    assert find_path(network, 0, 1, limits=limits, algorithm="bsa").totals["delay_ms"] == 30
    assert find_path(network, 0, 1, limits=limits, algorithm="bsa", max_factor=2).nodes == []


def test_the_aggregate_weight_of_emcp_puts_the_balanced_path_first():
    network = parallel((1, 7, 7), (7, 1, 7), (7, 7, 1), (4, 4, 4))
    limits = dict.fromkeys(network.metrics, 5)
    assert find_path(network, 0, 1, limits=limits, algorithm="emcp").details["paths_checked"] == 1


@pytest.mark.parametrize("epsilon", [0.05, 0.2, 0.5])
def test_olsa_finds_the_least_factor(epsilon):
    rng = random.Random(4)
    for _ in range(30):
        costs = np.array([rng.uniform(0.2, 1) for _ in range(4)])
        network = Network(parallel(*((1, 1, cost) for cost in costs)).links, range(50))
        route = find_path(network, 0, 1, limits={"delay_ms": 1}, algorithm="olsa", epsilon=epsilon)
        # The least factor starts a feasible interval of some cost.
        starts = np.outer(np.arange(1, 200), 1 / ((1 + epsilon) * costs)).reshape(-1, 1)
        suit_all = (np.ceil(starts * costs) <= (1 + epsilon + 1e-9) * starts * costs).all(axis=1)
        assert route.details["scaling_factor"] == pytest.approx(starts[suit_all].min())


@pytest.mark.parametrize("algorithm", ["olsa", "tolsa"])
def test_the_scaling_factor_stops_at_lemma_13(algorithm):
    links = [
        *parallel((1, 1, 10), (9, 1, 5), (1, 1, 7.7)).links,
        Link(1, 0, {"delay_ms": 1, "cost": 1e-3}),
    ]
    route = find_path(
        Network(links), 0, 1, limits={"delay_ms": 1}, algorithm=algorithm, epsilon=0.01
    )
    assert route.details["scaling_factor"] == route.details["scaling_bound"] == 1 / (5 * 0.01)
    assert route.totals["cost"] == 7.7


@pytest.mark.parametrize(
    "draw", [lambda rng: 10 ** rng.uniform(-9, 9), lambda rng: rng.randint(0, 1)]
)
def test_shortest_paths_on_very_uneven_weights_agree_with_networkx(draw):
    rng, graph = random.Random(5), nx.gnm_random_graph(300, 3000, seed=5, directed=True)
    for *_, data in graph.edges.data():
        data["cost"] = draw(rng)
    network = Network.from_networkx(graph)
    for source, least in nx.shortest_path_length(graph, target=0, weight="cost").items():
        for limits in ({}, {"hops": 300}):
            route = find_path(network, source, 0, limits=limits, minimize="cost")
            assert route.totals["cost"] == pytest.approx(least, rel=1e-12)


@pytest.mark.skipif(not OR_LIBRARY.is_dir(), reason="OR-Library's files are not at hand")
@pytest.mark.parametrize(("number", "optimum"), list(enumerate(OPTIMA, 1)))
def test_exact_gives_the_published_optima(number, optimum):
    words = [int(word) for word in (OR_LIBRARY / f"rcsp{number}.txt").read_text().split()]
    nodes, _, resources = words[:3]
    names = [f"r{index}" for index in range(resources)]
    limits = dict(zip(names, words[3 + resources :], strict=False))
    rows = np.reshape(words[3 + (2 + nodes) * resources :], (-1, 3 + resources)).tolist()
    network = Network(
        Link(src, dst, dict(zip(["cost", *names], values, strict=True)))
        for src, dst, *values in rows
    )
    route = find_path(network, 1, nodes, limits=limits, minimize="cost")
    assert_sound(route, 1, nodes, limits=limits)
    assert route.totals["cost"] == optimum
