"""What becomes of a packet that a switch sends to the controller."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from qos_app.control.common import frames, groups
from qos_app.control.common.match import LLDP, MULTICAST, UNTAGGED, address_of
from qos_app.control.common.settings import Service
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.audiences import Audiences
from qos_app.control.flows.fragments import Fragments
from qos_app.control.flows.growth import Growth
from qos_app.control.flows.held_packets import HeldPackets
from qos_app.control.flows.lookouts import Lookouts
from qos_app.control.flows.placer import Placer
from qos_app.control.flows.subnets import Subnets
from qos_app.control.flows.table import FlowTable
from qos_app.control.flows.waiting import Arrival, WaitingRoom
from qos_app.control.hosts.broadcast import Broadcast
from qos_app.control.hosts.learning import Learning
from qos_app.control.hosts.loops import Loops
from qos_app.control.hosts.routers import RouterSearch
from qos_app.control.hosts.search import HostSearch
from qos_app.control.hosts.table import Host
from qos_app.control.network.context import Context
from qos_app.control.network.discovery import Discovery
from qos_app.control.network.segments import Segments
from qos_app.control.network.topology import HOSTS, Endpoint, Port, Role
from qos_app.control.pipeline.ends import Group
from qos_app.control.pipeline.placement import Conversation, Traffic
from qos_app.control.pipeline.services import Classifier, Verdict

MAX_FLOWS_PER_PORT = 20_000
_FIRST_FRAGMENT_TIME = 0.02
_ASKING_TIME = 3.0  # Linux gives up on a neighbour after this.
_LEAST_ETH_TYPE = 0x0600


class Intake(NamedTuple):
    """The parts that find or make a packet's flow."""

    flows: FlowTable
    admission: Admission
    placer: Placer
    packets: HeldPackets
    growth: Growth
    fragments: Fragments
    lookouts: Lookouts
    reaches: Callable[[int, int], bool]


class Forwarding:
    def __init__(
        self,
        context: Context,
        discovery: Discovery,
        segments: Segments,
        search: HostSearch,
        learning: Learning,
        broadcast: Broadcast,
        routers: RouterSearch,
        intake: Intake,
        subnets: Subnets,
        audiences: Audiences,
    ) -> None:
        self._context = context
        self._discovery = discovery
        self._segments = segments
        self._search = search
        self._hosts = search.hosts
        self._learning = learning
        self._broadcast = broadcast
        self._routers = routers
        self._flows, self._admission, self._placer = intake.flows, intake.admission, intake.placer
        self._packets, self._reaches = intake.packets, intake.reaches
        self.growth, self.fragments = intake.growth, intake.fragments
        self._lookouts = intake.lookouts
        self._subnets, self._audiences = subnets, audiences
        self.renew_classifier()
        self._waiting = WaitingRoom(context, self._dispatch)
        self._loops = Loops(context, discovery, broadcast)

    def packet_arrived(self, port: Port, frame: bytes, arrived_at: float, is_copy: bool) -> None:
        """`is_copy` says that the switches have delivered the packet already."""
        context = self._context
        try:
            packet = frames.parse(frame)
            is_snooped = context.edge.is_snooping and packet.dst_mac & MULTICAST and not is_copy
            report = groups.read(frame, packet.headers) if is_snooped else None
        except frames.MalformedFrameError as error:
            self._malformed(port, str(error))
            return
        mac = packet.src_mac
        if not mac or mac & MULTICAST:
            self._malformed(port, "it has a bad source address")
        elif mac == frames.CONTROLLER_MAC:
            pass
        elif mac == frames.BAIT_MAC:
            self._loops.bait_arrived(port)
        elif mac in context.topology.port_macs and mac != port.description.mac:
            pass  # a switch's own chatter; but a host on an internal port has that port's address
        elif packet.headers.eth_type == LLDP:
            pass  # behind a VLAN tag, so not a probe, and never to be passed on
        elif packet.vlan in context.edge.transit_vlans or context.edge.is_sealed(
            port.at, packet.vlan
        ):
            pass  # a circuit's frame, which no host may see
        else:
            self._dispatch(Arrival(port, packet, frame, arrived_at), is_copy, report)

    def renew_classifier(self) -> None:
        self.classifier = Classifier(self._context.settings.services, self._context.edge.watched)

    def reclassify(self) -> None:
        """The services changed. End the flows that they would now treat otherwise."""
        self.renew_classifier()
        for flow in dict.fromkeys(self._flows.by_match.values()):
            for talk in flow.traffic.conversations:
                if self.classifier.classify(talk.match) != (flow.service, *talk):
                    self._placer.end_conversation(flow, talk.match, "its service changed")

    def catch_up(self, port: Port) -> None:
        """Ask a new edge port the questions that were broadcast while it was being probed."""
        islands, since = self._context.islands, max(port.up_since, self._context.now - _ASKING_TIME)
        for frame, origin in self._loops.questions_since(since):
            is_near = islands.segments or self._broadcast.reaches(origin.dpid, port.at.dpid)
            if is_near and islands.leaves_by(port.at, origin):
                self._broadcast.send(port.at.dpid, [port.at.port], frame)
        if port.at in islands.segments:  # it may have learned them on another of its ports
            placed = (host for host in self._hosts if not self._search.is_sought(host))
            self._broadcast.introduce(placed, [port.at])

    def _malformed(self, port: Port, why: str) -> None:
        frame = f"a frame at {self._context.names.port(port.at)}"
        self._context.journal.fault("malformed_frames", f"{frame} is malformed: {why}")

    def _dispatch(
        self, arrival: Arrival, is_copy: bool = False, report: groups.Message | None = None
    ) -> None:
        if report:
            self._hear(arrival, report)
        elif arrival.port.role is Role.EDGE:
            self._from_host(arrival, is_copy)
        elif arrival.port.role is Role.TRUNK:
            self._from_switch(arrival)
        elif arrival.port.role is Role.PROBING:
            self._await_role(arrival)

    def _hear(self, arrival: Arrival, report: groups.Message) -> None:
        """The hosts at a port that is still being probed are asked once it faces them."""
        port, packet, frame, _ = arrival
        if port.role is Role.EDGE and (host := self._learning.learn(packet, port.at)):
            self._audiences.membership.hear(report, host, packet.headers.tag or UNTAGGED, frame)

    def _await_role(self, arrival: Arrival) -> None:
        port = arrival.port
        self._waiting.hold(arrival, port, lambda: port.role is not Role.PROBING)

    def _from_host(self, arrival: Arrival, is_copy: bool) -> None:
        port, packet, frame, _ = arrival
        vlan, segments = packet.vlan, self._context.islands.segments
        target, known = self._hosts.get(packet.dst_mac, vlan), self._hosts.get(packet.src_mac, vlan)
        if port.at in segments and known is None:
            self._search.seek_sender(packet)
        if self._loops.may_be_echo(port, frame) and not (known and self._is_at(known, port.at)):
            self._loops.try_port(port, frame, partial(self._learning.learn, packet, port.at))
            return
        if (sender := self._learning.learn(packet, port.at)) is None:
            return
        if is_copy and not packet.is_resolution:
            self._broadcast.copy_arrived(sender, port.at, packet.headers)
        if packet.dst_mac == frames.CONTROLLER_MAC:  # an answer, which goes no further than us
            self._broadcast.introduce([sender], segments)
        self._waiting.end_wait((packet.src_mac, vlan))
        if packet.dst_mac == frames.CONTROLLER_MAC:
            return
        if self._routers.may_have_caught(packet) and (
            self._routers.overhear(port.at, packet, frame, target)
            or self._packets.forward_if_reserved(port.at, packet, frame)
        ):
            return
        dscp = self._context.mark(0) if packet.headers.is_ip else None
        if packet.dst_mac & MULTICAST and not is_copy and self._to_group(arrival):
            return
        is_unsure = target is None or target.at in segments
        if is_unsure and not is_copy and self._awaits_target(arrival, target):
            pass
        elif is_copy or target is None:
            is_question = packet.is_resolution and bool(packet.dst_mac & MULTICAST)
            self._loops.remember(sender.at, frame, is_question)
            if not is_copy:
                self._broadcast.deliver(frame, port.at, dscp)
        else:
            self._to_host(arrival, sender, target, dscp)

    def _to_host(self, arrival: Arrival, sender: Host, target: Host, dscp: int | None) -> None:
        port, packet, frame, _ = arrival
        islands = self._context.islands
        src, dst = islands.ends(port.at, target.at)
        if src != port.at or src == dst:
            return  # it reaches its host without this port
        is_passing = not (self._is_at(sender, src) or islands.share_a_segment(src, sender.at))
        is_routable = not packet.is_resolution and (packet.headers.eth_type or 0) >= _LEAST_ETH_TYPE
        is_watched = is_routable and not is_passing and bool(self._flows.spread)
        if (
            is_passing
            or not is_routable
            or self._lookouts.catch(packet, sender, target)
            or (is_watched and self._subnets.catch(packet, src, dst))
        ):
            self._context.dataplane.send(dst.dpid, [dst.port], frame, dscp)
        elif not packet.headers.is_fragment:
            self._route(arrival, self.classifier.classify(packet.headers), target, dst)
        elif verdict := self.fragments.classify(packet, self.classifier):
            self._route(arrival, verdict, target, dst)
            self.fragments.follow(verdict.match)
        else:
            send_on = partial(self._send_later_fragment, arrival, dst, dscp)
            self._context.schedule.after(_FIRST_FRAGMENT_TIME, send_on)

    def _send_later_fragment(self, arrival: Arrival, dst: Endpoint, dscp: int | None) -> None:
        """The kernel's datapath may hand it to us just before the first, which shows its flow."""
        verdict = self.fragments.classify(arrival.packet, self.classifier)
        if verdict and (flow := self._flows.by_match.get(verdict.match)):
            self._packets.later_packet(flow, arrival.frame, arrival.at)
        else:
            self._context.dataplane.send(dst.dpid, [dst.port], arrival.frame, dscp)

    def _to_group(self, arrival: Arrival) -> bool:
        """False unless the packet is a multicast service's."""
        port, packet, frame, arrived_at = arrival
        headers = packet.headers
        if not isinstance(headers.dst, int) or not self._context.edge.is_snooping:
            return False
        if headers.is_fragment:
            verdict = self.fragments.classify(packet, self.classifier)
        else:
            verdict = self.classifier.classify(headers)
        is_flooded = groups.is_always_flooded(address_of(headers.eth_type, headers.dst))
        if verdict is None or verdict.service is None or is_flooded:
            return False
        service, match, other_dscps = verdict
        talk = Conversation(match, other_dscps)
        if flow := self._flows.by_match.get(match) or self.growth.join(verdict.service, talk):
            self._packets.later_packet(flow, frame, arrived_at)
        elif self._has_room_at(port.at):
            tree = Group(match, port.at, HOSTS, None, other_dscps)
            self._start(self._audiences.with_receivers(tree, (), packet.vlan), service, arrival)
        if headers.is_fragment:
            self.fragments.follow(match)
        return True

    def _is_at(self, host: Host, at: Endpoint) -> bool:
        return at == host.at or at in self._context.bonds.get(host.mac, ())

    def _awaits_target(self, arrival: Arrival, target: Host | None) -> bool:
        """Hold a packet while its host is asked for. Only if none answers does it go to all."""
        packet, search = arrival.packet, self._search
        if packet.is_resolution or packet.dst_mac & MULTICAST:
            return False
        if target is None:
            search.seek_destination(packet)
        key = packet.destination
        if is_held := search.may_yet_find(*key):
            self._waiting.hold(arrival, key, lambda: not search.may_yet_find(*key))
        else:
            self._waiting.end_wait(key)
        return is_held

    def _await_path(self, arrival: Arrival, target: Host) -> None:
        src, reaches = arrival.port.at.dpid, self._reaches
        if not self._context.topology.is_connected(target.at.dpid):
            self._search.seek_destination(arrival.packet)  # it may be on another switch by now
        self._waiting.hold(arrival, (src, target), lambda: reaches(src, target.at.dpid))

    def _route(self, arrival: Arrival, verdict: Verdict, target: Host, dst: Endpoint) -> None:
        src = arrival.port.at
        service, match, other_dscps = verdict
        flow, talk = self._flows.by_match.get(match), Conversation(match, other_dscps)
        bond = self._context.bonds.get(arrival.packet.src_mac, ())
        if flow and (flow.traffic.src == src or (flow.traffic.src in bond and src in bond)):
            self._packets.later_packet(flow, arrival.frame, arrival.at)
        elif flow or (service and self.growth.absorbs(service, talk, src, target)):
            # The flow's rules are yet to cover this conversation, or this leg of its way.
            if not self._flows.by_match[match].is_dropped:
                self._context.dataplane.send(dst.dpid, [dst.port], arrival.frame)
        elif not self._reaches(src.dpid, dst.dpid):
            self._await_path(arrival, target)
        elif self._has_room_at(src):
            self._start(Traffic(match, src, dst, None, other_dscps), service, arrival)

    def _has_room_at(self, src: Endpoint) -> bool:
        if is_full := self._flows.entering[src] >= MAX_FLOWS_PER_PORT:
            why = f"{self._context.names.port(src)} has as many flows as a port may"
            self._context.journal.fault("too_many_flows", why)
        return not is_full

    def _start(self, traffic: Traffic, service: Service | None, arrival: Arrival) -> None:
        flow = self._admission.new_flow(traffic, service)
        self._packets.first_packet(flow, arrival.frame, arrival.at)
        self._admission.start(flow)

    def _from_switch(self, arrival: Arrival) -> None:
        """A packet in mid-path found no rule. Take it the rest of the way."""
        port, packet, frame, _ = arrival
        if packet.is_resolution:
            self._discovery.question_trunk(port)
        sender = self._hosts.get(packet.src_mac, packet.vlan)
        if sender is None or sender.at in self._context.islands.segments:
            if packet.dst_mac == frames.CONTROLLER_MAC:
                self._segments.host_answered(port)
            elif sender is None:
                self._search.seek_sender(packet)
        if port.role is not Role.TRUNK:
            self._dispatch(arrival)
        elif packet.dst_mac == frames.CONTROLLER_MAC:
            pass
        elif packet.is_resolution or packet.dst_mac & MULTICAST:
            self._broadcast.pass_on(port.at, frame)
        elif target := self._hosts.get(packet.dst_mac, packet.vlan):
            is_caught = sender and self._routers.may_have_caught(packet)
            if sender and is_caught and self._routers.overhear(sender.at, packet, frame, target):
                return
            self._context.journal.counts["strays"] += 1
            _, dst = self._context.islands.ends(port.at, target.at)
            self._context.dataplane.send(dst.dpid, [dst.port], frame)
            self._context.dataplane.audit(port.at.dpid)
