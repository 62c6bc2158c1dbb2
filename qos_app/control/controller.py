"""The controller as its adapters see it: one method for each thing that can happen."""

import logging
from collections.abc import Iterable, Sequence
from functools import partial
from operator import attrgetter

from qos_app.control.common.failure import Failure
from qos_app.control.common.match import LLDP, Match
from qos_app.control.common.rules import TRANSITS, TREE, Count, Kind, Rule
from qos_app.control.common.settings import Settings
from qos_app.control.flows.audiences import Audiences
from qos_app.control.flows.flow import Flow
from qos_app.control.flows.forwarding import Forwarding
from qos_app.control.flows.recovery import Recovery
from qos_app.control.flows.subnets import Subnets
from qos_app.control.flows.wiring import FlowListeners, FlowParts
from qos_app.control.hosts.broadcast import Broadcast
from qos_app.control.hosts.learning import HostListeners, Learning
from qos_app.control.hosts.membership import Membership
from qos_app.control.hosts.routers import RouterSearch
from qos_app.control.hosts.search import HostSearch
from qos_app.control.hosts.table import Host, HostTable
from qos_app.control.network.context import Context
from qos_app.control.network.discovery import Discovery, Listeners
from qos_app.control.network.freshness import Freshness
from qos_app.control.network.isolation import Isolator
from qos_app.control.network.linkview import LinkView
from qos_app.control.network.monitor import Monitor, Readings
from qos_app.control.network.names import bridge_name
from qos_app.control.network.outages import Outage
from qos_app.control.network.probes import WIDE_ADDRESS
from qos_app.control.network.segments import Segments
from qos_app.control.network.topology import (
    ABSENCE,
    HOSTS,
    LOCAL,
    Endpoint,
    Features,
    Link,
    LinkKey,
    Port,
    PortDescription,
    Queues,
    Role,
    Shaping,
    Switch,
)
from qos_app.control.pipeline.ends import Attachment
from qos_app.control.pipeline.punts import punt_rules
from qos_app.control.requests.circuits import Circuits
from qos_app.control.requests.drains import Drains
from qos_app.control.requests.locator import Locator
from qos_app.control.requests.records import DrainRecord, Record, ReservationRecord, Store
from qos_app.control.requests.whereabouts import Whereabouts
from qos_app.control.requests.wiring import RequestParts

_TREATMENT = attrgetter("priority_queue", "isolation", "marking")
_LLDP = LLDP.to_bytes(2, "big")


class Controller:
    def __init__(self, context: Context, store: Store, secret: bytes) -> None:
        """`secret` signs probes and seeds reservation ids: it must be random, and new each run."""
        self.context = context
        self._name_switches()
        self._stale_punts: set[int] = set()
        self.view = LinkView(context)
        self.hosts = hosts = HostTable()
        self._isolator = Isolator(context, self._isolation_changed)
        told = FlowListeners(self._reservation_changed, self._flow_amended, self._flow_placed)
        parts = FlowParts(context, self.view, self._isolator, hosts, told)
        self.flows, self.lifecycle, self.ledger = parts.flows, parts.lifecycle, parts.ledger
        self.calendar, self._placer = parts.calendar, parts.placer
        self._reconciler, self.accounting = parts.reconciler, parts.accounting
        self._upset, self.chooser = parts.lifecycle.upset, parts.chooser
        self.worst_cases = parts.worst_cases
        self.monitor = Monitor(context, self.view, self.accounting.censuses)
        self.broadcast = Broadcast(context, hosts, self._isolator.follow_tree)
        listeners = Listeners(
            self._link_up, self.view.sample_timing, self._link_down, self._role_changed, hosts.at
        )
        self.discovery = Discovery(context, secret, listeners)
        self._freshness = Freshness(context, self.discovery.prober)
        self._segments = Segments(context, self.discovery, hosts.at, self._segments_changed)
        search = HostSearch(context, hosts, self.broadcast)
        news = HostListeners(self._host_found, self._host_left, self._has_flows, self._rebonded)
        self.learning = Learning(context, search, self.broadcast, news)
        routers = RouterSearch(context, hosts, self.broadcast, secret)
        self._membership = Membership(context, hosts, self.broadcast)
        followers = self.flows, self._placer, self._edge_changed
        self._subnets = Subnets(context, search, routers, *followers)
        self._audiences = Audiences(context, search, self._membership, *followers)
        self.forwarding = Forwarding(
            context, self.discovery, self._segments, search, self.learning, self.broadcast,
            routers, parts.intake, self._subnets, self._audiences,
        )  # fmt: skip
        self._whereabouts = Whereabouts(
            context, self.flows, self.lifecycle, self._placer, search, routers
        )
        circuits = Circuits(context, hosts, self.flows, self._seal_changed)
        locator = Locator(search, self._whereabouts, circuits, self._subnets, self._audiences)
        self._requests = RequestParts(context, parts, locator, store, secret)
        self.reservations, self.history = self._requests.reservations, self._requests.history
        self._recovery = Recovery(
            context, hosts, self.learning, self.flows, self.lifecycle, self.ledger,
            parts.admission, self.forwarding, self._audiences,
        )  # fmt: skip
        self.drains = Drains(
            context, self.flows, self.ledger, self.calendar, self._reconciler, self._recovery,
            self.broadcast, store, secret,
        )  # fmt: skip

    def restore(self, stored: Iterable[Record]) -> None:
        """Take back some of the store, oldest first, before any switch is up or any timer runs."""
        for record in stored:
            if isinstance(record, DrainRecord):
                self.drains.restore(record)
            elif not isinstance(record, ReservationRecord):
                self.history.restore(record)
            elif flow := self._requests.register.restore(record):
                self._recovery.expect(flow, record.metered_bps)

    def inherit(self, rule: Rule) -> None:
        """An earlier run left this rule on a switch that is about to come up."""
        self._recovery.inherit(rule)

    @property
    def is_recovering(self) -> bool:
        """Whether flows may yet claim rules that an earlier run left."""
        return self._recovery.is_under_way

    def may_take_back(self, flow_id: str) -> bool:
        """Whether the id is from an earlier run, whose flows are not all known yet."""
        return self._recovery.may_find_flows and bool(self.flows.ids.successor_of(flow_id))

    def switch_up(
        self,
        dpid: int,
        ports: Sequence[PortDescription],
        features: Features,
        inherited: Sequence[Rule],
        is_blank: bool = False,
    ) -> None:
        """`inherited` are the rules that an earlier run of the controller left on the switch.

        One that `is_blank` has none of our rules, so it may be another switch with the same dpid.
        """
        context = self.context
        is_alone = not any(context.topology.connected())
        context.outages.switch_up(dpid, (port.mac for port in ports), is_alone)
        switch = context.topology.switches.setdefault(dpid, Switch(dpid))
        has_changed = switch.features != features
        switch.features, switch.is_connected, switch.since = features, True, context.now
        context.topology.version += 1
        context.journal.names.learn(dpid, bridge_name(ports))
        called = context.names.switch(dpid)
        lacks = [name for name in ("meters", "groups") if not getattr(features, name)]
        without = f", without {' or '.join(lacks)}" if lacks else ""
        context.journal.record("switch-up", f"{called} is connected{without}")
        self._install_punts(dpid)
        self._recovery.switch_up(dpid)
        self.ledger.switch_returned(dpid)
        trunks = {r.in_port for r in inherited if r.in_port and r.kind in (*TRANSITS, Kind.TREE)}
        trunks |= {at[1] for at in context.drained if isinstance(at, tuple) and at[0] == dpid}
        self.discovery.switch_up(switch, ports, trunks, is_blank)
        self.broadcast.switch_up(dpid)
        self._freshness.switch_up(switch)
        if has_changed:
            self._reinstall_through(switch, f"{called} came back with other features")

    def switch_down(self, dpid: int, why: str) -> None:
        context = self.context
        switch = context.topology.switches[dpid]
        switch.is_connected, switch.since = False, context.now
        context.topology.version += 1
        called = context.names.switch(dpid)
        context.journal.record("switch-down", f"{called} is gone: {why}", logging.WARNING)
        context.outages.add(Outage(dpid, context.now, why))
        self.discovery.switch_down(switch)
        self._reinstall(self._flows_ending_at(switch), f"{called} was away")
        since = switch.since
        context.schedule.after(ABSENCE, lambda: self._forget_switch(switch, since))

    def port_changed(self, dpid: int, description: PortDescription) -> None:
        switch = self.context.topology.switches[dpid]
        self.discovery.port_changed(switch, description)
        if description.number == LOCAL or not self.context.journal.names.plain(dpid):
            ports = (port.description for port in switch.ports.values())
            self.context.journal.names.learn(dpid, bridge_name(ports))
        self._configure_port(switch.ports[description.number])

    def port_removed(self, at: Endpoint) -> None:
        self.discovery.port_removed(at)
        self._isolator.forget(at)

    def queues_listed(self, dpid: int, queues: Queues) -> None:
        switch = self.context.topology.switches[dpid]
        if queues != switch.features.queues:
            switch.features = switch.features._replace(queues=queues)
            why = f"the queues of {self.context.names.of(dpid)} changed"
            self.context.journal.record("queues-changed", why)
            self._reinstall_through(switch, why)

    def channel_timed(self, dpid: int, seconds: float) -> None:
        self.discovery.channel_timed(self.context.topology.switches[dpid], seconds)

    def ports_counted(self, dpid: int, readings: Readings) -> None:
        self.monitor.ports_counted(self.context.topology.switches[dpid], readings)

    def flows_counted(self, counts: Iterable[tuple[Flow, Count]]) -> None:
        """What one switch's rules of one kind have counted since their last reading."""
        self.accounting.count(counts)

    def rule_retired(self, flow: Flow, count: Count) -> None:
        """The last that a rule or a meter counted before it went."""
        self.accounting.credit(flow, count)
        self.history.rule_retired(flow)

    def packet_arrived(self, at: Endpoint, frame: bytes, arrived_at: float, is_copy: bool) -> None:
        context = self.context
        port = context.topology.port(at)
        if port is None:
            return
        is_lldp = frame[12:14] == _LLDP
        if not (is_lldp and port.role is Role.TRUNK) and not port.packet_ins.take(context.now):
            why = f"{context.names.port(at)} sends the controller too much"
            context.journal.fault("throttled_packets", why)
        elif is_lldp:
            self.discovery.lldp_arrived(port, frame, arrived_at)
        elif frame.startswith(WIDE_ADDRESS):
            self._segments.probe_arrived(port, frame, arrived_at)
        else:
            context.journal.counts["packet_ins"] += 1
            self.forwarding.packet_arrived(port, frame, arrived_at, is_copy)

    def flow_expired(self, flow: Flow, match: Match) -> None:
        if flow not in self.flows:
            pass
        elif flow.traffic.has_fragments and match.is_fragment:
            self.forwarding.fragments.stopped(flow)
        else:
            self._placer.end_conversation(flow, match, "it went idle")

    def rule_lost(self, flow: Flow, why: str) -> None:
        """A switch lacks a rule that it had confirmed."""
        if flow in self.flows:
            self._reinstall([flow], why)

    def probes_missed(self, dpid: int) -> None:
        """The switch lacks the rule that brings us probes, or did until just now."""
        if switch := self.context.topology.switches.get(dpid):
            self.discovery.excuse_silence(switch)

    def shaping_read(self, at: Endpoint, shaping: Shaping) -> None:
        """The rates that the port is shaped to, learned some other way than by OpenFlow."""
        if (port := self.context.topology.port(at)) and port.shaping != shaping:
            port.shaping = shaping
            self._configure_port(port)

    def reconfigure(self, settings: Settings) -> None:
        """Apply new settings. A flow is touched only if they change what it is or asks for."""
        context = self.context
        old, context.settings = context.settings, settings
        self._name_switches()
        has_new_classes = (old.services, old.updates) != (settings.services, settings.updates)
        if old.services != settings.services:
            self.view.learn_services()
            self.forwarding.reclassify()
            self._audiences.review_snooping()
            for dpid in context.topology.switches:
                self._install_punts(dpid)
        for switch in context.topology.switches.values():
            for port in switch.ports.values():
                self._configure_port(port, anew=has_new_classes)
            if old.marking != settings.marking:
                self.broadcast.switch_up(switch.dpid)
        if _TREATMENT(old) != _TREATMENT(settings):
            self._reinstall(self.flows.by_id.values(), "its queue or its marking changed")
        if old.interval != settings.interval:
            context.schedule.restart_periods()
            self.discovery.interval_changed()

    def _name_switches(self) -> None:
        given = self.context.settings.switches
        self.context.journal.names.configure({dpid: each.name for dpid, each in given.items()})

    def _reservation_changed(self, flow: Flow) -> None:
        self._requests.changed(flow)

    def _flow_amended(self, flow: Flow, has_new_terms: bool) -> None:
        if flow.is_reservation:
            self._requests.amended(flow, has_new_terms)

    def _flow_placed(self, flow: Flow) -> None:
        self._recovery.placed(flow)
        if flow.is_reservation:
            self._requests.placed(flow)

    def _install_punts(self, dpid: int) -> None:
        def done(failure: Failure | None) -> None:
            if failure and self.context.topology.is_connected(dpid):
                self.context.journal.fault("failed_installs", failure.cause)

        self._stale_punts.discard(dpid)
        if switch := self.context.topology.switches.get(dpid):
            rules = punt_rules(switch, self.context.settings, self.context.edge)
            self.context.dataplane.replace(dpid, rules, done)

    def _edge_changed(self) -> None:
        self.forwarding.renew_classifier()
        for dpid in self.context.topology.switches:
            self._install_punts(dpid)

    def _seal_changed(self, end: Attachment, is_sealed: bool) -> None:
        self._install_punts(end.at.dpid)
        self.broadcast.seals_changed(end.at.dpid)
        if is_sealed:
            self.learning.vlan_lost(*end)
            self._members_lost(*end)

    def _members_lost(self, at: Endpoint, vlan: int | None = None) -> None:
        self._membership.port_lost(at, vlan)
        self._subnets.port_lost(at, vlan)
        self._upset(flow for flow in self.flows.at_port.get(at, ()) if flow.traffic.has_mesh)

    def _reinstall_through(self, switch: Switch, why: str) -> None:
        for port in switch.ports.values():
            self._configure_port(port)
        on_link = self.ledger.on_link
        passing = [flow for key in on_link if key.src.dpid == switch.dpid for flow in on_link[key]]
        self._reinstall(passing + self._flows_ending_at(switch), why)

    def _reinstall(self, flows: Iterable[Flow], why: str) -> None:
        for flow in flows:
            self.ledger.doubt(flow, why)
            self._upset([flow])

    def _forget_switch(self, switch: Switch, since: float) -> None:
        if switch.is_connected or switch.since != since:
            return
        for port in list(switch.ports.values()):
            self.port_removed(port.at)
        del self.context.topology.switches[switch.dpid]
        self.context.dataplane.replace(switch.dpid, [])
        self.broadcast.forget_switch(switch.dpid)

    def _configure_port(self, port: Port, *, anew: bool = False) -> None:
        links = [
            link for link in self.context.topology.links_at(port.at) if link.key.src == port.at
        ]
        for link in links:
            self._configure_link(link, anew=anew)
        if port.role is Role.EDGE and not links:
            to_hosts = LinkKey(port.at, HOSTS)
            self._isolator.review(to_hosts)
            self.calendar.bounds.review_host_port(port.at, self.flows.at_port.get(port.at, ()))
            self._reconciler.link_resized(to_hosts)
            self._reconciler.link_resized(to_hosts.reverse)

    def _configure_link(self, link: Link, *, anew: bool = False) -> None:
        self.monitor.configure(link, anew=anew)
        self._isolator.review(link.key)
        self.calendar.bounds.outlets.review(link.key.src)
        self._reconciler.link_resized(link.key)

    def _isolation_changed(self, at: Endpoint) -> None:
        self.calendar.bounds.outlets.review(at)
        if at.port == TREE:
            self.broadcast.switch_up(at.dpid)
            return
        passing = self.ledger.on_link.get(self.context.topology.key_from(at), {})
        flows = [*passing, *self.flows.at_port.get(at, ())]
        unbooked = [flow for flow in flows if flow.wanted and not flow.wanted.booked_bps]
        self._reinstall(unbooked, f"the isolation at {self.context.names.port(at)} changed")

    def _link_up(self, link: Link) -> None:
        self._configure_link(link)
        self._segments.wake()
        self.broadcast.link_up()

    def _link_down(self, link: Link) -> None:
        self.view.stop_advertising(link)
        self._segments.wake()
        self.broadcast.link_down(link.key)
        self._reconciler.link_down(link.key)

    def _role_changed(self, port: Port, before: Role) -> None:
        self._segments.wake()
        self.broadcast.role_changed(port)
        if Role.EDGE in (before, port.role) and port.at.dpid not in self._stale_punts:
            self._stale_punts.add(port.at.dpid)
            self.context.schedule.after(0, partial(self._install_punts, port.at.dpid))
        if port.role is Role.EDGE:
            self._configure_port(port)
            self.forwarding.catch_up(port)
            self._membership.ask_at(port.at)
        else:
            self.learning.port_lost(port.at)
        if before is Role.EDGE:
            self._members_lost(port.at)
        self._upset(self.flows.at_port.get(port.at, ()))

    def _segments_changed(self) -> None:
        """Traffic of hosts on a segment may now meet us at other ports."""
        islands = self.context.islands
        for host in [host for at in islands.segments for host in self.hosts.at(at)]:
            self._host_found(host)
            for flow in list(self.flows.started_with(host)):
                if flow.traffic.between(islands) != flow.traffic:
                    self._placer.end(flow, "its host is now reached by another port")

    def _host_found(self, host: Host) -> None:
        self.context.outages.host_found(host.at)
        self._whereabouts.follow(host, self.hosts.sole_claims_of(host))
        self.broadcast.host_found(host)
        self._subnets.host_found(host)
        self._audiences.host_found(host)

    def _host_left(self, host: Host, why: str) -> None:
        for flow in list(self.flows.started_with(host)):
            if flow.traffic.macs[1] == host.mac:
                # Left to drain, its rules would lead nowhere, and Open vSwitch would go by its
                # cache of them for a moment after the next flow had replaced them.
                self.context.dataplane.replace(flow, [])
            self._placer.end(flow, why)

    def _rebonded(self, mac: int) -> None:
        flows = [*self.flows.of_host.get(mac, ()), *self.flows.reservations_of.get(mac, ())]
        self._reinstall([flow for flow in flows if flow.wanted], "its host's bond changed")

    def _has_flows(self, host: Host) -> bool:
        return any(self.flows.started_with(host)) or host.mac in self.flows.reservations_of

    def _flows_ending_at(self, switch: Switch) -> list[Flow]:
        at_port = self.flows.at_port
        return [flow for port in switch.ports.values() for flow in at_port.get(port.at, ())]
