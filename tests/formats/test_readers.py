"""Each format gives the values that its file states."""

import json
import math

import networkx as nx
import pytest

from qos_app.errors import InputError
from qos_app.formats import TopologyWarning, load_topology, read_topology
from qos_app.formats.line_speeds import speed_in_label

RING = [
    ("Zürich", "São Paulo", 2500, 48.25, 3),
    ("São Paulo", "Oslo", 155, 53, 1200),
    ("Oslo", "Zürich", 10_000, 7.5, 1),
]
RING_FILES = [
    f"ring.{end}"
    for end in ("yaml", "json", "node-link.json", "csv", "gml", "graphml", "dot", "edgelist")
]
OTHER_FILES = [
    "coast.sndlib.txt",
    "coast.sndlib.xml",
    "line.graph",
    "latencies.intra",
    "matrix.csv",
    "three.brite",
    "lab.mn",
]
ONE_DEGREE_MS = 6371 * math.pi / 180 * 0.005
SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1": lambda text: text.encode("latin-1"),
    "mixed encodings": lambda text: text.encode().replace("ü".encode(), b"\xfc", 1),
    "decomposed accents": lambda text: text.replace("ü", "u\u0308", 1),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
}


def rows(links):
    return [(link.src, link.dst, link.capacity_mbps, link.delay_ms, link.cost) for link in links]


@pytest.mark.parametrize("name", RING_FILES)
def test_one_network_in_every_format(samples, name):
    topology = read_topology(samples / name)
    assert rows(topology.links) == RING
    assert topology.warnings == ()
    assert not any(link.one_way or link.metrics for link in topology.links)


@pytest.mark.parametrize("name", [*RING_FILES, *OTHER_FILES])
def test_neither_the_editor_nor_the_file_name_matters(samples, read, name):
    text, expected = (samples / name).read_text("utf-8"), read_topology(samples / name).links
    for way, save in SAVED_AS.items():
        assert read(name, save(text)).links == expected, way
    assert read("download", text).links == expected


@pytest.mark.parametrize(
    "text",
    [
        "From;To;Capacity (Mbit/s);Delay [ms];Cost\n{};{};2.500;48,25;3\n{};{};155;53;1.200\n",
        'Links from A to B\n\nSOURCE,TARGET,BW_MBPS,DELAY_MS,COST\n{},{},"2,500",48.25,3\n'
        ",,,,\n{} , {} ,155,53,1200,\n",
        "sep=\t\n#src\tdst\tbandwidth\tlatency\tweight\n"
        "{}\t{}\t2.5G\t48,25 ms\t3\n{}\t{}\t155 Mbit/s\t53ms\t1 200\n",
        'u v capacityGbps delay_us cost\n{} "{}" 2.5 48250 3\n"{}"  {} 0.155 53000 1200\n',
    ],
)
def test_edge_lists_as_people_save_them(read, text):
    topology = read("links.csv", text.format("Zürich", "São Paulo", "São Paulo", "Oslo"))
    assert rows(topology.links) == RING[:2]
    assert topology.warnings == ()


def test_bare_numbers_are_assumed_aloud_unless_the_unit_is_set(read):
    text = "src,dst,bw,delay,w2\na,b,10,5,0.5\nb,c,20,6,2\n"
    assumed = read("n.csv", text)
    assert rows(assumed.links)[0] == ("a", "b", 10, 5, 1)
    assert assumed.links[0].metrics == {"w2": 0.5}
    assert assumed.warnings == (
        "'bw' has no unit; assumed Mbps (set it with --capacity-unit)",
        "'delay' has no unit; assumed ms (set it with --delay-unit)",
    )
    told = read("n.csv", text, capacity_unit="Gbps", delay_unit="us")
    assert (rows(told.links)[0], told.warnings) == (("a", "b", 10_000, 0.005, 1), ())


def test_missing_values_take_the_median_or_the_users_default(read):
    text = "src,dst,capacity\na,b,1M\nb,c,2M\nc,d,9M\nd,a,\n"
    assumed = read("n.csv", text)
    assert rows(assumed.links)[3] == ("d", "a", 2, 1, 1)
    assert "1 of 4 links; assumed 2Mbps" in assumed.warnings[0]
    told = read("n.csv", text, default_capacity_mbps=7, default_delay_ms=0)
    assert [row[2:4] for row in rows(told.links)] == [(1, 0), (2, 0), (9, 0), (7, 0)]
    assert told.warnings == ()


def test_rows_are_directions_only_if_all_are_mirrored(read):
    mirrored = "a,b\nb,a\nb,c\nc,b\n"
    assert len(read("n.csv", mirrored).links) == 2
    assert len(read("n.csv", mirrored + "c,d\n").links) == 5
    marked = read("n.csv", "src,dst,one way\na,b,yes\nb,c,\n")
    assert [link.one_way for link in marked.links] == [True, False]


def test_our_own_format_in_full(read):
    topology = read(
        "n.yaml",
        """
        defaults: {capacity: 10Mbps, hosts: 0}
        nodes:
          - {name: no, latitude: 0, longitude: 0, hosts: 2}
          - {name: 010, latitude: 0, longitude: 1}
        links:
          - {src: no, dst: 010, one_way: true, delay: 2ms, jitter: 1ms, loss: 1%, metrics: {w: 4}}
          - {src: no, dst: 010, reverse: {capacity: 1Mbps}}
        demands: [{src: 010, dst: no, bandwidth: 500kbps}]
        """,
    )
    assert [(node.name, node.hosts) for node in topology.nodes] == [("no", 2), ("010", 0)]
    one_way, uneven = topology.links
    assert one_way.directions() == (one_way,)
    assert (one_way.jitter_ms, one_way.loss, one_way.metrics) == (1, 0.01, {"w": 4})
    delay = pytest.approx(ONE_DEGREE_MS, rel=1e-5)
    assert rows(uneven.directions()) == [("no", "010", 10, delay, 1), ("010", "no", 1, delay, 1)]
    assert topology.demands == {("010", "no"): 0.5}
    assert len(topology.to_network().links) == 3


def test_the_quirks_of_the_topology_zoo(read):
    topology = read(
        "zoo.gml",
        """graph [
          node [ id 0 label "Gary" Longitude 0 Latitude 0 ]
          node [ id 1 label "Gary" Longitude 0 Latitude 2 ]
          node [ id 2 label "None" hyperedge 1 ]
          node [ id 3 label "NA" ]
          edge [ source 0 target 1 id "e1" LinkSpeed "2.5" LinkSpeedUnits "G" ]
          edge [ source 0 target 1 key 1 LinkLabel "OC-3" ]
          edge [ source 1 target 1 ]
          edge [ source 1 target 2 LinkLabel "Dark fibre" ]
        ]""",
    )
    assert [node.name for node in topology.nodes] == ["Gary#0", "Gary#1", "2", "NA"]
    assert [link.capacity_mbps for link in topology.links] == [2500, 155.52, 155.52]
    assert topology.links[0].delay_ms == pytest.approx(2 * ONE_DEGREE_MS, rel=1e-5)
    causes = ["share a name", "to itself", "no capacity", "no delay", "in 2 parts"]
    assert all(cause in text for cause, text in zip(causes, topology.warnings, strict=True))
    assert topology.find_node("1").name == "Gary#1"
    with pytest.raises(InputError, match="did you mean 'Gary#0' or 'Gary#1'"):
        topology.find_node("Gary")


@pytest.mark.parametrize(
    ("label", "mbps"),
    [
        *[("OC-192c", 9953.28), ("STM-4", 622.08), ("2x10GE", 20_000), ("DS-3", 44.736)],
        *[("34-155 Mbps", 34), ("2,5 Gbit/s", 2500), ("GigE", 1000), ("2 MPLS paths", None)],
    ],
)
def test_speeds_in_labels(label, mbps):
    assert speed_in_label(label) == mbps


def test_sndlib(samples, read):
    text = (samples / "coast.sndlib.txt").read_text("utf-8")
    topology = read("n.txt", text)
    assert rows(topology.links) == [
        ("Tromsø", "Middle", 10_000, pytest.approx(ONE_DEGREE_MS, rel=1e-5), 2),
        ("Middle", "North", 2500, pytest.approx(2 * ONE_DEGREE_MS, rel=1e-5), 5),
    ]
    assert topology.demands == {("Tromsø", "North"): 750, ("North", "Middle"): 1000}
    assert read("n.txt", text, default_capacity_mbps=5).links[1].capacity_mbps == 5
    for drawn in (text.replace(".50 )", ".00 )"), text.replace("63.50", "463.50")):
        assert [link.delay_ms for link in read("n.txt", drawn).links] == [1, 1]


def test_sndlibs_xml_says_the_same_as_its_native_format(samples, read):
    text = (samples / "coast.sndlib.xml").read_text("utf-8")
    assert read("n.xml", text) == read("n.txt", (samples / "coast.sndlib.txt").read_bytes())
    assert not read("n.xml", text.replace("geographical", "pixel")).geographic


def test_repetita_joins_directions_and_keeps_their_differences(samples):
    even, uneven = read_topology(samples / "line.graph").links
    assert (rows([even]), even.reverse) == ([("0_Malmö", "1_Lund", 1000, 1.5, 10)], None)
    assert rows(uneven.directions()) == [
        ("1_Lund", "2_Ystad", 2.5, 0.25, 5),
        ("2_Ystad", "1_Lund", 2.5, 0.25, 7),
    ]


def test_rocketfuel(samples, read):
    text = (samples / "latencies.intra").read_text("utf-8")
    links = read("latencies.intra", text).links
    assert [(link.delay_ms, link.one_way) for link in links] == [(1.5, False), (4, True)]
    assert [link.cost for link in read("weights.intra", text).links] == [1.5, 4]
    routers = "1 @Lund,+SE + bb (1) &1 -> <2> {-9} =a.example r0\n2 @? (1) -> <1> =b r0\n-9 =c r1"
    assert [(link.src, link.dst) for link in read("1.cch", routers).links] == [("1", "2")]


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_what_networkx_writes_is_read_back(read, kind):
    graph = kind()
    for delay, (src, dst) in enumerate(["ab", "ba", "ab", "bé", "éa"]):
        graph.add_edge(src, dst, delay_ms=delay / 3)
    expected = sorted(graph.to_directed().edges(data="delay_ms"))
    files = {
        "n.gml": "\n".join(nx.generate_gml(graph)),
        "n.graphml": "\n".join(nx.generate_graphml(graph)),
        "n.json": json.dumps(nx.node_link_data(graph, edges="links")),
    }
    for name, text in files.items():
        links = read(name, text).to_network().links
        assert sorted((way.src, way.dst, way.metrics["delay_ms"]) for way in links) == expected


def test_load_topology_warns_once(samples):
    with pytest.warns(TopologyWarning, match="assumed 100Mbps") as caught:
        network = load_topology(samples / "latencies.intra")
    assert (len(caught), len(network.nodes), len(network.links)) == (1, 3, 3)
