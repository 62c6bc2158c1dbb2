"""What becomes of a packet that a switch sends to the controller."""

from collections import deque

from qos_app.control.common import frames
from qos_app.control.common.match import LLDP, MULTICAST
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.flow import Flow
from qos_app.control.hosts.broadcast import Broadcast
from qos_app.control.hosts.learning import Learning
from qos_app.control.hosts.table import Host
from qos_app.control.network.context import Context
from qos_app.control.network.discovery import Discovery
from qos_app.control.network.topology import Endpoint, Port, Role
from qos_app.control.pipeline.services import Classifier

MAX_FLOWS_PER_PORT = 20_000
_HOLD_TIME, _RETRY_TIME = 3.0, 0.05
_PACKETS_HELD = 4096
_PACKETS_HELD_PER_FLOW = 512
_ECHO_TIME = 1.0
_BROADCASTS_REMEMBERED = 2048
_LEAST_ETH_TYPE = 0x0600
# How long after an install packets may still come that were sent to us before it.
_IN_FLIGHT_TIME = 1.0


class Forwarding:
    def __init__(
        self,
        context: Context,
        discovery: Discovery,
        learning: Learning,
        admission: Admission,
        broadcast: Broadcast,
    ) -> None:
        self._context = context
        self._discovery = discovery
        self._learning = learning
        self._admission = admission
        self._broadcast = broadcast
        self.classifier = Classifier(context.settings.services)
        self._held: deque[tuple[Port, bytes, float]] = deque()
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
        elif port.role is Role.EDGE:
            self._from_host(port, packet, frame, arrived_at, is_copy)
        else:
            if port.role is Role.TRUNK and packet.is_resolution:
                self._discovery.question_trunk(port)
            if port.role is Role.TRUNK:
                self._deliver_stray(port, packet, frame)
            elif port.role is Role.PROBING:
                self._hold(port, frame, arrived_at)

    def reclassify(self) -> None:
        """The services changed. End the flows that they would now treat otherwise."""
        self.classifier = Classifier(self._context.settings.services)
        for flow in list(self._context.flows.by_match.values()):
            service, _ = self.classifier.classify(flow.match)
            # A rule that ignores DSCP may now cover packets of more than one service.
            if service != flow.service or self.classifier.splits_by_dscp(flow.match):
                self._admission.remove(flow, "its service changed")
            else:
                flow.rank = self._admission.rank_of(service)

    def catch_up(self, port: Port) -> None:
        """Ask a new edge port the questions that were broadcast while it was being probed."""
        for frame, (origin, at, is_question) in self._broadcasts.items():
            if is_question and at >= port.up_since and origin != port.at:
                self._context.dataplane.send(port.at.dpid, [port.at.port], frame)

    def _from_host(
        self, port: Port, packet: frames.Packet, frame: bytes, arrived_at: float, is_copy: bool
    ) -> None:
        context = self._context
        target = context.hosts.by_mac.get(packet.dst_mac)
        if self._is_echo(port, frame) or self._learning.learn(packet, port.at) is None:
            return
        dscp = 0 if packet.headers.is_ip else None
        if is_copy or target is None:
            self._remember(port, frame, packet.is_resolution and bool(packet.dst_mac & MULTICAST))
            if not is_copy and packet.dst_mac != frames.CONTROLLER_MAC:
                self._broadcast.deliver(frame, port.at, dscp)
        elif target.at == port.at:
            pass
        elif packet.is_resolution or (packet.headers.eth_type or 0) < _LEAST_ETH_TYPE:
            context.dataplane.send(target.at.dpid, [target.at.port], frame, dscp)
        else:
            self._route(port, packet, frame, arrived_at, target)

    def _route(
        self, port: Port, packet: frames.Packet, frame: bytes, arrived_at: float, target: Host
    ) -> None:
        context, admission = self._context, self._admission
        service, match = self.classifier.classify(packet.headers)
        if flow := context.flows.by_match.get(match):
            self._join(flow, frame, arrived_at)
        elif not admission.best_effort.reaches(port.at.dpid, target.at.dpid):
            self._hold(port, frame, arrived_at)
        elif context.flows.entering[port.at] >= MAX_FLOWS_PER_PORT:
            context.journal.fault("too_many_flows", f"{port.at} has as many flows as a port may")
        else:
            flow = admission.new_flow(match, port.at, target.at, service)
            flow.waiting, flow.asked_at = [frame], arrived_at
            admission.start(flow)

    def _join(self, flow: Flow, frame: bytes, arrived_at: float) -> None:
        if flow.waiting is None:
            self._admission.forward(flow, [frame])
            if not flow.is_installing and arrived_at - flow.installed_at > _IN_FLIGHT_TIME:
                self._context.dataplane.audit(flow.src.dpid)
        elif len(flow.waiting) < _PACKETS_HELD_PER_FLOW:
            flow.waiting.append(frame)
        else:
            self._context.journal.fault("dropped_packets", f"flow {flow.id} outran its set-up")

    def _deliver_stray(self, port: Port, packet: frames.Packet, frame: bytes) -> None:
        """A packet in mid-path found no rule. Take it the rest of the way."""
        target = self._context.hosts.by_mac.get(packet.dst_mac)
        if target and not packet.is_resolution:
            self._context.journal.counts["strays"] += 1
            self._context.dataplane.send(target.at.dpid, [target.at.port], frame)
            self._context.dataplane.audit(port.at.dpid)

    def _hold(self, port: Port, frame: bytes, arrived_at: float) -> None:
        """Keep a packet for a moment, since discovery may be about to find its way."""
        if len(self._held) >= _PACKETS_HELD or self._context.now - arrived_at > _HOLD_TIME:
            self._context.journal.fault("dropped_packets", f"no path for a packet at {port.at}")
            return
        if not self._held:
            self._context.schedule.after(_RETRY_TIME, self._retry_held)
        self._held.append((port, frame, arrived_at))

    def _retry_held(self) -> None:
        held, self._held = self._held, deque()
        for port, frame, arrived_at in held:
            if self._context.topology.is_connected(port.at.dpid):
                self.packet_arrived(port, frame, arrived_at, is_copy=False)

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
