"""A user's file, and a network to try it on."""

import shlex

from click.testing import CliRunner

from qos_app.cli.main import main
from qos_app.routing import Link, Network, find_path

MINE = """
import os, time, networkx as nx

def quickest(graph, src, dst, request, via=None):
    print("thinking")
    return [src, via, dst] if via else nx.shortest_path(graph, src, dst, weight="delay_ms")

def direct(graph, src, dst, request):
    return nx.shortest_path(graph, src, dst)

def moody(graph, src, dst, request):
    open("calls", "a").write(f"{os.getpid()}\\n")
    if request.bandwidth_mbps == 1:
        10**10**10  # no signal handler or trace function gets a turn in this
    if request.bandwidth_mbps == 2:
        os._exit(1)
    time.sleep(request.limits.get("delay_ms", 0) / 1000)
    return [src, dst]
"""


def link(src, dst, delay_ms):
    return Link(src, dst, {"delay_ms": delay_ms, "bandwidth_mbps": 10}, src + dst)


NETWORK = Network([link("a", "z", 30), link("a", "b", 5), link("b", "z", 6)])


def run(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def search(name, **request):
    return find_path(NETWORK, "a", "z", algorithm=name, **request)
