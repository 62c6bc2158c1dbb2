"""Chooses paths that meet demands. It books nothing.

The search reads the advertised state, and its answer is checked against the exact values. When
stale state picks a bad path or misses a good one, that is false routing, and the search runs again
on the exact values.
"""

from typing import NamedTuple, cast

from qos_app import routing
from qos_app.control.common.settings import Demands
from qos_app.control.flows.flow import Flow
from qos_app.control.flows.health import broken_limit, totals
from qos_app.control.network.context import Context
from qos_app.control.network.linkview import BANDWIDTH, LinkView
from qos_app.control.network.topology import LinkKey, Path
from qos_app.control.paths.disjoint import disjoint_pair

# Some tens of milliseconds at most: every other event waits for a search.
_BUDGET = 1_000_000
_CAUSES = {BANDWIDTH: "bandwidth", "delay_ms": "delay", "jitter_ms": "jitter"}


class Plan(NamedTuple):
    path: Path
    backup: Path | None = None


class Refusal(NamedTuple):
    cause: str
    """bandwidth, delay, jitter, loss, hops, protection, no_path or not_found."""
    reason: str
    is_proved: bool = True


class Query(NamedTuple):
    src: int
    dst: int
    demands: Demands
    flow: Flow | None = None
    """A flow that is looking for another path keeps the use of what it has booked, or uses."""
    avoid: frozenset[LinkKey] = frozenset()
    displace: bool = False
    """Take bandwidth that best-effort traffic is using."""
    is_counted: bool = False


class Planner:
    def __init__(self, context: Context, view: LinkView) -> None:
        self._context = context
        self._topology = context.topology
        self._view = view

    def plan(self, query: Query, prefer: Path | None = None) -> Plan | Refusal:
        for dpid in (query.src, query.dst):
            if not self._topology.is_connected(dpid):
                return Refusal("no_path", f"switch {dpid} is not connected")
        path = prefer if prefer is not None and self._fits(prefer, query) else self._search(query)
        if isinstance(path, Refusal):
            return path
        if not query.demands.protect or not path:
            return Plan(path)
        cables = {*path, *(key.reverse for key in path)}
        backup = self._search(query._replace(avoid=query.avoid | cables, is_counted=False))
        if not isinstance(backup, Refusal):
            # When the demands do not choose between them, traffic takes the quicker.
            is_free = path is not prefer and query.demands.minimize is None
            if is_free and self._delay_of(backup) < self._delay_of(path):
                return Plan(backup, path)
            return Plan(path, backup)
        return self._plan_pair(query) or Refusal(
            "protection",
            f"no link-disjoint backup path was found to protect it: {backup.reason}",
            is_proved=False,
        )

    def _search(self, query: Query) -> Path | Refusal:
        stale = None if query.displace else self._find(self._view.advertised(), query)
        if stale is not None and stale.status == "found":
            if self._fits(path := _path_of(stale), query):
                return path
            self._count_false_routing(query, "setup_failures", path)
        route = self._find(self._view.exact(), query)
        if route.status != "found":
            is_proved = route.status == "infeasible"
            limit = route.limit or ("no_path" if is_proved else "not_found")
            return Refusal(_CAUSES.get(limit, limit), route.reason or "", is_proved)
        if stale is not None and stale.status != "found":
            self._count_false_routing(query, "routing_failures", _path_of(route))
        return _path_of(route)

    def _find(self, network: routing.Network, query: Query) -> routing.Route:
        demands, links = query.demands, self._topology.links
        held = query.flow.links if query.flow else ()
        # The advertised state knows nothing of what this one flow may take.
        special = [
            key
            for key in (links if query.displace else held)
            if (link := links.get(key))
            and (link.losses.loss or self._view.available_mbps(link) < demands.bandwidth_mbps)
        ]
        if special:
            network = network.updated(
                self._view.as_measured(
                    links[key],
                    bandwidth_mbps=self._room(key, query),
                    loss=links[key].admitted_losses.loss,
                )
                for key in special
            )
        avoid = query.avoid | self._topology.late if demands.limits else query.avoid
        self._context.journal.counts["searches"] += 1
        return routing.find_path(
            network,
            query.src,
            query.dst,
            limits=demands.limits,
            min_bandwidth_mbps=demands.bandwidth_mbps or None,
            minimize=demands.minimize,
            algorithm=demands.algorithm,
            budget=_BUDGET,
            avoid=[key for key in avoid if key in links],
            **dict(demands.parameters),
        )

    def _plan_pair(self, query: Query) -> Plan | None:
        """The best single path can cut across every backup; this looks for the two together."""
        usable = [
            link
            for key, link in self._topology.links.items()
            if key not in query.avoid and self._room(key, query) >= query.demands.bandwidth_mbps
        ]
        pair = disjoint_pair(usable, query.src, query.dst)
        return Plan(*pair) if pair and all(self._fits(path, query) for path in pair) else None

    def _fits(self, path: Path, query: Query) -> bool:
        if self._topology.first_gap(path) or not query.avoid.isdisjoint(path):
            return False
        if needed := query.demands.bandwidth_mbps:
            for key in path:
                if self._room(key, query) < needed:
                    return False
        return broken_limit(path, query.demands, self._topology) is None

    def _delay_of(self, path: Path) -> float:
        return totals(path, self._topology)["delay_ms"]

    def _room(self, key: LinkKey, query: Query) -> float:
        link = self._topology.links[key]
        if query.displace:
            room = max(0.0, self._view.unreserved_mbps(link))
        else:
            room = self._view.available_mbps(link)
        if (flow := query.flow) is None or key not in flow.links:
            return room
        if flow.booked_bps:
            return room + query.demands.bandwidth_mbps
        # While it goes as best effort, its own packets are part of the load in its way.
        own_mbps = flow.rate.per_second * 8e-6 if flow.rate and not flow.is_admitted else 0.0
        return max(room, self._view.unreserved_mbps(link) - max(0.0, link.unbooked_mbps - own_mbps))

    def _count_false_routing(self, query: Query, kind: str, path: Path) -> None:
        if query.is_counted:
            self._context.journal.counts[kind] += 1
            for key in path:
                self._topology.links[key].false_routing += 1


def _path_of(route: routing.Route) -> Path:
    return tuple(cast(LinkKey, link.key) for link in route.links)
