"""One run on the real control core, with fluid links in place of switches and packets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from qos_app.compare.outcome import Fate, Outcome
from qos_app.compare.plan import Plan, Run, controller_config
from qos_app.compare.traffic import events, ports_of
from qos_app.config import Config
from qos_app.control.common.match import UDP, Selector
from qos_app.control.common.settings import Demands, PortSettings
from qos_app.control.flows.flow import Flow
from qos_app.control.network.topology import Endpoint
from qos_app.control.requests import reservations
from qos_app.control.requests.register import Terms
from qos_app.control.requests.rejection import Rejection
from qos_app.emulation.wires import Shape
from qos_app.experiments.fluid import FRAME_BYTES
from qos_app.experiments.simulation import STEP_S, QuietWire, Simulation, Wire, link_ends, quiet
from qos_app.formats import TopologyLink

_SAMPLE_S = 0.25
_LEAST_GAPS = 0.05


@dataclass(eq=False, slots=True, kw_only=True)
class _SteadyWire(QuietWire):
    """Each of its flows sends at an even pace."""

    @property
    def frame_ms(self) -> float:
        return FRAME_BYTES * 8e-3 / self.capacity_mbps

    @property
    def queueing_ms(self) -> float:
        return _frames_waiting(self.flows, round(self.utilisation, 3)) * self.frame_ms


def _steady(way: TopologyLink, dst: Endpoint) -> Wire:
    return _SteadyWire(way.capacity_mbps, way.delay_ms, dst=dst, loss=way.loss)


@lru_cache(maxsize=1 << 16)
def _frames_waiting(flows: int, utilisation: float) -> float:
    """The mean wait in an nD/D/1 queue: so many periodic flows, in random phases."""
    total, term = 0.0, 1.0
    for others in range(flows - 1, 0, -1):
        term *= others * utilisation / flows
        total += term
    return total / 2


def run_simulated(plan: Plan, run: Run, progress: Callable[[float], None]) -> Outcome:
    settings = Config.model_validate(controller_config(run.policy)).settings()
    ports = {
        (end.dpid, end.port): PortSettings(way.capacity_mbps, way.cost)
        for link, ends in zip(plan.topology.links, link_ends(plan.topology), strict=True)
        for way, end in zip(link.directions(), ends, strict=True)
    }
    with quiet():
        simulation = Simulation(
            plan.topology, replace(settings, ports=ports), plan.options.seed, _steady
        )
        return _Simulated(plan, run, simulation).carry_out(progress)


class _Simulated:
    def __init__(self, plan: Plan, run: Run, simulation: Simulation) -> None:
        self._plan = plan
        self._algorithm = run.algorithm
        self._requests = run.trial.requests
        self._simulation = simulation
        self._fates = [Fate() for _ in self._requests]
        self._running: dict[int, Flow] = {}
        self._samples: dict[int, list[tuple[float, float]]] = {}
        self._carried = dict.fromkeys(simulation.wires(), 0.0)

    def carry_out(self, progress: Callable[[float], None]) -> Outcome:
        plan, simulation = self._plan, self._simulation
        schedule, counts = simulation.schedule, simulation.journal.counts
        began = schedule.now
        for at, starts, number in events(self._requests, plan.end_s):
            schedule.after(at, partial(self._ask if starts else self._release, number))
        if plan.failing is not None:
            schedule.after(plan.fail_s, partial(simulation.cut, plan.failing))
        samples = max(2, round(plan.options.duration_s / _SAMPLE_S))
        span = plan.options.duration_s / samples
        for index in range(samples):
            schedule.after(plan.start_s + (index + 0.5) * span, partial(self._sample, span))

        simulation.run_until(began + plan.start_s)
        updates = counts["updates"]
        while (elapsed := schedule.now - began) < plan.end_s:
            simulation.run_until(began + min(elapsed + 1, plan.end_s + STEP_S))
            progress(elapsed / plan.end_s)
        for number, taken in self._samples.items():
            self._fates[number].delays_ms, self._fates[number].counts = np.array(taken).T
        busiest = max(self._carried.values()) / plan.options.duration_s
        return Outcome(self._fates, busiest, counts["updates"] - updates)

    def _ask(self, number: int) -> None:
        request, algorithm, simulation = self._requests[number], self._algorithm, self._simulation
        demands = Demands(
            request.mbps,
            request.limit and request.limit.asked_ms,
            algorithm=algorithm.name,
            parameters=tuple(algorithm.parameters.items()),
        )
        src_port, dst_port = (range(port, port + 1) for port in ports_of(number))
        selector = Selector(None, None, UDP, src_port, dst_port)
        src, dst = simulation.address(request.src), simulation.address(request.dst)
        asked = reservations.Request(src, dst, selector, Terms(demands))
        simulation.controller.reservations.reserve(asked, None, partial(self._answered, number))

    def _answered(self, number: int, answer: Flow | Rejection) -> None:
        fate, nodes = self._fates[number], self._plan.topology.nodes
        if isinstance(answer, Rejection):
            fate.refusal = answer.detail
            return
        self._running[number] = answer
        onward = (nodes[wire.dst.dpid - 1].name for wire in self._simulation.route(answer))
        fate.path = [self._requests[number].src, *onward]

    def _release(self, number: int) -> None:
        if flow := self._running.pop(number, None):
            self._simulation.controller.reservations.release(flow.id, lambda answer: None)

    def _sample(self, span: float) -> None:
        """A flow that lost its booking to a failure gets what booked flows leave of each link."""
        routes = {number: self._simulation.route(flow) for number, flow in self._running.items()}
        booked = dict.fromkeys(self._carried, 0.0)
        for number, flow in self._running.items():
            for wire in routes[number]:
                booked[wire] += flow.booked_bps / 1e6
        for number, flow in self._running.items():
            mbps, delay_ms = self._requests[number].mbps, 0.0
            self._fates[number].sent += _packets(mbps, span)
            for wire in routes[number]:
                assert isinstance(wire, _SteadyWire)
                delay_ms += wire.delay_ms + wire.frame_ms
                if not flow.booked_bps and wire.booked_mbps > wire.capacity_mbps:
                    room = max(0.0, wire.capacity_mbps - booked[wire])
                    mbps *= room / (wire.booked_mbps - booked[wire])
                    # Its queue is full, and drains only in the gaps between booked packets.
                    delay_ms += Shape.buffer_ms / max(room / wire.capacity_mbps, _LEAST_GAPS)
                mbps *= 1 - wire.loss
                self._carried[wire] += mbps * span / wire.capacity_mbps
            if routes[number] and mbps:
                self._samples.setdefault(number, []).append((delay_ms, _packets(mbps, span)))


def _packets(mbps: float, seconds: float) -> float:
    return mbps * 1e6 * seconds / (8 * FRAME_BYTES)
