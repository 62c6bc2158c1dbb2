"""What networks do without QoS routing, for others to be compared with."""

import hashlib
import math

import numpy as np

from qos_app.routing.kernels.paths import masked
from qos_app.routing.link import BANDWIDTH, HOPS, Link
from qos_app.routing.problem import NO_LIMIT, Answer, Problem


def fewest_hops(problem: Problem, flow: str) -> Answer:
    """The fewest hops over the links that have the bandwidth."""
    return problem.shortest(HOPS, problem.limits[0] if problem.metrics else NO_LIMIT)


def widest_shortest(problem: Problem, flow: str) -> Answer:
    """Of the paths of fewest hops, the one whose narrowest link is widest (RFC 2676)."""
    best = fewest_hops(problem, flow)
    if best.path is None:
        return best
    widths, ones = problem.arrays.column(BANDWIDTH), problem.arrays.ones
    path, fewest = best.path, len(best.path)
    wider = np.unique(widths[problem.usable & (widths > widths[path].min())])
    while len(wider):
        middle = len(wider) // 2
        found = problem.lightest(masked(ones, problem.usable & (widths >= wider[middle])), ones)
        if found is not None and len(found) == fewest:
            path, wider = found, wider[wider > widths[found].min()]
        else:
            wider = wider[:middle]
    return Answer(path)


def ecmp(problem: Problem, flow: str) -> Answer:
    """Each node hashes the flow onto one of its next hops of least cost (RFC 2992).

    It does not look at bandwidth, so the engine refuses a path that lacks it.
    """
    tree = problem.variant(problem.allowed).tree(problem.objective or HOPS)
    if tree.distance[problem.source] == math.inf:
        return Answer(proved=True)
    graph, every, cost = problem.arrays.forward, problem.arrays.links, problem.cost
    node = problem.source
    path: list[int] = []
    while node != problem.destination:
        slots = slice(graph.first[node], graph.first[node + 1])
        links, here, there = graph.link[slots], tree.distance[node], tree.distance[graph.far[slots]]
        # A link that costs nothing counts only if it is on the tree, or a path could circle.
        is_next = (there < here) & (cost[links] + there <= here * (1 + 1e-12))
        is_next = (is_next & problem.allowed[links]) | (links == tree.via[node])
        # By name, so that the order in which links were discovered does not matter.
        choices = sorted(np.flatnonzero(is_next), key=[_name(every[n]) for n in links].__getitem__)
        digest = hashlib.blake2b(f"{flow} {len(path)}".encode(), digest_size=8).digest()
        choice = choices[int.from_bytes(digest, "big") % len(choices)]
        path.append(links[choice])
        node = int(graph.far[slots][choice])
    return Answer(np.array(path, np.int32))


def _name(link: Link) -> str:
    return repr((link.dst, link.key))
