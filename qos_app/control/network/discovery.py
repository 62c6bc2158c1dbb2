"""Finds links by probing, and decides what each port faces.

A link is believed only when fresh, signed probes have crossed it both ways, each for the first
time, and never between two settled ports of which one has a host. After that its two directions
live and die apart.
"""

import logging
from collections.abc import Callable, Iterable, Sized
from dataclasses import dataclass
from math import inf

from qos_app.control.common.allowance import Allowance
from qos_app.control.network import probes
from qos_app.control.network.context import Context
from qos_app.control.network.outages import Outage
from qos_app.control.network.prober import SETTLE_TIME, Prober
from qos_app.control.network.timing import Timing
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

SILENT_INTERVALS = 3
_RULE_LAG = 0.1  # Open vSwitch may act on its cache for a moment after it confirms a rule.
_FRESH_PORT_TIME = 2.0
_UNKNOWN_PEER_TIME = 60.0
MAX_NEW_LINK_DELAY = 2.0
_CROWD, _CROWD_PER_SECOND, _LONGEST_SETTLING = 100, 20, 10.0


@dataclass
class Listeners:
    link_up: Callable[[Link], None]
    link_timed: Callable[[Link], None]
    link_down: Callable[[Link], None]
    role_changed: Callable[[Port, Role], None]
    """With the role that it had."""
    hosts_at: Callable[[Endpoint], Sized]


class Discovery:
    def __init__(self, context: Context, secret: bytes, listeners: Listeners) -> None:
        self._context = context
        self._topology = context.topology
        self._names = context.names
        self._secret = secret
        self.prober = Prober(context, secret, self.settle)
        self._timing = Timing(context, self.prober)
        self._listeners = listeners
        self._interval_since = float("-inf")
        self._arrivals = Allowance(_CROWD_PER_SECOND, _CROWD)
        self._crowded_at = -inf
        """When a switch last came as one of a crowd."""
        self._least_wait = inf
        """Of any echo since the last check. One switch's backlog is not the controller's."""
        context.schedule.every(lambda: context.interval / 4, self._check_silence)

    def switch_up(
        self, switch: Switch, ports: Iterable[PortDescription], trunks: set[int], is_blank: bool
    ) -> None:
        """`trunks` are ports that faced a switch before, which may not have connected yet."""
        if not self._arrivals.take(self._context.now):
            self._crowded_at = self._context.now
        described = {description.number: description for description in ports}
        for number, port in list(switch.ports.items()):
            if number not in described:
                self.port_removed(port.at)
            elif is_blank or described[number].mac != port.description.mac:
                # It may belong to another network now, so nothing that we knew of it holds.
                self._take_down(port)
                port.peer = None
        for description in described.values():
            at = Endpoint(switch.dpid, description.number)
            if description.is_up and self._topology.has_role(at, Role.PROBING):
                self.settle(switch.ports[at.port])
            elif description.is_up and at.port in switch.ports:
                self.prober.probe_quickly(switch.ports[at.port])
            self.port_changed(switch, description)
            switch.ports[at.port].up_since = self._context.now
            if description.is_up and at.port in trunks:
                self.set_role(switch.ports[at.port], Role.TRUNK)
        self.prober.switch_up(switch)

    def interval_changed(self) -> None:
        """Probe at the new pace, and hold no silence against a link that the old pace explains."""
        self._interval_since = self._context.now
        for switch in self._topology.connected():
            self.prober.plan_round(switch, 0)

    def excuse_silence(self, switch: Switch) -> None:
        switch.hears_since = self._context.now + _RULE_LAG

    def switch_down(self, switch: Switch) -> None:
        for port in switch.ports.values():
            self._topology.probing.discard(port.at)  # or all new host ports would wait for it
            self.drop_links(port.at, f"{self._names.switch(switch.dpid)} disconnected")

    def port_changed(self, switch: Switch, description: PortDescription) -> None:
        port = switch.ports.get(description.number)
        if port is None:
            at = Endpoint(switch.dpid, description.number)
            port = switch.ports[at.port] = Port(at, description)
        else:
            self._release_mac(port)
        port.description = description
        self._topology.port_macs[description.mac] += 1
        if not (description.is_up or (description.is_hidden and port.peer is None)):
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
        self.prober.probe_quickly(port)
        switch = self._topology.switches[port.at.dpid]
        since = port.role_since, switch.since

        def conclude() -> None:
            # A switch that was away meanwhile could not have heard a probe.
            is_undisturbed = switch.is_connected and (port.role_since, switch.since) == since
            if port.role is not Role.PROBING or not is_undisturbed:
                return
            if self._context.now < min(
                self._crowded_at + SETTLE_TIME, since[0] + _LONGEST_SETTLING
            ):
                self._context.schedule.after(SETTLE_TIME, conclude)  # its peer may be among them
            elif self._context.islands.is_closed(port.at):
                self.shut_out(port, "is on a loop through another switch")
            else:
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

    def shut_out(self, port: Port, why: str) -> None:
        self._context.journal.fault("loops", f"{self._names.port(port.at)} {why}")
        self.set_role(port, Role.LOOPED)

    def set_role(self, port: Port, role: Role) -> None:
        if port.role is role:
            return
        before, port.role, port.role_since = port.role, role, self._context.now
        self._topology.probing.discard(port.at)
        self._listeners.role_changed(port, before)
        if role is Role.EDGE and port.at in self._context.islands.segments:
            self.prober.probe_quickly(port)

    def channel_timed(self, switch: Switch, seconds: float) -> None:
        self._least_wait = min(self._least_wait, self._context.schedule.blur)
        self._timing.channel_timed(switch, seconds)

    def check_probe(self, port: Port, frame: bytes) -> tuple[Port, probes.Probe] | None:
        """The probe in a frame and the port that sent it, if it is ours and can be believed."""
        try:
            probe = probes.decode(frame, self._secret)
        except probes.ForgedProbeError:
            self._reject(port, "has a wrong signature")
            return None
        if probe is None:
            return None
        dpid, number = probe.origin
        switch = self._topology.switches.get(dpid)
        origin = switch.ports.get(number) if switch and switch.is_connected else None
        if origin is None or origin is port or Role.DOWN in (origin.role, port.role):
            return None
        return origin, probe

    def lldp_arrived(self, port: Port, frame: bytes, arrived_at: float) -> None:
        if (checked := self.check_probe(port, frame)) is None:
            return
        origin, probe = checked
        segments = self._context.islands.segments
        if segments and (port.at in segments or origin.at in segments):
            if segments.get(port.at) == segments.get(origin.at):
                origin.heard = Hearing(port.at, self._context.now)
            return
        link = self._topology.leaving.get(origin.at)
        link = link if link and link.key.dst == port.at else None
        if not probe.sequence:
            if link:
                self._timing.queue_timed(link, probe.traffic_class, arrived_at - probe.sent_at)
        elif probe.sequence <= origin.last_probe_back:
            if link is None:  # on a link, probes just overtook each other
                self._reject(port, "was seen before")
        elif link is None:
            self._consider(origin, port, probe, arrived_at)
        else:
            lost = probe.sequence - origin.last_probe_back - 1
            origin.last_probe_back = probe.sequence
            self.probe_crossed(link, arrived_at - probe.sent_at, lost)

    def probe_crossed(self, link: Link, transit: float, lost: int) -> None:
        if lost and link.heard_at >= self._topology.switches[link.key.dst.dpid].hears_since:
            link.probes_lost += lost
            link.probe_lost_at = self._context.now
        link.probes_heard += 1
        self._time(link, transit)
        self._listeners.link_timed(link)

    def add_link(self, link: Link, transit: float) -> None:
        self._time(link, transit)
        self._topology.add_link(link)
        self._context.outages.link_up(link.key)
        self._context.journal.record("link-up", f"{self._names.link(link.key)} is up")
        self._listeners.link_up(link)

    def _consider(self, origin: Port, port: Port, probe: probes.Probe, arrived_at: float) -> None:
        now, transit = self._context.now, arrived_at - probe.sent_at
        were_linked = origin.role is port.role is Role.TRUNK
        if transit > MAX_NEW_LINK_DELAY and not were_linked:
            self._reject(port, "is too old")
            return
        ends = (origin, port)
        if any(end.role is Role.EDGE and self._listeners.hosts_at(end.at) for end in ends) and all(
            now - end.up_since > _FRESH_PORT_TIME for end in ends
        ):
            self._reject(port, f"was relayed by a host from {self._names.port(origin.at)}")
            return
        origin.last_probe_back = probe.sequence
        is_news = origin.heard is None or origin.heard.at != port.at
        origin.heard, back = Hearing(port.at, now), port.heard
        is_mutual = back and back.at == origin.at and (were_linked or now - back.time < 2)
        if is_mutual:
            self._add_cable(origin, port, transit)
        if is_mutual or is_news:
            self.prober.probe(port, may_be_wide=False)

    def _add_cable(self, origin: Port, port: Port, transit: float) -> None:
        key = LinkKey(origin.at, port.at)
        for end in key:
            for old in self._topology.links_at(end):
                if old.key != key.reverse:
                    self._drop(old, "its cable was moved")
        origin.peer, port.peer = port.at, origin.at
        self.set_role(origin, Role.TRUNK)
        self.set_role(port, Role.TRUNK)
        self.add_link(Link(key, heard_at=self._context.now), transit)

    def _time(self, link: Link, transit: float) -> None:
        self._timing.link_timed(link, transit)
        link.heard_at, link.unprobed_s = self._context.schedule.now, 0.0
        if self._topology.late:
            self._topology.late.discard(link.key)

    def _may_face_its_peer(self, port: Port) -> bool:
        """No probe came back, but the link that it had may just be silent."""
        peer = port.peer and self._topology.port(port.peer)
        if not peer or peer.peer != port.at:
            return False
        return peer.role is not Role.DOWN or not self._topology.is_connected(peer.at.dpid)

    def _reject(self, port: Port, why: str) -> None:
        probe = f"a probe at {self._names.port(port.at)}"
        self._context.journal.fault("rejected_probes", f"{probe} {why}")

    def _check_silence(self) -> None:
        if self._least_wait < inf:
            self._context.heed_load(self._least_wait)
            self._least_wait = inf
        now, interval = self._context.now, self._context.interval
        late = now - max(1.5 * interval, self.prober.window)
        silent = now - SILENT_INTERVALS * interval
        if self._interval_since > late:
            return
        links = self._topology.links.values()
        for link in [link for link in links if link.heard_at + link.unprobed_s < late]:
            hears_since = self._topology.switches[link.key.dst.dpid].hears_since
            alive_at = max(link.heard_at, link.carried_at, self._interval_since, hears_since)
            if alive_at + link.unprobed_s < silent and self._has_had_its_turns(link):
                self._drop(link, "it fell silent")
            else:
                self._topology.late.add(link.key)

    def _has_had_its_turns(self, link: Link) -> bool:
        port = self._topology.switches[link.key.src.dpid].ports[link.key.src.port]
        return not link.unprobed_s or port.probes_sent - port.last_probe_back >= SILENT_INTERVALS

    def _take_down(self, port: Port) -> None:
        port.heard = None
        self.set_role(port, Role.DOWN)
        self.drop_links(port.at, f"{self._names.port(port.at)} went down")

    def drop_links(self, at: Endpoint, why: str) -> None:
        for link in self._topology.links_at(at):
            if link.key in self._topology.links:
                self._drop(link, why)

    def _drop(self, link: Link, why: str) -> None:
        self._topology.remove_link(link.key)
        self._context.outages.add(Outage(link.key, self._context.now, why))
        news = f"{self._names.link(link.key)} is down: {why}"
        self._context.journal.record("link-down", news, logging.WARNING)
        self._listeners.link_down(link)

    def _release_mac(self, port: Port) -> None:
        macs = self._topology.port_macs
        macs[port.description.mac] -= 1
        if not macs[port.description.mac]:
            del macs[port.description.mac]
