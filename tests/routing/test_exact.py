"""Both ways in which `exact` searches, against brute force and a dynamic programme."""

import random

import numpy as np
import pytest

from qos_app.routing import ALGORITHMS, Link, Network, find_path
from qos_app.routing.algorithms import exact
from tests.routing.oracle import assert_sound, mesh, total
from tests.routing.test_brute_force import cases

EXHAUSTIVE = "ebfa", "emcp", "emcop", "integer-hmpr"


@pytest.fixture(params=["whole trees", "prices after a short search", "prices alone"])
def way(request, monkeypatch):
    if request.param == "prices alone":
        monkeypatch.setattr(exact, "MOST_NODES_FOR_WHOLE_TREES", 0)
    steps = 2 if "short" in request.param else np.inf
    monkeypatch.setattr(exact, "SHORT_SEARCH_STEPS", steps)


def opposed(side, seed, metrics=("delay_ms",), top=100):
    """A grid on which the cheap links are poor in every other metric."""
    rng, links = random.Random(seed), []
    for link in mesh(side, 0).links:
        cost = rng.randint(1, top)
        others = {name: max(1, top - cost + rng.randint(-top // 5, top // 5)) for name in metrics}
        links.append(Link(link.src, link.dst, {"cost": cost, **others}))
    return Network(links, range(side**2))


def least_costs_by_delay(network, source, most_delay):
    """[delay, node]: the least cost within each whole delay."""
    rows = [
        (each.src, each.dst, *map(each.metrics.get, ("cost", "delay_ms"))) for each in network.links
    ]
    tails, heads, costs, delays = np.array(rows).T
    table = np.full((most_delay + 1, len(network.nodes)), np.inf)
    table[:, source] = 0
    for delay in range(1, most_delay + 1):
        fit = delays <= delay
        np.minimum.at(table[delay], heads[fit], table[delay - delays[fit], tails[fit]] + costs[fit])
    return table


@pytest.mark.usefixtures("way")
def test_it_agrees_with_brute_force():
    for network, source, destination, demands, objective, feasible in cases()[::2]:
        route = find_path(network, source, destination, minimize=objective, **demands)
        assert route.status == ("found" if feasible else "infeasible")
        if feasible:
            assert_sound(route, source, destination, **demands)
            least = min(total(path, objective) for path in feasible)
            assert (route.totals[objective], route.reason) == (pytest.approx(least), "")


@pytest.mark.usefixtures("way")
@pytest.mark.parametrize("unit", [1, 0.1])
def test_it_agrees_with_a_dynamic_programme_on_hard_grids(unit):
    rng, whole = random.Random(1), opposed(24, seed=1, top=20)
    table = least_costs_by_delay(whole, 0, 500)
    network = Network(
        Link(link.src, link.dst, {name: unit * value for name, value in link.metrics.items()})
        for link in whole.links
    )
    for _ in range(150):
        destination, limit = rng.randrange(1, 24**2), rng.randrange(100, 500)
        limits = {"delay_ms": unit * limit}
        route = find_path(network, 0, destination, limits=limits, minimize="cost")
        if route.status != "infeasible":
            assert_sound(route, 0, destination, limits=limits)
        assert route.totals.get("cost", np.inf) == pytest.approx(unit * table[limit, destination])


@pytest.mark.usefixtures("way")
def test_with_two_limits_it_agrees_with_emcop():
    for seed in range(25):
        network = mesh(8, seed)
        limits = dict.fromkeys(("delay_ms", "jitter_ms"), 4.5 + seed / 16)
        ours, theirs = (
            find_path(network, 0, 63, limits=limits, algorithm=name) for name in ("exact", "emcop")
        )
        assert ours.status == theirs.status != "not_found"
        assert ours.totals.get("cost") == pytest.approx(theirs.totals.get("cost"))


@pytest.mark.usefixtures("way")
def test_of_the_fewest_hops_it_takes_the_quickest():
    network = mesh(9, seed=2)
    quickest = find_path(network, 0, 80, limits={"hops": 16}, minimize="delay_ms")
    route = find_path(network, 0, 80, limits={"delay_ms": 99}, minimize="hops")
    assert route.nodes == quickest.nodes


@pytest.mark.usefixtures("way")
def test_weights_that_defeat_the_batches_still_give_the_optimum():
    # Each step along the chain improves on the direct links of all the nodes behind it.
    size = 600
    links = [Link(node + 1, node, {"cost": 1, "delay_ms": 1}) for node in range(size)]
    links += [Link(node, 0, {"cost": 1e6 + 9 * node, "delay_ms": 1}) for node in range(2, size)]
    route = find_path(Network(links), size, 0, limits={"delay_ms": 100}, minimize="cost")
    assert route.totals["cost"] == 1e6 + 9 * (size - 99) + 99


def test_a_tree_that_rounding_left_with_the_totals_of_another_path_is_not_believed():
    # The quickest way from p changes after s has been reached, but the delay from s rounds alike.
    rows = [
        ("qt", 50, 0),
        ("pt", 1, 1e-30),
        ("rq", 50, 0),
        ("pr", 50, 0),
        ("sp", 1, 1),
        ("st", 0, 9),
    ]
    network = Network(Link(*ends, {"cost": cost, "delay_ms": delay}) for ends, cost, delay in rows)
    route = find_path(network, "s", "t", limits={"delay_ms": 2}, minimize="cost")
    assert route.nodes == ["s", "p", "t"]


def test_a_hard_grid_is_proved_with_few_labels():
    network, limits = opposed(75, seed=3), {"delay_ms": 7000}
    route = find_path(network, 0, 75**2 - 1, limits=limits, minimize="cost", budget=500_000)
    assert (route.status, route.reason) == ("found", "")


@pytest.mark.parametrize("budget", [1, 300, 3000])
def test_no_heuristic_does_better_on_the_same_budget(budget):
    rescued = 0
    for seed in range(6):
        network = mesh(14, seed)
        least = find_path(network, 0, 195, minimize="delay_ms").totals["delay_ms"]
        near = {"delay_ms": 1.25 * least}
        steady = find_path(network, 0, 195, limits=near, minimize="jitter_ms").totals
        for limits in (near, {name: 1.002 * steady[name] for name in ("delay_ms", "jitter_ms")}):
            question = {"limits": limits, "budget": budget}
            ours = find_path(network, 0, 195, minimize="cost", **question)
            rescued += "found_by" in ours.details
            for name, algorithm in ALGORITHMS.items():
                if name in EXHAUSTIVE or not algorithm.solves(len(limits), None):
                    continue
                minimize = "cost" if algorithm.solves(len(limits), "cost") else None
                theirs = find_path(network, 0, 195, algorithm=name, minimize=minimize, **question)
                if theirs.status == "found":
                    assert_sound(ours, 0, 195, limits=limits)
                    assert not minimize or ours.totals["cost"] <= theirs.totals["cost"] + 1e-9
    assert rescued or budget > 300
