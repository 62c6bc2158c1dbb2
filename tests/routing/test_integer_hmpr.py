"""The exact variant of HMPR against brute force, on equal classes and on any bounds."""

import random
from collections import Counter

import pytest

from qos_app.routing import Link, Network, find_path
from tests.routing.oracle import all_paths, assert_sound, awkward_network, meets, mesh, total
from tests.routing.test_hmpr import blurred, holds_at_worst, unsured_links, worst_case

LIMITED = "delay_ms", "jitter_ms"


def in_equal_classes(network, rng):
    links = []
    for link in network.links:
        lows = {name: rng.randrange(10) / 10 for name in (*LIMITED, "bandwidth_mbps")}
        lows["bandwidth_mbps"] = rng.choice([0, 0, 0.1])
        values = {name: low + 0.05 for name, low in lows.items()}
        bounds = {name: (low, low + 0.1) for name, low in lows.items()}
        links.append(Link(link.src, link.dst, values, link.key, bounds))
    return Network(links, network.nodes)


@pytest.mark.parametrize("advertise", [in_equal_classes, blurred])
def test_it_makes_each_of_hmprs_choices_exactly(advertise):
    rng, kinds = random.Random(3), Counter()
    for _ in range(500):
        is_classed = advertise is in_equal_classes
        network = advertise(mesh(3, 0) if is_classed else awkward_network(rng), rng)
        target = network.nodes[-1]
        if not (paths := all_paths(network, 0, target)):
            continue
        model = rng.choice(sorted(paths, key=len)[:6])
        limits = {name: total(model, name) * rng.choice([0.9, 1, 1.05, 1.2]) for name in LIMITED}
        demands = {"limits": limits, "min_bandwidth_mbps": 0.03 if is_classed else 1}
        route = find_path(network, 0, target, algorithm="integer-hmpr", epsilon=0.1, **demands)

        feasible = [path for path in paths if meets(path, **demands)]
        stretched = {name: 1.1 * limit for name, limit in limits.items()}
        near = [path for path in feasible if meets([*map(worst_case, path)], stretched)]
        ensured = [path for path in feasible if holds_at_worst(path, demands)]
        kinds[bool(ensured), bool(near), bool(feasible)] += 1
        if not feasible:
            assert route.status == "infeasible"
            continue
        assert_sound(route, 0, target, **demands)
        best = ensured or near or feasible
        assert route.links in best
        assert route.details["unsured_links"] == min(unsured_links(path, demands) for path in best)
        assert route.details["ensured"] == bool(ensured)
        assert route.details["whole_units"] or not is_classed
    assert len(kinds) == 4


def test_it_finds_a_path_that_daeb_misses():
    # DAEB keeps only the more even of the two ways to node 1.
    rows = [(0, 1, 3, 3), (0, 1, 1, 5), (1, 2, 5, 1)]
    network = Network(
        Link(
            src,
            dst,
            {"delay_ms": delay, "jitter_ms": jitter},
            bounds={"delay_ms": (delay - 1, delay + 1)},
        )
        for src, dst, delay, jitter in rows
    )
    limits = dict.fromkeys(LIMITED, 6)
    assert find_path(network, 0, 2, limits=limits, algorithm="hmpr").status == "not_found"
    assert_sound(find_path(network, 0, 2, limits=limits, algorithm="integer-hmpr"), 0, 2)
