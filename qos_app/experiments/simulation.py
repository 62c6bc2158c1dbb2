"""The real control core on simulated time, with a fluid model in place of switches.

The controller learns everything as it does from switches: links from its signed probes, and load
from counters. A booked flow sends at its full rate along the path last installed for it.
"""

import logging
import random
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from ipaddress import IPv6Address
from itertools import count, repeat

from qos_app.control.common.failure import Done
from qos_app.control.common.journal import Journal
from qos_app.control.common.rules import Count, Kind, Rule
from qos_app.control.common.schedule import Schedule
from qos_app.control.common.settings import Settings
from qos_app.control.controller import Controller
from qos_app.control.flows.flow import Flow
from qos_app.control.network.context import Context
from qos_app.control.network.probes import WIDE_ADDRESS
from qos_app.control.network.topology import Endpoint, Features, PortCounters, PortDescription
from qos_app.control.requests.records import Record
from qos_app.experiments.fluid import FRAME_BYTES, FluidLink
from qos_app.formats import Topology, TopologyLink

STEP_S = 1 / 16
_START_UP_S = 2.0
_HOST_PORT = 1
_CHANNEL_S = 0.001
_TIMING_NOISE_MS = 0.2


@dataclass(eq=False, slots=True, kw_only=True)
class Wire(FluidLink):
    """A link with a far end and a byte counter."""

    dst: Endpoint
    loss: float = 0.0
    sent_bytes: float = 0.0
    counted_at: float = 0.0

    def count(self, now: float) -> int:
        """Bring the byte counter up to date. Call it before any change of load."""
        self.sent_bytes += self.utilisation * self.capacity_mbps * 125e3 * (now - self.counted_at)
        self.counted_at = now
        return int(self.sent_bytes)


@dataclass(eq=False, slots=True, kw_only=True)
class QuietWire(Wire):
    """It carries nothing but the run's flows."""

    background: float = 0.0
    usual_background: float = 0.0


def link_ends(topology: Topology) -> list[tuple[Endpoint, Endpoint]]:
    """The switches and ports that a simulation gives each link."""
    ports = {
        node.name: map(Endpoint, repeat(dpid), count(_HOST_PORT + 1))
        for dpid, node in enumerate(topology.nodes, 1)
    }
    return [(next(ports[link.src]), next(ports[link.dst])) for link in topology.links]


@contextmanager
def quiet() -> Iterator[None]:
    """The controller would warn of every flow that passes its limit."""
    log = logging.getLogger("qos_app")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def _lossless(way: TopologyLink, dst: Endpoint) -> Wire:
    return Wire(way.capacity_mbps, way.delay_ms, dst=dst)


def _described(dpid: int, port: int, speed_mbps: float) -> PortDescription:
    return PortDescription(port, f"s{dpid}-eth{port}", dpid << 16 | port, True, speed_mbps)


class Simulation:
    """A controller, and the `Dataplane` and `Store` that it talks to. Each switch has one host."""

    def __init__(
        self,
        topology: Topology,
        settings: Settings,
        seed: int,
        make_wire: Callable[[TopologyLink, Endpoint], Wire] = _lossless,
    ) -> None:
        self.schedule = Schedule()
        self.journal = Journal(self.schedule)
        # Two sources of chance, so that best-effort traffic is the same whatever the probes do.
        self._noise, self._traffic = random.Random(2 * seed), random.Random(2 * seed + 1)
        self._dpids = {node.name: dpid for dpid, node in enumerate(topology.nodes, 1)}
        self._ports: dict[int, dict[int, Wire]] = {dpid: {} for dpid in self._dpids.values()}
        self._routes: dict[Flow, list[Wire]] = {}
        self._entries: dict[int, dict[Flow, Rule]] = {dpid: {} for dpid in self._ports}
        self._counted_at: dict[Flow, float] = {}
        self._awaited: dict[Hashable, Done] = {}
        self._ends = link_ends(topology)
        for link, ends in zip(topology.links, self._ends, strict=True):
            for way, src, dst in zip(link.directions(), ends, reversed(ends), strict=True):
                self._ports[src.dpid][src.port] = make_wire(way, dst)
        context = Context(settings, self.schedule, self.journal, self, lambda: self.schedule.now)
        self.controller = Controller(context, self, b"simulation")
        self._start_up()

    def address(self, node: str) -> IPv6Address:
        """All in one subnet, however many there are."""
        return IPv6Address("fd00::") + self._dpids[node]

    def run_until(self, time: float) -> None:
        self._finish_event()
        while self.schedule.now + STEP_S <= time:
            self.schedule.advance(self.schedule.now + STEP_S, self._finish_event)

    def _finish_event(self) -> None:
        """What the controller puts off until its messages have left, such as telling policies."""
        while self.schedule.do_chores():
            pass

    def wires(self) -> list[Wire]:
        return [wire for ports in self._ports.values() for wire in ports.values()]

    def route(self, flow: Flow) -> list[Wire]:
        return self._routes.get(flow, [])

    def cut(self, link_number: int) -> None:
        """Take both ports of one of the topology's links down."""
        for dpid, port in self._ends[link_number]:
            self._ports[dpid][port].loss = 1.0
            self.controller.port_changed(dpid, _described(dpid, port, 0.0)._replace(is_up=False))

    def true_delay_ms(self, flow: Flow) -> float:
        return sum(wire.delay_ms for wire in self._routes[flow])

    def install(
        self, owner: Hashable, rules: Sequence[Rule], done: Done, on_entered: object
    ) -> None:
        if isinstance(owner, Flow):
            self._counted_at.setdefault(owner, self.schedule.now)
            self._entries[owner.traffic.src.dpid][owner] = rules[-1]
            path = (owner.wanted and owner.wanted.path) or ()
            self._reroute(owner, [self._ports[src.dpid][src.port] for src, _ in path])
        self.replace(owner, rules, done)

    def replace(self, owner: Hashable, rules: Sequence[Rule], done: Done | None = None) -> None:
        def confirm() -> None:
            if self._awaited.get(owner) is done:
                self._awaited.pop(owner)(None)

        if done:
            self._awaited[owner] = done
            self.schedule.after(_CHANNEL_S, confirm)

    def withdraw(self, owner: Hashable) -> None:
        self._awaited.pop(owner, None)
        if isinstance(owner, Flow) and owner in self._routes:
            self._reroute(owner, [])
            del self._routes[owner], self._counted_at[owner]
            del self._entries[owner.traffic.src.dpid][owner]

    def confirm(self, dpid: int, done: Done) -> None:
        done(None)

    def discard(self, inherited: Sequence[Rule], owner: Hashable, drains: bool) -> None:
        """These switches start empty."""

    def set_tree(self, dpid: int, ports: Sequence[int], on_refused: object) -> None:
        """Nothing is broadcast."""

    def limit(self, at: Endpoint, meter: object, on_refused: object) -> None:
        """Best effort yields to booked flows by itself."""

    def stop_limiting(self, at: Endpoint) -> None:
        """As `limit`."""

    def send_probe(self, at: Endpoint, frame: bytes, queue: int | None) -> None:
        if frame.startswith(WIDE_ADDRESS):  # there is no other switch for it to find
            return
        wire = self._ports[at.dpid].get(at.port)
        if wire and not (wire.loss and self._noise.random() < wire.loss):
            queueing = wire.queueing_ms * self._noise.uniform(0.5, 1.5)
            noise = self._noise.uniform(0, _TIMING_NOISE_MS)
            transit = _CHANNEL_S + (wire.propagation_ms + queueing + noise) / 1000
            arrival = self.schedule.now + transit
            self.schedule.after(
                transit, lambda: self.controller.packet_arrived(wire.dst, frame, arrival, False)
            )

    def time_channel(self, dpid: int) -> None:
        self.controller.channel_timed(dpid, _CHANNEL_S)

    def poll(self, dpid: int, entries: Sequence[Kind]) -> None:
        now, readings = self.schedule.now, {}
        if Kind.BOOKED_ENTRY in entries:
            self.controller.flows_counted(self._count_entries(dpid))
        for port, wire in self._ports[dpid].items():
            back = self._ports[wire.dst.dpid][wire.dst.port]
            sent, received = wire.count(now), int(back.count(now) * (1 - back.loss))
            counters = PortCounters(received // FRAME_BYTES, sent // FRAME_BYTES, received, sent)
            readings[port] = counters, now
        self.controller.ports_counted(dpid, readings)

    def _count_entries(self, dpid: int) -> Iterator[tuple[Flow, Count]]:
        now = self.schedule.now
        for flow, rule in self._entries[dpid].items():
            if flow.booked_bps:
                size = int(flow.booked_bps / 8 * (now - self._counted_at[flow]))
                self._counted_at[flow] = now
                yield flow, Count(rule, -(-size // FRAME_BYTES), size)

    def count_rules(self, owner: Hashable, then: Callable[[list[Count]], None]) -> None:
        then([])

    def send(self, dpid: int, ports: Iterable[int], frame: bytes, dscp: int | None = None) -> None:
        """Hosts are known from the start, and need no frames."""

    def send_by(self, rule: Rule, frame: bytes) -> None:
        """Reservations come before their traffic, so no packet waits at the controller."""

    def count_floods(self, dpid: int, on_counted: object) -> None:
        """No host sends any."""

    def count_sent(self, at: Endpoint, then: object) -> None:
        """These counters are always fresh, so there is nothing to learn of them."""

    def count_probes(self, dpid: int, then: object) -> None:
        """Likewise."""

    def examine(self, dpid: int, then: object) -> None:
        """Only an operator asks for this."""

    def audit(self, dpid: int) -> None:
        """These switches lose no rules."""

    def save(self, record: Record, done: Done) -> None:
        done(None)

    def delete(self, record_id: str, done: Done) -> None:
        done(None)

    def _start_up(self) -> None:
        for dpid, wires in self._ports.items():
            speeds = {_HOST_PORT: 0.0} | {port: wire.capacity_mbps for port, wire in wires.items()}
            ports = [_described(dpid, port, speed) for port, speed in speeds.items()]
            self.controller.switch_up(dpid, ports, Features(meters=True, groups=True), [])
        self.run_until(_START_UP_S)
        for node, dpid in self._dpids.items():
            mac = 2 << 40 | dpid
            self.controller.learning.see(mac, Endpoint(dpid, _HOST_PORT), self.address(node))
        self.schedule.every(lambda: 1.0, self._wander)

    def _reroute(self, flow: Flow, route: list[Wire]) -> None:
        assert flow.demands
        for sign, wires in ((-1, self._routes.get(flow, [])), (1, route)):
            for wire in wires:
                wire.count(self.schedule.now)
                wire.booked_mbps += sign * flow.demands.bandwidth_mbps
                wire.flows += sign
        self._routes[flow] = route

    def _wander(self) -> None:
        for wire in self.wires():
            wire.count(self.schedule.now)
            wire.wander(self._traffic)
