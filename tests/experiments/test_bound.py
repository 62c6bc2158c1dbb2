"""The linear programmes, against maximum flows and against a programme with every path."""

import random
from itertools import pairwise, permutations

import highspy
import networkx as nx
import pytest

from qos_app.experiments.bound import greatest_multiple, most_carried
from qos_app.routing import Network


def random_graph(seed):
    rng, graph = random.Random(seed), nx.connected_watts_strogatz_graph(6, 4, 0.5, seed=seed)
    graph = nx.DiGraph(graph)
    for _, _, link in graph.edges(data=True):
        link.update(bandwidth_mbps=rng.choice([1, 40, 10_000]), delay_ms=rng.randint(1, 9))
    return rng, graph


def over_every_path(graph, matrix, limits, in_proportion):
    highs = highspy.Highs()
    highs.silent()
    multiple, total = highs.addVariable(), 0
    loads = {edge: [] for edge in graph.edges}
    for pair, mbps in matrix.items():
        parts = [highs.addVariable(ub=0)]
        for path in nx.all_simple_paths(graph, *pair):
            if nx.path_weight(graph, path, "delay_ms") <= limits.get(pair, float("inf")):
                parts.append(highs.addVariable())
                for edge in pairwise(path):
                    loads[edge].append(parts[-1])
        highs.addConstr(sum(parts) == mbps * multiple if in_proportion else sum(parts) <= mbps)
        total += sum(parts)
    for edge, parts in loads.items():
        if parts:
            highs.addConstr(sum(parts) <= graph.edges[edge]["bandwidth_mbps"])
    highs.maximize(multiple if in_proportion else total)
    return highs.getObjectiveValue()


@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_is_that_over_every_path(seed):
    rng, graph = random_graph(seed)
    network = Network.from_networkx(graph)
    matrix = {pair: rng.uniform(0.1, 90) for pair in rng.sample([*permutations(graph, 2)], 8)}
    limits = {pair: rng.randint(2, 14) for pair in matrix}
    expected = over_every_path(graph, matrix, {}, in_proportion=True)
    assert greatest_multiple(network, matrix) == pytest.approx(expected, rel=1e-5)
    for each in ({}, limits):
        expected = over_every_path(graph, matrix, each, in_proportion=False)
        assert most_carried(network, matrix, each) == pytest.approx(expected, rel=1e-5)

    flow = nx.maximum_flow_value(graph, 0, 3, capacity="bandwidth_mbps")
    assert greatest_multiple(network, {(0, 3): 2.0}) == pytest.approx(flow / 2)


def test_traffic_with_no_path_in_time_counts_for_nothing():
    network = Network.from_networkx(random_graph(0)[1])
    assert most_carried(network, {(0, 3): 1.0}, {(0, 3): 0.5}) == 0
