"""Searches that can blow up stop, say so, and claim nothing."""

import math
import random

import pytest

from qos_app.routing import ALGORITHMS, Link, Network, find_path
from tests.routing.oracle import assert_sound, mesh

STAGES = 40


def partition():
    """Each stage adds an even number to one of two metrics, so no path meets two odd halves."""
    rng = random.Random(6)
    sizes = [2 * rng.randrange(10**8, 10**9) for _ in range(STAGES)]
    sizes[0] += 2 * (sum(sizes) % 4 == 0)
    links = [
        Link(stage, stage + 1, {"delay_ms": delay, "cost": size - delay})
        for stage, size in enumerate(sizes)
        for delay in (0, size)
    ]
    return Network(links), sum(sizes) // 2


@pytest.mark.parametrize(
    "algorithm", ["exact", "hmpr", "integer-hmpr", "imacp", "ebfa", "emcp", "emcop"]
)
def test_the_budget_ends_a_hopeless_search(algorithm):
    network, half = partition()
    limits = {"delay_ms": half, "cost": half}
    route = find_path(network, 0, STAGES, limits=limits, algorithm=algorithm, budget=100_000)
    assert route.status == "not_found"
    assert "budget of 100,000 steps" in route.reason


def test_memory_is_bounded_whatever_the_budget():
    network, half = partition()
    limits = {"delay_ms": half, "cost": half}
    route = find_path(network, 0, STAGES, limits=limits, algorithm="emcp", budget=math.inf)
    assert route.status == "not_found"
    assert "memory budget" in route.reason


def test_a_path_that_is_not_proved_best_says_so():
    network, half = partition()
    route = find_path(network, 0, STAGES, limits={"delay_ms": half}, minimize="cost", budget=10_000)
    assert_sound(route, 0, STAGES, limits={"delay_ms": half})
    assert route.reason == "exact used up its budget of 10,000 steps; a better path may exist"


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_no_budget_is_too_small_for_an_honest_answer(algorithm):
    network = mesh(6, seed=7)
    best = find_path(network, 0, 35, limits={"delay_ms": 3.5}, minimize="jitter_ms")
    limits = {name: best.totals[name] for name in ("delay_ms", "jitter_ms")}
    if not ALGORITHMS[algorithm].solves(2, None):
        del limits["jitter_ms"]
    for budget in (1, 2, 5, 10, 30, 100, 300, 1000):
        route = find_path(network, 0, 35, limits=limits, algorithm=algorithm, budget=budget)
        if route.status != "not_found":
            assert_sound(route, 0, 35, limits=limits)
