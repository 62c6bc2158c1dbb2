"""Finds the segments between our ports (see `islands.py`), and keeps loops out of them.

Wide probes cross a switch that drops LLDP. Ports that hear each other's are on one segment, unless
they are just two, with LLDP passing and no host between them: that is as good as a cable.

A segment has one open port in each island that it joins, and the rest are closed. So it is never
one of two ways, which would confuse its learning. An open port is a host port that has links too.
"""

from collections.abc import Callable, Iterable, Sized
from typing import NamedTuple

from networkx.utils import UnionFind

from qos_app.control.network.context import Context
from qos_app.control.network.discovery import MAX_NEW_LINK_DELAY, SILENT_INTERVALS, Discovery
from qos_app.control.network.islands import Islands, Segment
from qos_app.control.network.topology import Endpoint, Link, LinkKey, Port, Role


class _Heard(NamedTuple):
    sequence: int
    time: float


class Segments:
    def __init__(
        self,
        context: Context,
        discovery: Discovery,
        hosts_at: Callable[[Endpoint], Sized],
        on_change: Callable[[], None],
    ) -> None:
        self._context = context
        self._topology = context.topology
        self._discovery = discovery
        self._hosts_at = hosts_at
        self._on_change = on_change
        self._heard: dict[LinkKey, _Heard] = {}
        self._host_heard_at: dict[Endpoint, float] = {}
        self._is_awake = False
        context.schedule.every(lambda: context.interval, self.wake)

    def probe_arrived(self, port: Port, frame: bytes, arrived_at: float) -> None:
        if (checked := self._discovery.check_probe(port, frame)) is None:
            return
        origin, probe = checked
        key, transit = LinkKey(origin.at, port.at), arrived_at - probe.sent_at
        if port.at not in self._context.islands.segments and self._partner(origin) == port.at:
            return
        before = self._heard.get(key)
        if transit > MAX_NEW_LINK_DELAY or (before and probe.sequence <= before.sequence):
            return
        self._heard[key] = _Heard(probe.sequence, self._context.now)
        if before is None:
            self._discovery.prober.probe(port)
            self.wake()
        elif (link := self._topology.links.get(key)) and link.sharers:
            self._discovery.probe_crossed(link, transit, probe.sequence - before.sequence - 1)
        elif origin.role is port.role is Role.EDGE and key.reverse in self._heard:
            segment = self._context.islands.segments.get(port.at, ())
            if origin.at in segment and port.at in segment:
                self._discovery.add_link(Link(key, self._context.now, len(segment) - 1), transit)

    def host_answered(self, port: Port) -> None:
        """An answer to us, which our switches never pass on, came in over what seemed a cable."""
        if link := self._topology.arriving.get(port.at):
            self._host_heard_at[port.at] = now = self._context.now
            self._heard |= dict.fromkeys([link.key, link.key.reverse], _Heard(0, now))
            self._review()

    def wake(self) -> None:
        """Look again as soon as the event at hand is over."""
        if not self._is_awake and (self._heard or self._context.islands.segments):
            self._is_awake = True
            self._context.schedule.after(0, self._review)

    @property
    def _lately(self) -> float:
        return self._context.now - (SILENT_INTERVALS + 1) * self._context.interval

    def _review(self) -> None:
        self._is_awake = False
        self._heard = {
            key: heard
            for key, heard in self._heard.items()
            if heard.time > self._lately and all(map(self._is_up, key))
        }
        self._host_heard_at = {at: t for at, t in self._host_heard_at.items() if t > self._lately}
        before, islands = self._context.islands, self._lay_out(list(self._find()))
        self._context.islands = islands
        for at in sorted(before.segments.keys() | islands.segments.keys()):
            if (port := self._topology.port(at)) and port.role is not Role.DOWN:
                self._fit(port, before.segments.get(at), islands.segments.get(at))
        if islands.segments != before.segments:
            self._on_change()

    def _find(self) -> Iterable[list[Port]]:
        groups = UnionFind()
        for key in self._heard:
            groups.union(*key)
            for end in key:
                groups.union(end, self._partner(self._port(end)) or end)
        for group in sorted(map(sorted, groups.to_sets())):
            ports = [self._port(at) for at in group if self._is_up(at)]
            if len(ports) > 2 or (len(ports) == 2 and self._is_segment(*ports)):
                yield ports

    def _is_segment(self, one: Port, other: Port) -> bool:
        key = LinkKey(one.at, other.at)
        has_hosts = any(self._hosts_at(at) or at in self._host_heard_at for at in key)
        passes_lldp = self._partner(one) == other.at or self._partner(other) == one.at
        is_mutual = key in self._heard and key.reverse in self._heard
        return is_mutual and (has_hosts or not passes_lldp)

    def _lay_out(self, found: list[list[Port]]) -> Islands:
        if not found:
            return Islands()
        links, joined = self._topology.links, UnionFind()
        shared = {port.at for ports in found for port in ports}
        for key in links:
            if key.reverse in links and key.src not in shared:
                joined.union(key.src.dpid, key.dst.dpid)
        island_of = {dpid: joined[dpid] for dpid in self._topology.switches}
        opened: list[list[Endpoint]] = [[] for _ in found]
        # Ports that are open already come first, so that as little as possible changes.
        for _, at, number in sorted(
            (port.role is not Role.EDGE, port.at, number)
            for number, ports in enumerate(found)
            for port in ports
        ):
            if joined[at.dpid] != joined["segment", number]:
                joined.union(at.dpid, ("segment", number))
                opened[number].append(at)
        segments = {
            port.at: tuple(sorted(open_ports))
            for ports, open_ports in zip(found, opened, strict=True)
            for port in ports
        }
        return Islands(segments, island_of)

    def _fit(self, port: Port, before: Segment | None, segment: Segment | None) -> None:
        """Give the port the role and the links that its place on a segment calls for."""
        discovery = self._discovery
        if segment != before:
            discovery.drop_links(port.at, "another switch is on the way, and its ports changed")
            port.peer = None
        if port.role is Role.PROBING:
            return
        if segment is None:
            if port.role is Role.LOOPED or self._partner(port):
                discovery.settle(port)
        elif port.at in segment:
            if port.role is Role.EDGE and segment != before:
                discovery.prober.probe_quickly(port)
            discovery.set_role(port, Role.EDGE)
        elif port.role is not Role.LOOPED:
            discovery.shut_out(port, "is on a loop through another switch")

    def _partner(self, port: Port) -> Endpoint | None:
        """The port that LLDP shows at the other end."""
        if (link := self._topology.leaving.get(port.at)) and not link.sharers:
            return link.key.dst
        heard = port.heard
        return heard.at if heard and heard.time > self._lately and self._is_up(heard.at) else None

    def _is_up(self, at: Endpoint) -> bool:
        port = self._topology.port(at)
        return port is not None and port.role is not Role.DOWN

    def _port(self, at: Endpoint) -> Port:
        return self._topology.switches[at.dpid].ports[at.port]
