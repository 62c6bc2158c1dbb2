"""Files from other tools and from spreadsheets are read rightly, or the doubt is told."""

import math

import networkx as nx
import numpy as np
import pytest

from qos_app.errors import InputError
from qos_app.formats import read_topology


def links(topology, *fields):
    return [(link.src, link.dst, *(getattr(link, f) for f in fields)) for link in topology.links]


def warning_with(topology, words):
    (warning,) = [warning for warning in topology.warnings if words in warning]
    return warning


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";"])
def test_what_write_edgelist_writes(read, delimiter):
    graph = nx.Graph()
    graph.add_edge("west", "hub", bw=15, delay=np.float64(3), colour="a, b")
    graph.add_edge("hub", "port", bw=25, delay=7, jitter=math.nan)
    topology = read("n.txt", "\n".join(nx.generate_edgelist(graph, delimiter)))
    assert links(topology, "capacity_mbps", "delay_ms") == [
        ("west", "hub", 15, 3),
        ("hub", "port", 25, 7),
    ]


def test_an_edge_list_of_a_grid_has_the_grids_nodes(read):
    topology = read("n.edgelist", "\n".join(nx.generate_edgelist(nx.grid_2d_graph(2, 2))))
    assert {node.name for node in topology.nodes} == {"0,0", "0,1", "1,0", "1,1"}
    assert len(topology.links) == 4


def test_a_bare_loss_of_1_is_refused_with_both_spellings(read):
    text = "src,dst,bw,delay,loss\ns1,s2,10,2ms,0\ns2,s3,10,2ms,%s\n"
    with pytest.raises(InputError, match=r"n\.csv:3: loss: 1 needs .* 1% or 0\.01, .* 100%"):
        read("n.csv", text % "1")
    assert [read("n.csv", text % loss).links[1].loss for loss in ("1%", "0.01")] == [0.01] * 2


def test_pairs_listed_both_ways_are_named(read):
    rows = ["west,hub", "hub,west", "hub,port", "port,hub", "port,west"]
    topology = read("n.csv", "\n".join(["src,dst", *rows]))
    warning = warning_with(topology, "both ways")
    assert "('hub' and 'west'; 'hub' and 'port')" in warning
    assert "a column 'one_way'" in warning
    assert len(topology.links) == 5

    marked = read(
        "n.csv", "\n".join(["src,dst,one_way", *(f"{row},yes" for row in rows[:4]), rows[4]])
    )
    assert links(marked, "one_way") == [
        ("west", "hub", False),
        ("hub", "port", False),
        ("port", "west", False),
    ]
    assert not any("both ways" in warning for warning in marked.warnings)


def test_names_that_differ_in_case_are_both_named(read):
    topology = read("n.csv", "src,dst\nWest,Hub\nhub,Port\n")
    assert "'Hub' and 'hub'" in warning_with(topology, "letter case")


@pytest.mark.parametrize(
    "text",
    [
        "7 8 1.5\n8 9 25\n9 7 35\n",
        "# from a script\n7\t8\t1.5\n8\t9\t25\n9\t7\t35\n",
        "My own small network\n\n7 8 1.5\n8 9 25\n9 7 35\n",
        "7;8;1,5\n8;9;25\n9;7;35\n",
    ],
)
def test_a_third_column_is_the_cost_unless_it_is_named(read, text):
    topology = read("n.txt", text)
    assert links(topology, "cost") == [("7", "8", 1.5), ("8", "9", 25), ("9", "7", 35)]
    assert "--values" in warning_with(topology, "read as the cost")

    named = read("n.txt", text, value_names="capacity_gbps")
    assert links(named, "capacity_mbps", "cost")[0] == ("7", "8", 1500, 1)
    assert not any("cost" in warning for warning in named.warnings)


@pytest.mark.parametrize("gap", ["", "NaN"])
def test_a_first_link_with_a_gap_is_no_title(read, gap):
    assert links(read("n.csv", f"x,y,{gap}\ny,z,2\nz,x,3\n"), "cost")[0] == ("x", "y", 1)


def test_more_columns_need_their_names(read):
    text = "a b 10 4\nb c 20 6\n"
    with pytest.raises(InputError, match="--values"):
        read("n.txt", text)
    topology = read("n.txt", text, value_names=["capacity_mbps", "delay_ms"])
    assert links(topology, "capacity_mbps", "delay_ms") == [("a", "b", 10, 4), ("b", "c", 20, 6)]


def test_ends_under_unknown_headings_are_the_first_two_columns(read):
    topology = read("n.csv", "Here,There,Delay (ms)\nx,y,4\ny,z,6\n")
    assert links(topology, "delay_ms") == [("x", "y", 4), ("y", "z", 6)]
    assert warning_with(topology, "'Here' and 'There'")


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,z\na,0,1.5,35\nb,1.5,0,25\nz,35,25,0\n",
        "Costs\n\nnode;a;b;z\na;;1,5;35\nb;1,5;;25\nz;35;25;\n",
        '"a" "b" "z"\n"a" 0 1.5 35\n"b" 1.5 0 25\n"z" 35 25 0\n',
        "a,b,z\n0,1.5,35\n1.5,0,25\n35,25,0\n",
        ",a,b,z,Total\nA,0,1.5,35,36.5\nB,1.5,0,25,26.5\nZ,35,25,0,60\nTotal,36.5,26.5,60,123\n",
        "\ta\tb\tz\na\t-\t1.5\t35\nb\t\t-\t25\nz\t\t\t-\n",
    ],
)
def test_an_adjacency_matrix(read, text):
    topology = read("n.txt", text)
    assert links(topology, "cost", "one_way") == [
        ("a", "b", 1.5, False),
        ("a", "z", 35, False),
        ("b", "z", 25, False),
    ]
    assert "--values" in warning_with(topology, "read as the cost")
    assert read("n.txt", text, value_names="delay_ms").links[0].delay_ms == 1.5


def test_a_matrix_keeps_its_gaps_and_its_directions(read):
    topology = read("n.csv", ",a,b,c,d\na,0,2,0,\nb,3,0,4,\nc,,0,0\nd\n")
    assert [node.name for node in topology.nodes] == list("abcd")
    ways = [(way.src, way.dst, way.cost) for link in topology.links for way in link.directions()]
    assert ways == [("a", "b", 2), ("b", "a", 3), ("b", "c", 4)]


def test_a_matrix_as_numpy_saves_it(read, tmp_path):
    np.savetxt(tmp_path / "saved", nx.to_numpy_array(nx.path_graph(3)))
    topology = read("n.txt", (tmp_path / "saved").read_text())
    assert links(topology, "one_way") == [("0", "1", False), ("1", "2", False)]
    assert not any("cost" in warning for warning in topology.warnings)


@pytest.mark.parametrize("total", ["Total;;4,5;10", ";SUM;4,5;", ";;4,5;10"])
@pytest.mark.parametrize("units", [";;Gbit/s;us", "-;-;[Gbps];(µs)"])
def test_a_row_of_units_and_a_total(read, units, total):
    topology = read("n.csv", f"from;to;speed;latency\n{units}\na;b;1;300\nb;c;3,5;700\n{total}\n")
    assert links(topology, "capacity_mbps", "delay_ms") == [
        ("a", "b", 1000, 0.3),
        ("b", "c", 3500, 0.7),
    ]
    assert topology.warnings == ("line 5 was taken for a total, and left out",)


def test_dot_chains_defaults_subgraphs_and_ports(read):
    topology = read(
        "n.gv",
        """strict graph {
          a -- b -- c [capacity="10Mbps"]
          subgraph fast { edge [capacity="1Gbps"]; c -- {d e} }
          "a":"swp1" -- e:swp2
          b -- a [capacity="20Mbps"]
          a [pos="3,4!"]
        }""",
        default_capacity_mbps=7,
    )
    assert links(topology, "capacity_mbps") == [
        *[("a", "b", 20), ("b", "c", 10)],
        *[("c", "d", 1000), ("c", "e", 1000), ("a", "e", 7)],
    ]
    assert topology.nodes[0].coordinates == (3, 4)
    directed = read("n.dot", "digraph { a -> b; b -> c [dir=both]; a -> c [dir=back] }")
    assert links(directed, "one_way") == [("a", "b", True), ("b", "c", False), ("c", "a", True)]


def test_brite(samples):
    topology = read_topology(samples / "three.brite", default_delay_ms=9)
    assert links(topology, "capacity_mbps", "delay_ms", "one_way") == [
        ("0", "1", 15.5, 1.5, False),
        ("1", "2", 25, 2.5, False),
        ("2", "0", 35, 9, True),
    ]
    assert (topology.nodes[1].coordinates, topology.geographic) == ((310, 420), False)


@pytest.mark.parametrize(
    ("name", "write"), [("n.gml", nx.generate_gml), ("n.graphml", nx.generate_graphml)]
)
def test_not_a_number_is_a_missing_value(read, name, write):
    graph = nx.Graph([("a", "b", {"delay_ms": 4.0}), ("b", "c", {"delay_ms": math.nan})])
    graph.nodes["a"].update(lon=math.nan, lat=3.0)
    text = "\n".join(write(graph))
    for spelling in (text, text.replace("NAN", "NaN").replace("nan", "NaN")):
        topology = read(name, spelling, default_delay_ms=9)
        assert links(topology, "delay_ms") == [("a", "b", 4), ("b", "c", 9)]
        assert topology.nodes[0].coordinates is None
