"""Runs searches, and keeps what they find on the advertised state until that state changes.

An update policy makes such changes rare, so most flows need no search of their own.
"""

from collections.abc import Hashable
from typing import TYPE_CHECKING

from qos_app import routing
from qos_app.control.common.settings import Demands
from qos_app.control.network.linkview import LinkView
from qos_app.control.paths.legs import Legs
from qos_app.routing.choosing import is_built_in

if TYPE_CHECKING:
    from qos_app.routing.ensured import EnsuredPaths

# Some tens of milliseconds at most: every other event waits for a search.
_BUDGET = 1_000_000
_MOST_REQUESTS, _MOST_ROUTES = 64, 10_000


class SearchCache:
    def __init__(self, view: LinkView) -> None:
        self._view = view
        self._network: routing.Network | None = None
        self._trees: dict[Hashable, EnsuredPaths] = {}
        self._routes: dict[Hashable, routing.Route] = {}

    def find(self, legs: Legs, demands: Demands, flow: Hashable) -> routing.Route:
        """Of a route that is found, only the links can be relied on."""
        network = legs.network
        if not _answers_every_flow_alike(demands) or network is not self._view.advertised():
            return _search(legs, demands, flow)
        if network is not self._network:
            self._network, self._trees, self._routes = network, {}, {}
        request = demands, frozenset(legs.avoid)
        if links := self._from_tree(request, legs, demands):
            return routing.Route("found", links=links)
        key = request, legs.src, legs.dst
        if (route := self._routes.get(key)) is None:
            if len(self._routes) >= _MOST_ROUTES:
                self._routes.clear()
            route = self._routes[key] = _search(legs, demands, flow)
        return route

    def _from_tree(
        self, request: Hashable, legs: Legs, demands: Demands
    ) -> list[routing.Link] | None:
        if demands.algorithm != "hmpr" or demands.minimize or demands.parameters:
            return None
        if (trees := self._trees.get(request)) is None:
            from qos_app.routing.ensured import EnsuredPaths  # it loads kernels

            if len(self._trees) >= _MOST_REQUESTS:
                self._trees.clear()
            trees = EnsuredPaths(legs.network, demands.limits, demands.bandwidth_mbps, legs.avoid)
            self._trees[request] = trees
        return trees.between(legs.src, legs.dst)


def _answers_every_flow_alike(demands: Demands) -> bool:
    """Equal-cost multipath hashes the flow, and a user's function may do anything."""
    return demands.algorithm != "ecmp" and is_built_in(demands.algorithm)


def _search(legs: Legs, demands: Demands, flow: Hashable) -> routing.Route:
    return routing.find_path(
        legs.network,
        legs.src,
        legs.dst,
        limits=demands.limits,
        min_bandwidth_mbps=demands.bandwidth_mbps or None,
        minimize=demands.minimize,
        algorithm=demands.algorithm,
        budget=_BUDGET,
        avoid=legs.avoid,
        flow=flow,
        **dict(demands.parameters),
    )
