"""Boost, WC-A* and cspy. Each builds its graph first, so that only its search is timed."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import networkx as nx
import numpy as np
from cspy import BiDirectional
from workloads import Row

LeastCost = Callable[[int, int, float], float]  # of source, destination and delay limit


@cache
def _library(name: str) -> ctypes.CDLL:
    source = Path(__file__).with_name(f"{name}.cpp")
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, f"{name}.so")
        flags = ["-std=c++17", "-O3", "-march=native", "-DNDEBUG", "-shared", "-fPIC"]
        subprocess.run(["g++", *flags, source, "-o", built], check=True)
        library = ctypes.CDLL(str(built))
    library.new_graph.restype = ctypes.c_void_p
    library.least_cost.restype = ctypes.c_double
    library.least_cost.argtypes = ctypes.c_void_p, ctypes.c_int, ctypes.c_int, ctypes.c_double
    return library


def _search(name: str, rows: Sequence[Row], weight_type: type) -> LeastCost:
    library = _library(name)
    types = np.intc, np.intc, weight_type, weight_type
    columns = list(map(np.array, zip(*rows, strict=True), types))
    nodes = 1 + int(max(columns[0].max(), columns[1].max()))
    handle = library.new_graph(nodes, len(rows), *(column.ctypes for column in columns))
    return lambda *request: library.least_cost(handle, *request)


def boost(graph: nx.DiGraph) -> LeastCost:
    rows = [(src, dst, data["cost"], data["delay_ms"]) for src, dst, data in graph.edges.data()]
    return _search("boost_peer", rows, np.float64)


def wc_astar(rows: Sequence[Row]) -> LeastCost:
    return _search("wca_peer", rows, np.intc)


def cspy(
    graph: nx.DiGraph, source: int, destination: int, limits: dict[str, float], direction: str
) -> Callable[[], float]:
    """Return a search that can run once, and gives the least cost."""
    names = {source: "Source", destination: "Sink"}
    # cspy wants two resources or more; the spare one counts hops.
    spare = len(limits) == 1
    converted = nx.DiGraph(n_res=len(limits) + spare)
    for src, dst, data in graph.edges.data():
        if dst != source and src != destination:
            uses = np.array([data[metric] for metric in limits] + [1.0] * spare)
            ends = names.get(src, src), names.get(dst, dst)
            converted.add_edge(*ends, weight=data["cost"], res_cost=uses)
    highest = [*limits.values()] + [float(len(graph))] * spare
    solver = BiDirectional(converted, highest, [0.0] * len(highest), direction=direction)

    def search() -> float:
        solver.run()
        return solver.total_cost

    return search
