"""Searches for a way that must pass certain points in order: routers, or switches named in `via`.

Each leg of the way gets its own copy of the network. A point joins one copy to the next, so any
algorithm finds all the legs at once, and a limit holds for their sum.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import NamedTuple, cast

from qos_app import routing
from qos_app.control.network.topology import LinkKey, Path
from qos_app.control.pipeline.placement import Traffic


class Progress(NamedTuple):
    """How many of each have been passed. It names a copy of the network."""

    routers: int = 0
    waypoints: int = 0


class LegLink(NamedTuple):
    leg: Progress
    key: LinkKey


class Visit(NamedTuple):
    leg: Progress
    dpid: int


class Legs(NamedTuple):
    network: routing.Network
    src: Hashable
    dst: Hashable
    avoid: Collection[Hashable]

    def without(self, visit: Visit) -> "Legs":
        keys = (cast(LegLink, link.key) for link in self.network.links)
        return self._replace(avoid=[*self.avoid, *(k for k in keys if _visit_of(k) == visit)])


def in_legs(
    network: routing.Network, traffic: Traffic, via: Sequence[int], avoid: Collection[LinkKey]
) -> Legs:
    """With nothing to pass it is the network itself; otherwise the links' keys are `LegLink`s."""
    src, dst, routers = traffic.src.dpid, traffic.dst.dpid, traffic.routers
    if not (routers or via):
        return Legs(network, src, dst, avoid)
    starts = [src, *(router.leaves.dpid for router in routers)]
    ends = [*(router.enters.dpid for router in routers), dst]

    def node(leg: Progress, dpid: int) -> str:
        passed, reached = leg
        while True:
            reached += reached < len(via) and dpid == via[reached]
            if passed == len(routers) or dpid != ends[passed]:
                break
            passed, dpid = passed + 1, starts[passed + 1]
        after = [f"router {passed}"] * bool(passed) + [f"switch {d}" for d in via[:reached][-1:]]
        return f"{dpid} (after {' and '.join(after)})" if after else str(dpid)

    links = [
        routing.Link(
            node(leg, key.src.dpid),
            node(leg, key.dst.dpid),
            link.metrics,
            LegLink(leg, key),
            link.bounds,
        )
        for leg in (Progress(r, w) for r in range(len(starts)) for w in range(len(via) + 1))
        for link in network.links
        if (key := cast(LinkKey, link.key)) not in avoid
        and key.src.dpid != ends[leg.routers]
        and key.dst.dpid != starts[leg.routers]
        # Between two routers it meets no switch twice, so it meets a waypoint only in its turn.
        and (routers or key.dst.dpid not in via or via.index(key.dst.dpid) == leg.waypoints)
    ]
    source, destination = node(Progress(), src), node(Progress(len(routers), len(via)), dst)
    return Legs(routing.Network(links, [source, destination]), source, destination, ())


def path_of(links: Iterable[routing.Link]) -> Path:
    keys = [link.key for link in links]
    return cast(Path, tuple(key.key if type(key) is LegLink else key for key in keys))


def double_visit(links: Iterable[routing.Link]) -> tuple[Visit, Visit] | None:
    """Two legs that meet the same switch with no router between them, which is a loop."""
    seen: dict[tuple[int, int], Visit] = {}
    for link in links:
        if type(link.key) is LegLink:
            visit = _visit_of(link.key)
            if (earlier := seen.setdefault((visit.leg.routers, visit.dpid), visit)) != visit:
                return earlier, visit
    return None


def _visit_of(link: LegLink) -> Visit:
    return Visit(link.leg, link.key.dst.dpid)
