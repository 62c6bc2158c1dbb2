"""The networks and requests of the path benchmarks. All are seeded."""

import operator
import random
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import networkx as nx
import numpy as np
import topohub

from qos_app.routing import Network, find_path

Result = TypeVar("Result")
Request = tuple[int, int, float]  # source, destination, delay limit
Row = tuple[int, int, int, int]  # source, destination, cost, delay

KM_PER_MS = 200
SLACK = 1.15


def backbone(name: str) -> nx.DiGraph:
    """A topohub network with delay from distance, and cost and jitter from 1 to 99."""
    rng, graph = random.Random(name), nx.DiGraph()
    for edge in topohub.get(name)["edges"]:
        metrics = {"cost": rng.randint(1, 99), "jitter_ms": rng.randint(1, 99)}
        metrics["delay_ms"] = edge["dist"] / KM_PER_MS
        graph.add_edge(edge["source"], edge["target"], **metrics)
        graph.add_edge(edge["target"], edge["source"], **metrics)
    return nx.convert_node_labels_to_integers(graph)


def requests(graph: nx.DiGraph, count: int, seed: int) -> list[Request]:
    """No node is a source twice, or a destination. The seed changes only the sources."""
    destinations = random.Random(0).sample(list(graph), count)
    rng, sources = random.Random(seed), destinations
    while any(map(operator.eq, sources, destinations)):
        sources = rng.sample(list(graph), count)
    return [
        (*ends, SLACK * nx.shortest_path_length(graph, *ends, "delay_ms"))
        for ends in zip(sources, destinations, strict=True)
    ]


def _grid(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two ends of each link of a square grid, and the row or column that it lies in."""
    nodes = np.arange(side**2).reshape(side, side)
    ends = [np.stack((lines[:, :-1], lines[:, 1:]), axis=-1) for lines in (nodes, nodes.T)]
    return np.reshape(ends, (-1, 2)), np.tile(np.arange(side).repeat(side - 1), 2)


def _both_ways(ends: np.ndarray, cost: np.ndarray, delay: np.ndarray) -> list[Row]:
    table = np.vstack([np.column_stack((way, cost, delay)) for way in (ends, ends[:, ::-1])])
    return [tuple(row) for row in table[table[:, 0].argsort(kind="stable")].astype(int).tolist()]


def opposed_grid(side: int, seed: int) -> list[Row]:
    """Cost and delay add up to 101, give or take 20, so very many paths are Pareto-optimal."""
    rng, (ends, _) = np.random.default_rng(seed), _grid(side)
    cost = rng.integers(1, 101, len(ends))
    return _both_ways(ends, cost, np.maximum(1, 101 - cost + rng.integers(-20, 21, len(ends))))


def road_grid(side: int, seed: int) -> list[Row]:
    """Cost is distance. Each 10th line is a main road, each 50th a motorway. Lanes have gaps."""
    rng, (ends, line) = np.random.default_rng(seed), _grid(side)
    places = 1500 * (np.argwhere(np.ones((side, side))) + rng.uniform(-0.4, 0.4, (side**2, 2)))
    length = np.linalg.norm(places[ends[:, 0]] - places[ends[:, 1]], axis=1)
    cost = np.ceil(length * rng.uniform(1, 1.15, len(ends)))
    lanes = rng.choice((0.4, 0.6), len(ends), p=(2 / 3, 1 / 3))
    speed = np.select((line % 50 == 0, line % 10 == 0), (1.0, 0.7), lanes)
    built = (line % 10 == 0) | (rng.random(len(ends)) < 0.68)
    return _both_ways(ends[built], cost[built], np.ceil(cost / speed)[built])


def spread_requests(network: Network, count: int, seed: int) -> list[Request]:
    """Limits lie 20, 50 and 80% of the way from the least delay to that of the cheapest path."""
    rng = random.Random(seed)
    made: list[Request] = []
    while len(made) < count:
        source, destination = rng.sample(network.nodes, 2)
        quickest = find_path(network, source, destination, minimize="delay_ms")
        if quickest.status == "found":
            least = quickest.totals["delay_ms"]
            most = find_path(network, source, destination, minimize="cost").totals["delay_ms"]
            share = (0.2, 0.5, 0.8)[len(made) % 3]
            made.append((source, destination, int(least + share * (most - least))))
    return made


def or_library(path: Path) -> tuple[nx.DiGraph, dict[str, float]]:
    """Read a file of Beasley and Christofides. The path is from the first node to the last."""
    numbers = map(int, path.read_text().split())
    node_count, link_count, resource_count = next(numbers), next(numbers), next(numbers)

    def resources() -> dict[str, float]:
        return {f"r{index}": float(next(numbers)) for index in range(resource_count)}

    lower, limits = resources(), resources()
    at_nodes = [resources() for _ in range(node_count)]
    if any(value for row in (lower, *at_nodes) for value in row.values()):
        raise ValueError(f"{path}: lower limits and resources at nodes are not supported")
    graph = nx.DiGraph()
    graph.add_nodes_from(range(1, node_count + 1))
    for _ in range(link_count):
        graph.add_edge(next(numbers), next(numbers), cost=next(numbers), **resources())
    return graph, limits


def timed(
    function: Callable[..., Result], *arguments: object, **keywords: object
) -> tuple[float, Result]:
    """Return the CPU seconds of one call, and its result."""
    start = time.thread_time()
    result = function(*arguments, **keywords)
    return time.thread_time() - start, result
