"""HMPR's usual answer, for many requests that differ only in their ends. Loads kernels.

HMPR first looks for a path that holds at the bad end of every bound, and mostly takes the first
that it tries. Those first tries make a tree, so one search serves every request that shares an end.
"""

from collections.abc import Collection, Hashable, Mapping

from qos_app.routing.arrays import HIGH, LOW, Ints
from qos_app.routing.engine import allowed_links
from qos_app.routing.kernels.iahkp import first_arrivals
from qos_app.routing.kernels.labels import NONE
from qos_app.routing.link import BANDWIDTH, HOPS
from qos_app.routing.network import Network
from qos_app.routing.problem import NO_LIMIT, Problem

Keys = tuple[Hashable, ...]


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
        self._weight = problem.linear(1 / problem.limits)
        self._from_source: dict[int, Ints] = {}

    def may_use(self, key: Hashable) -> bool:
        return bool(self._problem.usable[self._arrays.link_number[key]])

    def between(self, source: Hashable, destination: Hashable) -> Keys | None:
        """The links that "hmpr" finds with no parameters, or None if that takes a full search."""
        number = self._arrays.node_number
        walk = self._by_several_limits if len(self._problem.metrics) > 1 else self._by_one_metric
        return walk(number[source], number[destination])

    def _by_several_limits(self, source: int, destination: int) -> Keys | None:
        problem, graph = self._problem, self._arrays.forward
        if (via := self._from_source.get(source)) is None:
            via = first_arrivals(graph, source, self._weight, problem.weights, problem.limits)
            self._from_source[source] = via
        keys = self._walk(via, graph.near, destination, source)
        return keys and keys[::-1]

    def _by_one_metric(self, source: int, destination: int) -> Keys | None:
        problem = self._problem
        problem.destination = destination
        distance, via = problem.tree(problem.metrics[0] if problem.metrics else HOPS)
        if distance[source] > (problem.limits[0] if problem.metrics else NO_LIMIT):
            return None
        return self._walk(via, self._arrays.backward.near, source, destination)

    def _walk(self, via: Ints, parents: Ints, node: int, root: int) -> Keys | None:
        keys, links = [], self._arrays.links
        while node != root:
            if (link := via.item(node)) == NONE:
                return None
            keys.append(links[link].key)
            node = parents.item(link)
        return tuple(keys)
