"""What becomes of a packet that a switch sends to the controller."""

from qos_app.control.common import frames
from qos_app.control.common.match import LLDP, MULTICAST
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.growth import Growth
from qos_app.control.flows.waiting import Arrival, WaitingRoom
from qos_app.control.hosts.broadcast import Broadcast
from qos_app.control.hosts.learning import Learning
from qos_app.control.hosts.routers import RouterSearch
from qos_app.control.hosts.table import Host, HostTable
from qos_app.control.network.context import Context
from qos_app.control.network.discovery import Discovery
from qos_app.control.network.topology import Endpoint, Port, Role
from qos_app.control.pipeline.placement import Conversation, Traffic
from qos_app.control.pipeline.services import Classifier

MAX_FLOWS_PER_PORT = 20_000
_ECHO_TIME = 1.0
_BROADCASTS_REMEMBERED = 2048
_LEAST_ETH_TYPE = 0x0600


class Forwarding:
    def __init__(
        self,
        context: Context,
        discovery: Discovery,
        hosts: HostTable,
        learning: Learning,
        broadcast: Broadcast,
        routers: RouterSearch,
        admission: Admission,
    ) -> None:
        self._context = context
        self._discovery = discovery
        self._hosts = hosts
        self._learning = learning
        self._broadcast = broadcast
        self._routers = routers
        self._admission = admission
        self.growth = Growth(context, hosts, admission)
        self.classifier = Classifier(context.settings.services)
        self._waiting = WaitingRoom(context, admission.chooser.reaches, self._dispatch)
        self._broadcasts: dict[bytes, tuple[Endpoint, float, bool]] = {}

    def packet_arrived(self, port: Port, frame: bytes, arrived_at: float, is_copy: bool) -> None:
        """`is_copy` says that the switches have delivered the packet already."""
        context = self._context
        try:
            packet = frames.parse(frame)
        except frames.MalformedFrameError as error:
            context.journal.fault("malformed_frames", f"a frame at {port.at}: {error}")
            return
        mac = packet.src_mac
        if not mac or mac & MULTICAST:
            context.journal.fault("malformed_frames", f"a frame at {port.at}: bad source address")
        elif mac in context.topology.port_macs or mac == frames.CONTROLLER_MAC:
            pass  # a switch's own chatter
        elif packet.headers.eth_type == LLDP:
            pass  # behind a VLAN tag, so not a probe, and never to be passed on
        else:
            self._dispatch(Arrival(port, packet, frame, arrived_at), is_copy)

    def reclassify(self) -> None:
        """The services changed. End the flows that they would now treat otherwise."""
        self.classifier = Classifier(self._context.settings.services)
        for flow in dict.fromkeys(self._admission.flows.by_match.values()):
            for talk in flow.traffic.conversations:
                if self.classifier.classify(talk.match) != (flow.service, *talk):
                    self._admission.end_conversation(flow, talk.match, "its service changed")

    def catch_up(self, port: Port) -> None:
        """Ask a new edge port the questions that were broadcast while it was being probed."""
        for frame, (origin, at, is_question) in self._broadcasts.items():
            if is_question and at >= port.up_since and origin != port.at:
                self._context.dataplane.send(port.at.dpid, [port.at.port], frame)

    def _dispatch(self, arrival: Arrival, is_copy: bool = False) -> None:
        if arrival.port.role is Role.EDGE:
            self._from_host(arrival, is_copy)
        elif arrival.port.role is Role.TRUNK:
            self._from_switch(arrival)
        elif arrival.port.role is Role.PROBING:
            self._waiting.hold(arrival)

    def _from_host(self, arrival: Arrival, is_copy: bool) -> None:
        port, packet, frame, _ = arrival
        target = self._hosts.get(packet.dst_mac, packet.vlan)
        if self._is_echo(port, frame) or self._learning.learn(packet, port.at) is None:
            return
        if self._routers.is_listening and self._routers.overhear(port.at, packet, frame, target):
            return
        dscp = self._context.mark(0) if packet.headers.is_ip else None
        if is_copy or target is None:
            self._remember(port, frame, packet.is_resolution and bool(packet.dst_mac & MULTICAST))
            if not is_copy and packet.dst_mac != frames.CONTROLLER_MAC:
                self._broadcast.deliver(frame, port.at, dscp)
        elif target.at == port.at:
            pass
        elif packet.is_resolution or (packet.headers.eth_type or 0) < _LEAST_ETH_TYPE:
            self._context.dataplane.send(target.at.dpid, [target.at.port], frame, dscp)
        else:
            self._route(arrival, target)

    def _route(self, arrival: Arrival, target: Host) -> None:
        admission, src = self._admission, arrival.port.at
        service, match, other_dscps = self.classifier.classify(arrival.packet.headers)
        flow, talk = admission.flows.by_match.get(match), Conversation(match, other_dscps)
        if flow and flow.traffic.src == src:
            admission.later_packet(flow, arrival.frame, arrival.at)
        elif flow or (service and self.growth.absorbs(service, talk, src, target)):
            # The flow's rules are yet to cover this conversation, or this leg of its way.
            if not admission.flows.by_match[match].is_dropped:
                self._context.dataplane.send(target.at.dpid, [target.at.port], arrival.frame)
        elif not admission.chooser.reaches(src.dpid, target.at.dpid):
            self._waiting.hold(arrival, target.at.dpid)
        elif admission.flows.entering[src] >= MAX_FLOWS_PER_PORT:
            self._context.journal.fault("too_many_flows", f"{src} has as many flows as a port may")
        else:
            flow = admission.new_flow(Traffic(match, src, target.at, None, other_dscps), service)
            admission.first_packet(flow, arrival.frame, arrival.at)

    def _from_switch(self, arrival: Arrival) -> None:
        """A packet in mid-path found no rule. Take it the rest of the way."""
        port, packet, frame, _ = arrival
        if packet.is_resolution:
            self._discovery.question_trunk(port)
        if port.role is Role.PROBING:
            self._waiting.hold(arrival)
        elif packet.is_resolution or packet.dst_mac & MULTICAST:
            self._broadcast.pass_on(port.at, frame)
        elif target := self._hosts.get(packet.dst_mac, packet.vlan):
            self._context.journal.counts["strays"] += 1
            self._context.dataplane.send(target.at.dpid, [target.at.port], frame)
            self._context.dataplane.audit(port.at.dpid)

    def _remember(self, port: Port, frame: bytes, is_question: bool) -> None:
        self._broadcasts.pop(frame, None)
        if len(self._broadcasts) >= _BROADCASTS_REMEMBERED:
            del self._broadcasts[next(iter(self._broadcasts))]
        self._broadcasts[frame] = port.at, self._context.now, is_question

    def _is_echo(self, port: Port, frame: bytes) -> bool:
        """A broadcast that comes back in has found a loop that probes cannot cross."""
        origin, at, _ = self._broadcasts.get(frame) or (port.at, 0.0, False)
        if origin == port.at or self._context.now - at > _ECHO_TIME:
            return False
        if not self._context.topology.has_role(origin, Role.EDGE):
            return False
        self._context.journal.fault("loops", f"{port.at} gave back a broadcast from {origin}")
        self._discovery.set_role(port, Role.LOOPED)
        return True
