"""Bad files get an InputError that names the place and the cause."""

import contextlib
import gzip
import random
import re

import pytest

from qos_app.errors import InputError
from qos_app.formats import draft, read_topology

LINK = "links:\n- {src: a, dst: b, %s}"
ENTITIES = '<!DOCTYPE graphml [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><graphml>&b;</graphml>'
EDGES = "NODES 1\nlabel x y\na 0 0\nEDGES 2\nlabel src dest weight bw delay\ne 0 0 1 1 1\n"

BAD_FILES = [
    ("n.yaml", LINK % "delay: 5", ":2: links.0.delay: '5' needs a unit"),
    ("n.yaml", LINK % "capacity: 0", ":2: links.0.capacity: must be more than 0"),
    ("n.yaml", LINK % "dealy: 5ms", ":2: links.0.dealy: unknown key; did you mean 'delay'?"),
    ("n.yaml", LINK % "metrics: {loss: 1}", ":2: links.0.metrics: 'loss' is built in"),
    ("n.yaml", "nodes: [a]\n" + LINK % "cost: 1", ":3: links.0: 'b' is not among the nodes"),
    ("n.yaml", "nodes:\n- a\n- a", ":3: nodes.1: node 'a' is declared twice"),
    ("n.yaml", "name: x", ": the file has no nodes or links"),
    ("n.json", '{\n"nodes": [}', ":2: not valid JSON"),
    ("n.json", '{"name": "a", "name": "b"}', ": the key 'name' is given twice"),
    ("n.json", '{"nodes": [], "edges": [{}]}', ": edges.0: a link needs a source"),
    ("n.json", "[" * 100_000, ":1: nested deeper than the limit of 64"),
    ("n.json", "[" + "0," * 1_000_001, ": more than the limit of 1,000,000 values"),
    ("n.graphml", "<a/>" * 1_000_001, ": more than the limit of 1,000,000 elements"),
    ("n.gml", "graph [ " * 100_000, ":1: nested deeper than the limit of 64"),
    ("n.gml", "graph [\nnode [ id 0", ":2: this '[' is never closed"),
    ("n.graphml", "<graphml>" * 100_000, ":1: nested deeper than the limit of 64"),
    ("n.graphml", ENTITIES, ":1: XML entities are not allowed"),
    ("n.graphml", "<graphml>\n<graph>\n</graphml>", ":3: not valid XML: mismatched tag"),
    ("n.xml", "<svg/>", ":1: this XML is <svg>, not <graphml>"),
    ("n.xml", "<graphml><graph/>\n<graph/></graphml>", ":2: a second graph starts here"),
    ("n.xml", "<network><links>\n<link/></links></network>", ":2: this <link> has no <source>"),
    ("n.csv", "src,dst,delay_ms\na,b,-1", ":2: delay_ms: -1 is negative"),
    ("n.csv", "src,dst,delay_ms\na,b,soon", ":2: delay_ms: 'soon' is not a duration"),
    ("n.csv", "src,dst,delay_ms\na,b,1,5", ":2: the row has 4 values and the header 3"),
    ("n.csv", "src;dst;cost\na;b;1,500", ":2: the comma in '1,500' is unclear"),
    ("n.csv", "src,dst,loss\na,b,2", ":2: loss: 2 needs a unit; for 2 in 100 write 2% or 0.02"),
    ("n.csv", "src,dst,cost\na,,1\nb,c,2", ":2: a link needs both 'src' and 'dst'"),
    ("n.csv", "src,dst,delay\n,,furlongs\nb,c,2", ":2: 'furlongs' is not a unit of 'delay'"),
    ("n.csv", "x,y,about 5\ny,z,2\nz,x,3", ":1: no header names"),
    ("n.csv", "src,capacity,delay\na,10,2\nb,20,3", ":1: no header names"),
    ("n.csv", ",north,east\nnroth,0,1\neast,1,0", ":2: 'nroth' is not among the nodes; did you"),
    ("n.csv", ",north,east\nnorth,0,1\neats,1,0", ":3: 'eats' is not among the nodes; did you"),
    ("n.csv", ",a,b,c\na,0,1,1\nb,1,0,1", ": the matrix has no row for its column 'c'"),
    ("n.csv", ",a,b\na,0,1,1\nb,1,0", ":2: the row has 3 values for 2 nodes"),
    ("n.txt", "3 2\n1 2 10\n2 3 20", ":1: no header names"),
    ("n.edgelist", "a b {}\nb c {'bw': open('x')}", ":2: expected attributes such as"),
    ("n.edgelist", "New York b {}", ":1: expected two nodes; if their names have spaces"),
    ("n.dot", "graph {\na -- b\nb -- [x\n}", ":3: not valid DOT at"),
    ("n.dot", "graph { a -- b [delay=soon] }", ": the edge from 'a' to 'b': delay: 'soon' is not"),
    ("n.dot", "graph " + "{" * 99, ": nested deeper than the limit of 6"),
    ("n.brite", "Nodes: (2)\n0 1 1\nEdges: (0)", ":1: Nodes counts 2, but 1 follow"),
    ("n.csv", 'src,dst\na,"b\nb,c\nc,d\n', ":2: a quotation mark is not closed"),
    ("n.csv", "src,dst,cost,cost\n", ":1: the column 'cost' appears twice"),
    ("n.csv", "a,b,10,5", ":1: no header names"),
    ("n.txt", "NODES (\na ( 1 2 )\n", ":1: the NODES section is never closed"),
    ("n.graph", EDGES, ":4: EDGES counts 2, but 1 follow"),
    ("n.intra", "a b fast", ":1: the latency 'fast' is not a number"),
    ("n.txt", "100 955 1\n0\n73\n", ": cannot tell the format; name it with --format"),
    ("n.gml", gzip.compress(b"graph []"), ": the file is compressed"),
    ("n.gml", b"\x89PNG\0\0\0\r", ":1: there is a NUL byte"),
    ("n.csv", " \n", ": the file is empty"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD_FILES, ids=range(len(BAD_FILES)))
def test_bad_files(read, name, content, message):
    with pytest.raises(InputError, match=f"^{re.escape(name + message)}"):
        read(name, content)


def test_size_limits(read, monkeypatch):
    with pytest.raises(InputError, match="limit of 32 MiB"):
        read("n.csv", b" " * (33 << 20))
    monkeypatch.setattr(draft, "MAX_LINKS", 2)
    with pytest.raises(InputError, match=":3: more than the limit of 2 links"):
        read("n.csv", "x,y\n" * 3)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("fattree", {}, "did you mean 'fat-tree'"),
        ("topohub:sndlib/germany5", {}, "did you mean 'sndlib/germany50'"),
        ("topohub:sndlib/../sndlib/polska", {}, "no such network"),
        ("diamond", {"default_capacity_mbps": 0}, "must be above 0"),
        ("diamond", {"default_delay_ms": float("nan")}, "must be 0 or more"),
        ("diamond", {"delay_unit": "Mbps"}, "not a unit of delay"),
        ("diamond", {"file_format": "xls"}, "unknown format"),
    ],
)
def test_bad_sources_and_options(source, options, message):
    with pytest.raises(InputError, match=message):
        read_topology(source, **options)


def test_a_damaged_file_is_read_soundly_or_refused(samples, read):
    chance = random.Random(1)
    scraps = ["", "-1", "1e999", "[]", "{}", "null", '"', "\n", "(", "]", ",", "a", "true", "*a"]
    for sample in sorted(samples.iterdir()):
        pieces = re.findall(r'"[^"\n]*"|[\w.]+|\s+|.', sample.read_text("utf-8"))
        for _ in range(150):
            damaged, start = list(pieces), chance.randrange(len(pieces))
            damaged[start : start + chance.choice([1, 1, 5, 999])] = [chance.choice(scraps)]
            with contextlib.suppress(InputError):
                topology = read(sample.name, "".join(damaged))
                names = {node.name for node in topology.nodes}
                assert len(names) == len(topology.nodes)
                for link in topology.links:
                    assert {link.src, link.dst} <= names
                    assert all(0 <= x < float("inf") for x in link.routing_metrics().values())
