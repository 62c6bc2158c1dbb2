"""Keeps a reservation on the interfaces that its packets really use.

Linux answers ARP for each of its addresses on every interface of a subnet, and sends by whichever
its routes say. A reservation's rules name one interface at each end. So where several have spoken
for an address, a rule below those brings us the packets that they miss, and it follows them.
"""

from dataclasses import dataclass, field

from qos_app.control.common import questions
from qos_app.control.common.allowance import Allowance
from qos_app.control.common.frames import Packet
from qos_app.control.common.match import Address, Match, Selector
from qos_app.control.common.rules import CONTROLLER, Kind, Rule
from qos_app.control.flows.flow import Flow
from qos_app.control.flows.index import Index
from qos_app.control.flows.placer import Placer
from qos_app.control.flows.table import FlowTable
from qos_app.control.hosts.table import Host, HostTable
from qos_app.control.network.context import Context
from qos_app.control.network.topology import Endpoint
from qos_app.control.pipeline.placement import Traffic
from qos_app.control.pipeline.priorities import Priority
from qos_app.control.pipeline.punts import PORT_LIMIT


@dataclass(eq=False)
class _Lookout:
    rules: list[Rule] = field(default_factory=list)
    turns: Allowance = field(default_factory=lambda: Allowance(per_second=1, burst=3))
    """Packets may use two interfaces at once, and a reservation cannot follow each."""


class Lookouts:
    def __init__(
        self, context: Context, hosts: HostTable, flows: FlowTable, placer: Placer
    ) -> None:
        self._context = context
        self._hosts = hosts
        self._flows = flows
        self._placer = placer
        self._lookouts: dict[Flow, _Lookout] = {}
        self._by_ends: Index[tuple[object, object]] = Index()
        hosts.on_shared.append(self._address_shared)

    def _address_shared(self, address: Address, vlan: int) -> None:
        for host in self._hosts.speakers(address, vlan):
            for flow in self._flows.reservations_of.get(host.mac, ()):
                self.review(flow)

    def catch(self, packet: Packet, sender: Host, target: Host) -> bool:
        """Whether this is a reservation's packet. If so, the reservation now names its hosts."""
        if not self._by_ends:
            return False
        watched = [
            (flow, way, _selector(way))
            for flow in self._by_ends.get((packet.headers.src, packet.headers.dst), ())
            for way in flow.traffic.directions()
            if self._may_be_between(flow, way, sender, target)
        ]
        covering = [selector for *_, selector in watched if selector.covers(packet.headers)]
        for flow, way, selector in watched:
            # Or the rules of a wider one would hide a narrower one's packets from its lookout.
            if any(each.src == selector.src and each.overlaps(selector) for each in covering):
                self._follow(flow, way, sender, target)
        return bool(covering)

    def _may_be_between(self, flow: Flow, way: Traffic, sender: Host, target: Host) -> bool:
        return sender.vlan == flow.hosts_vlan and all(
            host.mac == mac or host in self._hosts.speakers(address, host.vlan)
            for host, mac, address in zip((sender, target), way.macs, _addresses(way), strict=True)
        )

    def _follow(self, flow: Flow, way: Traffic, sender: Host, target: Host) -> None:
        context = self._context
        if way.macs == (sender.mac, target.mac) or not self._lookouts[flow].turns.take(context.now):
            return
        address, _ = _addresses(way)
        if len(flow.traffic.directions()) > 1 and way.macs[0] != sender.mac:
            # Its answers must come to the same interface, which takes them as well as any.
            frame = questions.redirection(address, sender.mac, target.mac)
            frame = questions.in_vlan(frame, target.vlan)
            context.dataplane.send(target.at.dpid, [target.at.port], frame)
        src, dst = (sender, target) if address == flow.addresses[0] else (target, sender)
        traffic = flow.traffic._replace(match=Match(dst.mac, src.mac), src=src.at, dst=dst.at)
        self._placer.reshape(flow, traffic.between(context.islands))

    def review(self, flow: Flow) -> None:
        if not flow.has_two_hosts or not (self._hosts.shared or flow in self._lookouts):
            return
        traffic, vlan, rules = flow.traffic, flow.hosts_vlan, []
        is_shared = any((address, vlan) in self._hosts.shared for address in flow.addresses)
        # The trace that finds a reservation's routers is repeated, and shows its interfaces too.
        if is_shared and flow.confirmed and flow in self._flows and traffic.is_one_leg:
            for way in traffic.directions():
                senders = self._hosts.speakers(_addresses(way)[0], vlan)
                for at in dict.fromkeys([way.src, *(host.at for host in senders)]):
                    rules += self._rules(at, _selector(way))
        self._post(flow, rules)

    def _rules(self, at: Endpoint, selector: Selector) -> list[Rule]:
        meter = PORT_LIMIT if self._context.topology.features(at.dpid).packet_meters else None
        return [
            Rule(at.dpid, Kind.PUNT, Priority.LOOKOUT, at.port, match, (CONTROLLER,), meter=meter)
            for match in selector.matches()
        ]

    def _post(self, flow: Flow, rules: list[Rule]) -> None:
        if not rules and flow not in self._lookouts:
            return
        lookout = self._lookouts.setdefault(flow, _Lookout())
        if rules == lookout.rules:
            return
        src, dst = map(int, flow.addresses)
        if not lookout.rules:
            self._by_ends.enter([(src, dst), (dst, src)], flow)
        elif not rules:
            self._by_ends.leave([(src, dst), (dst, src)], flow)
            del self._lookouts[flow]
        lookout.rules = rules
        self._context.dataplane.replace(lookout, rules)


def _selector(way: Traffic) -> Selector:
    assert way.selector
    return way.selector


def _addresses(way: Traffic) -> tuple[Address, Address]:
    selector = _selector(way)
    assert selector.src
    assert selector.dst
    return selector.src.network_address, selector.dst.network_address
