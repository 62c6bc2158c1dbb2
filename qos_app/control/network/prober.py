"""Decides when each port is probed, and sends the probes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from qos_app.control.network import probes
from qos_app.control.network.context import Context
from qos_app.control.network.topology import Port, Role, Switch
from qos_app.linkstate.stagger import phase

SETTLE_TIME = 0.5
SETTLE_PROBES = 5
_QUICK_PERIOD = SETTLE_TIME / (SETTLE_PROBES + 1)
_SHUT_OUT_TIME = 10.0
_MAX_PROBES_PER_INTERVAL = 5
# Large networks probe each link less often, down to once an interval, to stay within this.
_PROBES_PER_SECOND = 500


@dataclass(slots=True)
class _Burst:
    """A switch's quick probes and echoes, which go out together."""

    probes_left: dict[Port, int] = field(default_factory=dict)
    echoes_left: int = 0


class Prober:
    def __init__(self, context: Context, secret: bytes, settle: Callable[[Port], None]) -> None:
        self._context = context
        self._topology = context.topology
        self._secret = secret
        self._settle = settle
        self._arrivals = count()
        self._bursts: dict[int, _Burst] = {}
        self._set_pace()

    def switch_up(self, switch: Switch) -> None:
        switch.probe_phase = phase(next(self._arrivals))
        self.plan_round(switch, 0)
        self._context.dataplane.time_channel(switch.dpid)
        self._burst_of(switch.dpid).echoes_left = SETTLE_PROBES - 1

    def plan_round(self, switch: Switch, number: int) -> None:
        """Each switch keeps its own phase, or one stall would make their probes queue for good."""
        self._set_pace()
        period, schedule = self.period, self._context.schedule
        wait = period - (schedule.now - switch.probe_phase * period) % period
        wait += period if wait < period / 4 else 0
        switch.probe_timer += 1
        schedule.after(wait, partial(self._probe_round, switch, switch.probe_timer, number))

    def _probe_round(self, switch: Switch, timer: int, number: int) -> None:
        if not switch.is_connected or switch.probe_timer != timer:
            return
        self.plan_round(switch, number + 1)
        context, leaving = self._context, self._topology.leaving
        is_its_turn = (number + switch.dpid) % self.turns == 0
        everywhere = (number + switch.dpid) % self._host_turns == 0
        has_probed = is_its_turn
        for port in switch.ports.values():
            if port.at in context.islands.segments:
                self.probe(port)
            elif port.role is Role.LOOPED and context.now - port.role_since > _SHUT_OUT_TIME:
                self._settle(port)
            elif everywhere or (is_its_turn and port.role is Role.TRUNK):
                self.probe(port)
            elif (link := leaving.get(port.at)) and link.key in context.bookings.reserved:
                self.probe(port)
                has_probed = True
            elif link:
                link.unprobed_s += self.period
        if has_probed:  # Last, so that the time the switch takes to send them is not the link's.
            context.dataplane.time_channel(switch.dpid)

    def probe_quickly(self, port: Port) -> None:
        """Several probes, so that a lossy link is not taken for a host's port."""
        if not self._has_a_cable(port):
            self.probe(port, may_be_wide=False)  # most cables show at the first
            self._burst_of(port.at.dpid).probes_left[port] = SETTLE_PROBES - 1

    def _has_a_cable(self, port: Port) -> bool:
        link = self._topology.leaving.get(port.at)
        return link is not None and not link.sharers

    def _burst_of(self, dpid: int) -> _Burst:
        if dpid not in self._bursts:
            self._bursts[dpid] = _Burst()
            self._context.schedule.after(_QUICK_PERIOD, partial(self._go_on_with_burst, dpid))
        return self._bursts[dpid]

    def _go_on_with_burst(self, dpid: int) -> None:
        burst = self._bursts.pop(dpid)
        for port, left in burst.probes_left.items():
            if not self._has_a_cable(port):
                self.probe(port)
                if left > 1:
                    self._burst_of(dpid).probes_left[port] = left - 1
        if burst.echoes_left:
            self._context.dataplane.time_channel(dpid)
        if burst.echoes_left > 1:
            self._burst_of(dpid).echoes_left = burst.echoes_left - 1

    def probe(self, port: Port, may_be_wide: bool = True) -> None:
        if port.role is Role.DOWN:
            return
        port.probes_sent += 1
        context, at, mac = self._context, port.at, port.description.mac
        probe = probes.Probe(at, port.probes_sent, context.schedule.now)
        # Probes queue with admitted traffic, since its delay is the one that we promise.
        queue = context.priority_queue(*at)
        context.dataplane.send_probe(at, probes.encode(probe, mac, self._secret), queue)
        if may_be_wide and ((link := self._topology.leaving.get(at)) is None or link.sharers):
            # Second, so that it never arrives over a cable that is not yet known for one.
            frame = probes.encode(probe, mac, self._secret, is_wide=True)
            context.dataplane.send_probe(at, frame, queue)

    def _set_pace(self) -> None:
        interval, links = self._context.interval, len(self._topology.links) or 1
        per_interval = int(_PROBES_PER_SECOND * interval / links)
        per_interval = max(1, min(_MAX_PROBES_PER_INTERVAL, per_interval))
        self.period = interval / per_interval
        self.window = max(interval, 2.5 * self.period)
        """For how long a probe's timing counts as recent."""
        self.turns = self._context.unbooked_turns
        # Host ports matter less: once an interval, and in a large network less often still.
        self._host_turns = self.turns * max(per_interval, links // _PROBES_PER_SECOND)
