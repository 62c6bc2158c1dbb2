"""HMPR's usual answer, for many requests that differ only in their ends. Loads kernels.

HMPR first looks for a path that holds at the bad end of every bound, and mostly takes the first
that it tries. Those first tries make a tree, so one search serves every request that shares an end.
"""

from collections.abc import Collection, Hashable, Mapping

from qos_app.routing.arrays import HIGH, LOW, Ints
from qos_app.routing.engine import allowed_links
from qos_app.routing.kernels.iahkp import first_arrivals
from qos_app.routing.kernels.labels import NONE
from qos_app.routing.link import BANDWIDTH, HOPS, Link
from qos_app.routing.network import Network
from qos_app.routing.problem import NO_LIMIT, Problem


class EnsuredPaths:
    def __init__(
        self,
        network: Network,
        limits: Mapping[str, float],
        min_bandwidth_mbps: float,
        avoid: Collection[Hashable] = (),
    ) -> None:
        arrays = self._arrays = network._arrays
        floors = {BANDWIDTH: min_bandwidth_mbps} if min_bandwidth_mbps else {}
        problem = Problem(arrays, NONE, NONE, limits, floors, None, allowed_links(arrays, avoid), 0)
        self._problem = problem = problem.variant(problem.wide_enough(LOW), HIGH)
        self._shelf = problem.table_key("first arrivals", problem.limits.tobytes())

    def between(self, source: Hashable, destination: Hashable) -> list[Link] | None:
        """The links that "hmpr" finds with no parameters, or None if that takes a full search."""
        arrays, problem = self._arrays, self._problem
        start = problem.source = arrays.node_number[source]
        end = problem.destination = arrays.node_number[destination]
        if len(problem.metrics) > 1:
            links = self._walk(self._first_arrivals(), arrays.forward.near, end, start)
            return links and links[::-1]
        metric, limit = (*problem.metrics, HOPS)[0], (*problem.limits, NO_LIMIT)[0]
        distance, via = problem.tree(metric)
        if distance[start] > limit:
            return None
        return self._walk(via, arrays.backward.near, start, end)

    def _first_arrivals(self) -> Ints:
        problem, arrays = self._problem, self._arrays
        key = self._shelf, problem.source
        tree: tuple[Ints] | None = arrays.cache.get(problem.metrics, key)
        if tree is None:
            limits, weight = problem.limits, problem.linear(1 / problem.limits)
            tree = (
                first_arrivals(arrays.forward, problem.source, weight, problem.weights, limits),
            )
            problem.keep(problem.metrics, key, tree)
        return tree[0]

    def _walk(self, via: Ints, parents: Ints, node: int, root: int) -> list[Link] | None:
        links = []
        while node != root:
            if (link := via.item(node)) == NONE:
                return None
            links.append(self._arrays.links[link])
            node = parents.item(link)
        return links
