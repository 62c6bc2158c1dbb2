"""Decides when each port is probed, and sends the probes."""

from collections.abc import Callable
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


class Prober:
    def __init__(self, context: Context, secret: bytes, settle: Callable[[Port], None]) -> None:
        self._context = context
        self._topology = context.topology
        self._secret = secret
        self._settle = settle
        self._arrivals = count()

    @property
    def period(self) -> float:
        return self._context.interval / self._probes_per_interval()

    def switch_up(self, switch: Switch) -> None:
        switch.probe_phase = phase(next(self._arrivals))
        self.plan_round(switch, 0)
        for number in range(SETTLE_PROBES):
            echo = partial(self._context.dataplane.time_channel, switch.dpid)
            self._context.schedule.after(number * _QUICK_PERIOD, echo)

    def plan_round(self, switch: Switch, number: int) -> None:
        """Each switch keeps its own phase, or one stall would make their probes queue for good."""
        period, schedule = self.period, self._context.schedule
        wait = period - (schedule.now - switch.probe_phase * period) % period
        wait += period if wait < period / 4 else 0
        switch.probe_timer += 1
        schedule.after(wait, partial(self._probe_round, switch, switch.probe_timer, number))

    def _probe_round(self, switch: Switch, timer: int, number: int) -> None:
        if not switch.is_connected or switch.probe_timer != timer:
            return
        self.plan_round(switch, number + 1)
        # Host ports matter less: once an interval, and in a large network less often still.
        rounds = max(self._probes_per_interval(), len(self._topology.links) // _PROBES_PER_SECOND)
        everywhere = (number + switch.dpid) % rounds == 0
        for port in switch.ports.values():
            if port.at in self._context.islands.segments:
                self.probe(port)
            elif port.role is Role.LOOPED and self._context.now - port.role_since > _SHUT_OUT_TIME:
                self._settle(port)
            elif everywhere or port.role is Role.TRUNK:
                self.probe(port)
        # After the probes, so that the time the switch takes to send them is not the link's.
        self._context.dataplane.time_channel(switch.dpid)

    def probe_quickly(self, port: Port, left: int = SETTLE_PROBES) -> None:
        """Several probes, so that a lossy link is not taken for a host's port."""
        if (link := self._topology.leaving.get(port.at)) and not link.sharers:
            return
        self.probe(port)
        if left > 1:
            self._context.schedule.after(_QUICK_PERIOD, lambda: self.probe_quickly(port, left - 1))

    def probe(self, port: Port) -> None:
        if port.role is Role.DOWN:
            return
        port.probes_sent += 1
        link = self._topology.leaving.get(port.at)
        probe = probes.Probe(port.at, port.probes_sent, self._context.now)
        frame = probes.encode(probe, port.description.mac, self._secret)
        # Probes queue with admitted traffic, since its delay is the one that we promise.
        queue = self._context.priority_queue(*port.at)
        self._context.dataplane.send_probe(port.at, frame, queue)
        if link is None or link.sharers:
            # Second, so that it never arrives over a cable that is not yet known for one.
            frame = probes.encode(probe, port.description.mac, self._secret, is_wide=True)
            self._context.dataplane.send_probe(port.at, frame, queue)

    def _probes_per_interval(self) -> int:
        affordable = _PROBES_PER_SECOND * self._context.interval
        links = len(self._topology.links) or 1
        return max(1, min(_MAX_PROBES_PER_INTERVAL, int(affordable / links)))
