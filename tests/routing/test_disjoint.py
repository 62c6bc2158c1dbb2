import random
from itertools import combinations

import networkx as nx
import pytest

from qos_app.routing import Network
from qos_app.routing.disjoint import disjoint_pair


def cables(keys):
    return [(frozenset((src, dst)), number) for src, dst, number in keys]


@pytest.mark.parametrize("seed", range(3))
def test_the_pair_is_as_light_as_the_best_that_brute_force_finds(seed):
    chance, found = random.Random(seed), 0
    for _ in range(60):
        graph = nx.MultiGraph()
        graph.add_nodes_from(range(6))
        for _ in range(10):
            metrics = {"delay": chance.choice([0, 1, 2, 9]), "bandwidth_mbps": chance.randint(1, 9)}
            graph.add_edge(*chance.sample(range(6), 2), **metrics)
        network = Network.from_networkx(graph)
        avoid = [chance.choice(network.links).key]
        usable = nx.MultiDiGraph(graph)
        narrow = [link.key for link in network.links if link.metrics["bandwidth_mbps"] < 2]
        usable.remove_edges_from(avoid + narrow)
        weights = [
            sum(usable.edges[key]["delay"] for key in one + other)
            for one, other in combinations(nx.all_simple_edge_paths(usable, 0, 5), 2)
            if set(cables(one)).isdisjoint(cables(other))
        ]
        pair = disjoint_pair(network, 0, 5, "delay", 2, avoid)
        assert (pair is None) == (not weights)
        if pair:
            found += 1
            one, other = ([link.key for link in path] for path in pair)
            delays = [sum(link.metrics["delay"] for link in path) for path in pair]
            assert all(path in nx.all_simple_edge_paths(usable, 0, 5) for path in (one, other))
            assert set(cables(one)).isdisjoint(cables(other))
            assert (sum(delays), delays) == (min(weights), sorted(delays))
    assert found > 10
