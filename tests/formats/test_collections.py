"""The bundled networks, TopoHub's, and published files where they are at hand."""

from pathlib import Path

import networkx as nx
import pytest
import topohub

from qos_app.formats import bundled_topologies, read_topology

PUBLISHED = Path(__file__).parents[3] / "shared" / "data"


def as_graph(name):
    graph = nx.Graph()
    for link in read_topology(name).links:
        graph.add_edge(link.src, link.dst, delay=link.delay_ms)
    return graph


def test_bundled_networks_leave_nothing_to_assume():
    assert {"abilene", "diamond", "fat-tree", "sprint"} <= set(bundled_topologies())
    for name in bundled_topologies():
        topology = read_topology(name)
        assert (topology.name, topology.warnings) == (name, ())
        assert all(10 <= link.capacity_mbps <= 100 for link in topology.links)


@pytest.mark.parametrize(
    ("name", "src", "dst", "fastest", "by_fewest_hops"),
    [("diamond", "s1", "s4", 6, 30), ("sprint", "Boulder", "New York", 14.2, 28.1)],
)
def test_the_fewest_hops_are_not_the_fastest(name, src, dst, fastest, by_fewest_hops):
    graph = as_graph(name)
    assert round(nx.shortest_path_length(graph, src, dst, "delay"), 1) == fastest
    delays = [nx.path_weight(graph, p, "delay") for p in nx.all_shortest_paths(graph, src, dst)]
    assert round(min(delays), 1) == by_fewest_hops


def test_the_fat_tree_has_four_ports_a_switch_and_four_ways_between_pods():
    graph, nodes = as_graph("fat-tree"), read_topology("fat-tree").nodes
    assert [graph.degree[node.name] + node.hosts for node in nodes] == [4] * 20
    assert all(node.name.startswith("edge") for node in nodes if node.hosts)
    assert len(list(nx.all_shortest_paths(graph, "edge1", "edge8"))) == 4


@pytest.mark.parametrize(
    ("source", "key"),
    [
        ("abilene", "topozoo/Abilene"),
        ("sprint", "topozoo/Sprint"),
        ("topohub:sndlib/germany50", "sndlib/germany50"),
        ("topohub:gabriel/25/0", "gabriel/25/0"),
        ("topohub:backbone/africa", "backbone/africa"),
    ],
)
def test_delays_agree_with_the_lengths_in_topohub(source, key):
    expected = [edge["dist"] * 0.005 for edge in topohub.get(key)["edges"]]
    delays = [link.delay_ms for link in read_topology(source).links]
    assert delays == pytest.approx(expected, abs=0.02)


def test_topohub_demands_are_kept_and_lengths_of_drawings_are_not():
    assert read_topology("topohub:sndlib/polska").demands["Gdansk", "Bydgoszcz"] == 195
    assert {link.delay_ms for link in read_topology("topohub:sndlib/france").links} == {1}


@pytest.mark.skipif(not PUBLISHED.is_dir(), reason="the published files are not in the project")
@pytest.mark.parametrize(
    ("name", "nodes", "links"),
    [
        ("topology-zoo/Abilene.gml", 11, 14),
        ("topology-zoo/Cogentco.gml", 197, 245),
        ("topology-zoo/Cogentco.graphml", 197, 245),
        ("topology-zoo/Geant2012.graphml", 40, 61),
        ("topology-zoo/Kdl.graphml", 754, 899),
        ("sndlib/germany50.txt", 50, 88),
        ("sndlib/abilene.xml", 12, 15),
        ("sndlib/polska.txt", 12, 18),
        ("rocketfuel/1221-latencies.intra", 108, 153),
        ("repetita/Abilene.graph", 11, 14),
    ],
)
def test_published_files(name, nodes, links):
    topology = read_topology(PUBLISHED / name)
    assert (len({node.name for node in topology.nodes}), len(topology.links)) == (nodes, links)
