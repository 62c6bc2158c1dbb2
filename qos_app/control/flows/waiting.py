"""Packets that are kept for a moment, since discovery may be about to find their way."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from qos_app.control.common.frames import Packet
from qos_app.control.network.context import Context
from qos_app.control.network.topology import Port, Role

_HOLD_TIME, _CHECK_TIME = 3.0, 0.05
_PACKETS_HELD = 4096


class Arrival(NamedTuple):
    port: Port
    packet: Packet
    frame: bytes
    at: float


class WaitingRoom:
    """Packets that wait for the same thing share a queue, so a check costs nothing for each."""

    def __init__(
        self,
        context: Context,
        reaches: Callable[[int, int], bool],
        release: Callable[[Arrival], None],
    ) -> None:
        self._context = context
        self._reaches = reaches
        self._release = release
        self._queues: dict[tuple[Port, int | None], deque[Arrival]] = {}
        self._count = 0

    def hold(self, arrival: Arrival, dpid: int | None = None) -> None:
        """Until its port is known to face hosts or not, and has a path to this switch."""
        if self._count >= _PACKETS_HELD:
            self._drop(arrival)
            return
        if not self._queues:
            self._context.schedule.after(_CHECK_TIME, self._check)
        self._queues.setdefault((arrival.port, dpid), deque()).append(arrival)
        self._count += 1

    def _check(self) -> None:
        ready: list[Arrival] = []
        for (port, dpid), queue in list(self._queues.items()):
            while queue and self._context.now - queue[0].at > _HOLD_TIME:
                self._drop(queue.popleft())
            if not queue or self._can_go(port, dpid):
                ready += self._queues.pop((port, dpid))
        self._count = sum(map(len, self._queues.values()))
        if self._queues:
            self._context.schedule.after(_CHECK_TIME, self._check)
        for arrival in sorted(ready, key=lambda arrival: arrival.at):
            if self._context.topology.is_connected(arrival.port.at.dpid):
                self._release(arrival)

    def _can_go(self, port: Port, dpid: int | None) -> bool:
        return port.role is not Role.PROBING and (dpid is None or self._reaches(port.at.dpid, dpid))

    def _drop(self, arrival: Arrival) -> None:
        self._context.journal.fault("dropped_packets", f"no path for a packet at {arrival.port.at}")
