"""Keeps the default algorithm's paths, as trees, until the advertised state that they used changes.

A request does not care about a metric that it sets no limit on, nor about bandwidth that changes
but stays on the same side of what it needs. So under a steady stream of bookings, its trees stand.
In a rush they also outlast new delays and losses for a while, since each answer is checked anyway.
"""

from typing import TYPE_CHECKING, cast

from qos_app.control.common.settings import Demands
from qos_app.control.network.context import Context
from qos_app.control.network.linkview import BANDWIDTH, LinkView
from qos_app.control.network.topology import Link, LinkKey, Path

if TYPE_CHECKING:
    from qos_app.routing.ensured import EnsuredPaths

_MOST_REQUESTS = 16
_KEPT_IN_A_RUSH = 5.0


class Trees:
    def __init__(self, context: Context, view: LinkView) -> None:
        self._context = context
        self._topology = topology = context.topology
        self._view = view
        self._version = topology.version
        self._kept: dict[tuple[Demands, frozenset[LinkKey]], EnsuredPaths] = {}
        self._outdated_at: dict[tuple[Demands, frozenset[LinkKey]], float] = {}
        view.listen(self._advertised_anew)

    def path(self, src: int, dst: int, demands: Demands, avoid: frozenset[LinkKey]) -> Path | None:
        """What a search of the advertised state would find, or None if that takes the search."""
        if demands.algorithm != "hmpr" or demands.minimize or demands.parameters:
            return None
        if self._version != self._topology.version:
            self._version, self._kept = self._topology.version, {}
        if self._outdated_at:
            self._drop_outdated()
        if (trees := self._kept.get((demands, avoid))) is None:
            from qos_app.routing.ensured import EnsuredPaths  # it loads kernels

            if len(self._kept) >= _MOST_REQUESTS:
                del self._kept[next(iter(self._kept))]
            network = self._view.advertised()
            trees = EnsuredPaths(network, demands.limits, demands.bandwidth_mbps, avoid)
            self._kept[demands, avoid] = trees
        return cast("Path | None", trees.between(src, dst))

    def _advertised_anew(self, link: Link, metric: str) -> None:
        if self._version != self._topology.version:
            return
        for (demands, avoid), trees in list(self._kept.items()):
            if metric == BANDWIDTH:
                is_wide_enough = link.policies[metric].advertised.low >= demands.bandwidth_mbps
                if link.key not in avoid and is_wide_enough != trees.may_use(link.key):
                    del self._kept[demands, avoid]
            elif metric in demands.limits:
                self._outdated_at.setdefault((demands, avoid), self._context.now)

    def _drop_outdated(self) -> None:
        now = self._context.now
        kept_for = _KEPT_IN_A_RUSH if self._context.rush.is_on(now) else 0.0
        for request in [each for each, at in self._outdated_at.items() if at + kept_for <= now]:
            del self._outdated_at[request]
            self._kept.pop(request, None)
