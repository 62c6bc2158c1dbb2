"""Finds links by probing, times them, and decides what each port faces.

A link is believed only when fresh, signed probes have crossed it both ways, each for the first
time, and never between two settled ports of which one has a host. After that its two directions
live and die apart.
"""

import logging
from collections.abc import Callable, Iterable, Sized
from dataclasses import dataclass
from functools import partial
from itertools import count

from qos_app.control.network import probes
from qos_app.control.network.context import Context
from qos_app.control.network.topology import (
    Endpoint,
    Hearing,
    Link,
    LinkKey,
    Port,
    PortDescription,
    Role,
    Switch,
)
from qos_app.linkstate.estimators import DelayFilter
from qos_app.linkstate.stagger import phase

SETTLE_TIME = 0.5
SILENT_INTERVALS = 3
_SETTLE_PROBES = 5
_QUICK_PERIOD = SETTLE_TIME / (_SETTLE_PROBES + 1)
_RULE_LAG = 0.1  # Open vSwitch may act on its cache for a moment after it confirms a rule.
_FRESH_PORT_TIME = 2.0
_SHUT_OUT_TIME = 10.0
_UNKNOWN_PEER_TIME = 60.0
_MAX_NEW_LINK_DELAY = 2.0
_MAX_PROBES_PER_INTERVAL = 5
# Large networks probe each link less often, down to once an interval, to stay within this.
_PROBES_PER_SECOND = 500


@dataclass
class Listeners:
    link_up: Callable[[Link], None]
    link_timed: Callable[[Link], None]
    link_down: Callable[[Link], None]
    role_changed: Callable[[Port], None]
    hosts_at: Callable[[Endpoint], Sized]


class Discovery:
    def __init__(self, context: Context, secret: bytes, listeners: Listeners) -> None:
        self._context = context
        self._topology = context.topology
        self._secret = secret
        self._arrivals = count()
        self._listeners = listeners
        self._interval_since = float("-inf")
        context.schedule.every(lambda: context.interval / 4, self._check_silence)

    @property
    def probe_period(self) -> float:
        return self._context.interval / self._probes_per_interval()

    def switch_up(self, switch: Switch, ports: Iterable[PortDescription], trunks: set[int]) -> None:
        """`trunks` are ports that faced a switch before, which may not have connected yet."""
        described = {description.number: description for description in ports}
        for number in switch.ports.keys() - described.keys():
            self.port_removed(Endpoint(switch.dpid, number))
        for description in described.values():
            at = Endpoint(switch.dpid, description.number)
            if description.is_up and self._topology.has_role(at, Role.TRUNK):
                self._probe_quickly(switch.ports[at.port])
            elif description.is_up and self._topology.has_role(at, Role.PROBING):
                self.settle(switch.ports[at.port])
            self.port_changed(switch, description)
            switch.ports[at.port].up_since = self._context.now
            if description.is_up and at.port in trunks:
                self.set_role(switch.ports[at.port], Role.TRUNK)
        switch.probe_phase = phase(next(self._arrivals))
        self._plan_round(switch, 0)
        for number in range(_SETTLE_PROBES):
            echo = partial(self._context.dataplane.time_channel, switch.dpid)
            self._context.schedule.after(number * _QUICK_PERIOD, echo)

    def interval_changed(self) -> None:
        """Probe at the new pace, and hold no silence against a link that the old pace explains."""
        self._interval_since = self._context.now
        for switch in self._topology.connected():
            self._plan_round(switch, 0)

    def excuse_silence(self, switch: Switch) -> None:
        switch.hears_since = self._context.now + _RULE_LAG

    def switch_down(self, switch: Switch) -> None:
        for port in switch.ports.values():
            self._topology.probing.discard(port.at)  # or all new host ports would wait for it
            self._drop_links(port.at, f"switch {switch.dpid} disconnected")

    def port_changed(self, switch: Switch, description: PortDescription) -> None:
        port = switch.ports.get(description.number)
        if port is None:
            at = Endpoint(switch.dpid, description.number)
            port = switch.ports[at.port] = Port(at, description)
        else:
            self._release_mac(port)
        port.description = description
        self._topology.port_macs[description.mac] += 1
        if not description.is_up:
            self._take_down(port)
        elif port.role is Role.DOWN:
            port.up_since = self._context.now
            self.settle(port)

    def port_removed(self, at: Endpoint) -> None:
        if port := self._topology.port(at):
            self._take_down(port)
            self._release_mac(port)
            del self._topology.switches[at.dpid].ports[at.port]

    def settle(self, port: Port) -> None:
        """Find out what the port faces: hosts, unless a probe says otherwise in time."""
        self.set_role(port, Role.PROBING)
        self._topology.probing.add(port.at)
        self._probe_quickly(port)
        switch = self._topology.switches[port.at.dpid]
        since = port.role_since, switch.since

        def conclude() -> None:
            # A switch that was away meanwhile could not have heard a probe.
            is_undisturbed = switch.is_connected and (port.role_since, switch.since) == since
            if port.role is Role.PROBING and is_undisturbed:
                self.set_role(port, Role.TRUNK if self._may_face_its_peer(port) else Role.EDGE)

        self._context.schedule.after(SETTLE_TIME, conclude)

    def question_trunk(self, port: Port) -> None:
        """ARP came in on a trunk. With no link there, the cable may have moved to a host."""
        if self._topology.links_at(port.at):
            return
        if port.peer and port.peer.dpid in self._topology.switches:
            is_unexplained = self._topology.is_connected(port.peer.dpid)
        else:
            is_unexplained = self._context.now - port.role_since > _UNKNOWN_PEER_TIME
        if is_unexplained:
            port.peer = None
            self.settle(port)

    def set_role(self, port: Port, role: Role) -> None:
        if port.role is role:
            return
        port.role, port.role_since = role, self._context.now
        self._topology.probing.discard(port.at)
        self._listeners.role_changed(port)

    def channel_timed(self, switch: Switch, seconds: float) -> None:
        self._add_timing(switch.round_trip, seconds)

    def lldp_arrived(self, port: Port, frame: bytes, arrived_at: float) -> None:
        try:
            probe = probes.decode(frame, self._secret)
        except probes.ForgedProbeError:
            self._reject(port, "has a wrong signature")
            return
        if probe is None:
            return
        origin = self._topology.port(probe.origin)
        if origin is None or origin is port or Role.DOWN in (origin.role, port.role):
            return
        if not self._topology.is_connected(origin.at.dpid):
            return
        link = self._topology.links.get(LinkKey(origin.at, port.at))
        if probe.sequence <= origin.last_probe_back:
            if link is None:  # on a link, probes just overtook each other
                self._reject(port, "was seen before")
        elif link is None:
            self._consider(origin, port, probe, arrived_at)
        else:
            lost = probe.sequence - origin.last_probe_back - 1
            if lost and link.heard_at >= self._topology.switches[port.at.dpid].hears_since:
                link.probes_lost += lost
                link.probe_lost_at = self._context.now
            origin.last_probe_back = probe.sequence
            link.probes_heard += 1
            self._time(link, arrived_at - probe.sent_at)
            self._listeners.link_timed(link)

    def _consider(self, origin: Port, port: Port, probe: probes.Probe, arrived_at: float) -> None:
        now, transit = self._context.now, arrived_at - probe.sent_at
        were_linked = origin.role is port.role is Role.TRUNK
        if transit > _MAX_NEW_LINK_DELAY and not were_linked:
            self._reject(port, "is too old")
            return
        ends = (origin, port)
        if any(end.role is Role.EDGE and self._listeners.hosts_at(end.at) for end in ends) and all(
            now - end.up_since > _FRESH_PORT_TIME for end in ends
        ):
            self._reject(port, f"was relayed by a host from {origin.at}")
            return
        origin.last_probe_back = probe.sequence
        is_news = origin.heard is None or origin.heard.at != port.at
        origin.heard, back = Hearing(port.at, now), port.heard
        is_mutual = back and back.at == origin.at and (were_linked or now - back.time < 2)
        if is_mutual:
            self._add_link(origin, port, transit)
        if is_mutual or is_news:
            self._probe(port)

    def _add_link(self, origin: Port, port: Port, transit: float) -> None:
        key = LinkKey(origin.at, port.at)
        for end in key:
            for old in self._topology.links_at(end):
                if old.key != key.reverse:
                    self._drop(old, "its cable was moved")
        link = Link(key, heard_at=self._context.now)
        self._time(link, transit)
        origin.peer, port.peer = port.at, origin.at
        self.set_role(origin, Role.TRUNK)
        self.set_role(port, Role.TRUNK)
        self._topology.add_link(link)
        self._context.journal.record("link-up", f"{key} is up")
        self._listeners.link_up(link)

    def _time(self, link: Link, transit: float) -> None:
        self._add_timing(link.timing, transit)
        # A switch's first echoes wait behind its start-up. Too high a delay is the safer error.
        channels = [self._topology.switches[end.dpid].round_trip for end in link.key]
        known = sum(channel.delay for channel in channels if channel.count >= _SETTLE_PROBES)
        link.delay_ms = max(0.0, round(link.timing.delay - known / 2, 2))
        link.heard_at = self._context.now
        self._topology.late.discard(link.key)

    def _add_timing(self, timings: DelayFilter, seconds: float) -> None:
        schedule = self._context.schedule
        timings.add(seconds * 1000, schedule.now, self._window(), schedule.blur * 1000)

    def _may_face_its_peer(self, port: Port) -> bool:
        """No probe came back, but the link that it had may just be silent."""
        peer = port.peer and self._topology.port(port.peer)
        if not peer or peer.peer != port.at:
            return False
        return peer.role is not Role.DOWN or not self._topology.is_connected(peer.at.dpid)

    def _reject(self, port: Port, why: str) -> None:
        self._context.journal.fault("rejected_probes", f"a probe at {port.at} {why}")

    def _probes_per_interval(self) -> int:
        affordable = _PROBES_PER_SECOND * self._context.interval
        links = len(self._topology.links) or 1
        return max(1, min(_MAX_PROBES_PER_INTERVAL, int(affordable / links)))

    def _window(self) -> float:
        return max(self._context.interval, 2.5 * self.probe_period)

    def _plan_round(self, switch: Switch, number: int) -> None:
        """Each switch keeps its own phase, or one stall would make their probes queue for good."""
        period, schedule = self.probe_period, self._context.schedule
        wait = period - (schedule.now - switch.probe_phase * period) % period
        wait += period if wait < period / 4 else 0
        switch.probe_timer += 1
        schedule.after(wait, partial(self._probe_round, switch, switch.probe_timer, number))

    def _probe_round(self, switch: Switch, timer: int, number: int) -> None:
        if not switch.is_connected or switch.probe_timer != timer:
            return
        self._plan_round(switch, number + 1)
        # Host ports matter less: once an interval, and in a large network less often still.
        rounds = max(self._probes_per_interval(), len(self._topology.links) // _PROBES_PER_SECOND)
        everywhere = (number + switch.dpid) % rounds == 0
        for port in switch.ports.values():
            if port.role is Role.LOOPED and self._context.now - port.role_since > _SHUT_OUT_TIME:
                self.settle(port)
            elif everywhere or port.role is Role.TRUNK:
                self._probe(port)
        # After the probes, so that the time the switch takes to send them is not the link's.
        self._context.dataplane.time_channel(switch.dpid)

    def _probe_quickly(self, port: Port, left: int = _SETTLE_PROBES) -> None:
        """Several probes, so that a lossy link is not taken for a host's port."""
        if port.at in self._topology.leaving:
            return
        self._probe(port)
        if left > 1:
            self._context.schedule.after(_QUICK_PERIOD, lambda: self._probe_quickly(port, left - 1))

    def _probe(self, port: Port) -> None:
        if port.role is Role.DOWN:
            return
        port.probes_sent += 1
        probe = probes.Probe(port.at, port.probes_sent, self._context.now)
        frame = probes.encode(probe, port.description.mac, self._secret)
        # Probes queue with admitted traffic, since its delay is the one that we promise.
        queue = self._context.priority_queue(*port.at)
        self._context.dataplane.send_probe(port.at, frame, queue)

    def _check_silence(self) -> None:
        now, interval = self._context.now, self._context.interval
        late = now - max(1.5 * interval, self._window())
        silent = now - SILENT_INTERVALS * interval
        if self._interval_since > late:
            return
        for link in [link for link in self._topology.links.values() if link.heard_at < late]:
            hears_since = self._topology.switches[link.key.dst.dpid].hears_since
            if max(link.heard_at, link.carried_at, self._interval_since, hears_since) < silent:
                self._drop(link, "it fell silent")
            else:
                self._topology.late.add(link.key)

    def _take_down(self, port: Port) -> None:
        port.heard = None
        self.set_role(port, Role.DOWN)
        self._drop_links(port.at, f"{port.at} went down")

    def _drop_links(self, at: Endpoint, why: str) -> None:
        for link in self._topology.links_at(at):
            if link.key in self._topology.links:
                self._drop(link, why)

    def _drop(self, link: Link, why: str) -> None:
        self._topology.remove_link(link.key)
        self._context.journal.record("link-down", f"{link.key} is down: {why}", logging.WARNING)
        self._listeners.link_down(link)

    def _release_mac(self, port: Port) -> None:
        macs = self._topology.port_macs
        macs[port.description.mac] -= 1
        if not macs[port.description.mac]:
            del macs[port.description.mac]
