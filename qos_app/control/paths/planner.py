"""Chooses paths that meet demands. It books nothing.

The search reads the advertised state, and its answer is checked against the exact values. When
stale state picks a bad path or misses a good one, that is false routing, and the search runs again
on the exact values.
"""

from collections.abc import Hashable, Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple, cast

from qos_app import routing
from qos_app.control.common.settings import Demands
from qos_app.control.network.context import Context
from qos_app.control.network.linkview import BANDWIDTH, LinkView
from qos_app.control.network.topology import LinkKey, Path
from qos_app.control.paths.legs import LegLink, Legs, Passage, in_legs
from qos_app.control.paths.limits import broken_limit, totals, unmeasured_links
from qos_app.control.paths.searches import Searches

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
    via: tuple[Passage, ...] = ()
    avoid: frozenset[LinkKey] = frozenset()
    own: Mapping[LinkKey, int] = MappingProxyType({})
    """The links that the asking flow is on, with the bits a second that it has booked on each."""
    own_load_mbps: float = 0.0
    """What it sends over them as best effort, which is not in its own way."""
    displace: bool = False
    """Take bandwidth that best-effort traffic is using."""
    takes_idle: bool = False
    """Take the bookings of idle flows."""
    is_counted: bool = False
    flow: Hashable = None
    """What an algorithm may hash."""


class Planner:
    def __init__(self, context: Context, view: LinkView) -> None:
        self._context = context
        self._topology = context.topology
        self._view = view
        self._searches = Searches(view)

    def plan(self, query: Query, prefer: Plan | None = None) -> Plan | Refusal:
        """As much of `prefer` is kept as still fits."""
        for dpid in (query.src, query.dst):
            if not self._topology.is_connected(dpid):
                return Refusal("no_path", f"switch {dpid} is not connected")
        if prefer and prefer.backup and query.demands.protect and self.fits(prefer, query):
            return prefer
        try:
            return self._plan(query, prefer.path if prefer else None)
        except routing.RoutingError as error:  # a stored request, for an algorithm that we lack
            return Refusal("not_found", str(error), is_proved=False)

    def fits(self, plan: Plan, query: Query) -> bool:
        if query.demands.protect and plan.path and not plan.backup:
            return False
        return all(self._fits(path, query) for path in plan if path)

    def _plan(self, query: Query, prefer: Path | None) -> Plan | Refusal:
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
        is_special = query.displace or query.takes_idle
        stale = None if is_special else self._find(self._view.advertised(), query)
        if stale is not None and stale.status == "found":
            if self._fits(path := _path_of(stale.links), query):
                return path
            self._count_false_routing(query, "setup_failures", path)
        route = self._find(self._view.exact(), query)
        if route.status != "found":
            is_proved = route.status == "infeasible"
            limit = route.limit or ("no_path" if is_proved else "not_found")
            return Refusal(_CAUSES.get(limit, limit), route.reason or "", is_proved)
        path = _path_of(route.links)
        if len(set(path)) < len(path) and not self._fits(path, query):
            reason = (
                "its way crosses a link both before and after a router, with no bandwidth for that"
            )
            return Refusal("bandwidth", reason, is_proved=False)
        if stale is not None and stale.status != "found":
            self._count_false_routing(query, "routing_failures", path)
        return path

    def _as_seen_by(self, query: Query, network: routing.Network) -> routing.Network:
        """The shared state knows nothing of what this one flow may take."""
        links, needed = self._topology.links, query.demands.bandwidth_mbps
        special = [
            self._view.as_measured(
                link, bandwidth_mbps=self.room(key, query), loss=link.losses.admitted
            )
            for key in (links if query.displace or query.takes_idle else query.own)
            if (link := links.get(key))
            and (link.losses.loss or self._view.available_mbps(link) < needed)
        ]
        return network.updated(special) if special else network

    def _legs(self, query: Query, network: routing.Network) -> Legs:
        avoid = query.avoid.union(unmeasured_links(query.demands.heeded, self._topology))
        known = [key for key in avoid if key in self._topology.links]
        return in_legs(self._as_seen_by(query, network), query.src, query.dst, query.via, known)

    def _find(self, network: routing.Network, query: Query) -> routing.Route:
        self._context.journal.counts["searches"] += 1
        return self._searches.find(self._legs(query, network), query.demands, query.flow)

    def _plan_pair(self, query: Query) -> Plan | None:
        """The best single path can cut across every backup; this looks for the two together."""
        from qos_app.routing.disjoint import disjoint_pair  # it loads kernels

        network, src, dst, avoid = self._legs(query, self._view.exact())
        pair = disjoint_pair(network, src, dst, "delay_ms", query.demands.bandwidth_mbps, avoid)
        plan = pair and Plan(*map(_path_of, pair))
        if plan is None or not set(plan.path).isdisjoint(plan.backup or ()):
            return None  # different legs of the two can share a link
        return plan if self.fits(plan, query) else None

    def _fits(self, path: Path, query: Query) -> bool:
        if self._topology.first_gap(path) or not query.avoid.isdisjoint(path):
            return False
        if needed := query.demands.bandwidth_mbps:
            for key in path:
                if self.room(key, query) < (needed * path.count(key) if query.via else needed):
                    return False
        return broken_limit(path, query.demands.heeded, self._topology) is None

    def _delay_of(self, path: Path) -> float:
        return totals(path, self._topology)["delay_ms"]

    def room(self, key: LinkKey, query: Query) -> float:
        link, own_bps = self._topology.links[key], query.own.get(key)
        load = 0.0 if query.displace else link.unbooked_mbps
        if own_bps is not None:
            load = max(0.0, load - query.own_load_mbps)
        idle_bps = self._context.bookings.idle.get(key, 0) if query.takes_idle else 0
        room = self._view.room_mbps(link, load, idle_bps)
        # A booking is rounded to whole bits, and must still be enough for what it was made for.
        return room + (own_bps + 0.9) / 1e6 if own_bps else room

    def _count_false_routing(self, query: Query, kind: str, path: Path) -> None:
        if query.is_counted:
            self._context.journal.counts[kind] += 1
            for key in path:
                self._topology.links[key].false_routing += 1


def _path_of(links: Iterable[routing.Link]) -> Path:
    keys = [link.key for link in links]
    return cast(Path, tuple(key.key if type(key) is LegLink else key for key in keys))
