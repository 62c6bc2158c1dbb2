"""Two link-disjoint paths of least total delay, as a minimum-cost flow of two units."""

from collections.abc import Iterable

import networkx as nx

from qos_app.control.network.topology import Link, LinkKey, Path


def disjoint_pair(links: Iterable[Link], src: int, dst: int) -> tuple[Path, Path] | None:
    """The quicker path first. They share no cable, in either direction."""
    graph = nx.MultiDiGraph()
    graph.add_node(src, demand=-2)
    graph.add_node(dst, demand=2)
    # Whole, positive weights: the solver needs the first, and the second keeps out cycles,
    # among them one cable used both ways.
    weights = {link.key: 1 + round(link.delay_ms * 1000) for link in links}
    for key, weight in weights.items():
        graph.add_edge(key.src.dpid, key.dst.dpid, key, weight=weight, capacity=1)
    try:
        _, flow = nx.network_simplex(graph)
    except nx.NetworkXUnfeasible:
        return None
    leaving: dict[int, list[LinkKey]] = {
        dpid: [key for parallel in neighbours.values() for key, units in parallel.items() if units]
        for dpid, neighbours in flow.items()
    }

    def follow() -> Path:
        path = [leaving[src].pop()]
        while path[-1].dst.dpid != dst:
            path.append(leaving[path[-1].dst.dpid].pop())
        return tuple(path)

    first, second = sorted(
        [follow(), follow()], key=lambda path: sum(map(weights.__getitem__, path))
    )
    return first, second
