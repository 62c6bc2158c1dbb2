"""Hundreds of steady UDP flows at once, from one thread, with the fate of every packet.

All hosts share one clock, and the kernel stamps arrivals, so it does not matter when we read them.
"""

import heapq
import math
import socket
import struct
import threading
import time
from array import array
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from qos_app.emulation import linux
from qos_app.emulation.host import Host
from qos_app.emulation.stream import SO_TIMESTAMPNS, TIMESPEC
from qos_app.emulation.traffic import enlarge_buffer

_PAYLOAD = struct.Struct("!II")  # The flow's number and the packet's.
_HEADERS = 42
_READ_EVERY = 0.005


@dataclass(eq=False)
class Packets:
    """One flow's packets, in the order of sending."""

    sent_at: "array[float]" = field(default_factory=lambda: array("d"))
    delays_ms: "array[float]" = field(default_factory=lambda: array("d"))
    """NaN until it arrives."""


@dataclass(eq=False)
class _Flow:
    number: int
    sender: socket.socket
    address: tuple[str, int]
    interval: float
    until: float


class Crowd:
    """Its times are seconds since it was made."""

    def __init__(self, hosts: Sequence[Host], port: int, frame_bytes: int) -> None:
        self.lateness = array("d")
        """How long after its time each packet was sent."""
        self._port = port
        self._frame_bytes = frame_bytes
        self._receivers = [self._listen(host) for host in hosts]
        self._packets: list[Packets] = []
        self._joining: deque[tuple[float, int, _Flow]] = deque()
        self._due: list[tuple[float, int, _Flow]] = []
        self._is_closing = False
        self._began = time.time()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def now(self) -> float:
        return time.time() - self._began

    def add(
        self, src: Host, src_port: int, dst: Host, rate_mbps: float, phase: float, until: float
    ) -> Packets:
        """Start a flow. Its first packet goes after the share `phase` of the time between two."""
        with src.inside():
            sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        sender.bind(("", src_port))
        interval = self._frame_bytes * 8e-6 / rate_mbps
        flow = _Flow(len(self._packets), sender, (dst.ip, self._port), interval, until)
        self._packets.append(Packets())
        self._joining.append((min(self.now + phase * interval, until), flow.number, flow))
        return self._packets[-1]

    def close(self) -> None:
        self._is_closing = True
        self._thread.join()
        self._read(self._receivers)
        for handle in (*self._receivers, *(f.sender for *_, f in (*self._due, *self._joining))):
            handle.close()

    def _listen(self, host: Host) -> socket.socket:
        with host.inside():
            receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        enlarge_buffer(receiver)
        receiver.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        receiver.bind(("", self._port))
        return receiver

    def _run(self) -> None:
        linux.keep_time()
        due, turns, read_at = self._due, deque(self._receivers), 0.0
        padding = bytes(self._frame_bytes - _HEADERS - _PAYLOAD.size)
        while not self._is_closing:
            while self._joining:
                heapq.heappush(due, self._joining.popleft())
            now = self.now
            if due and due[0][0] <= now:
                at, number, flow = due[0]
                if now >= flow.until:
                    heapq.heappop(due)[2].sender.close()
                    continue
                packets = self._packets[number]
                payload = _PAYLOAD.pack(number, len(packets.sent_at)) + padding
                packets.sent_at.append(now)
                packets.delays_ms.append(math.nan)
                self.lateness.append(now - at)
                with suppress(OSError):  # It counts as lost.
                    flow.sender.sendto(payload, flow.address)
                # After a stall it does not catch up, since a burst would trip the flow's meter.
                following = max(at + flow.interval, now + flow.interval / 2)
                heapq.heapreplace(due, (min(following, flow.until), number, flow))
            elif now >= read_at:
                turns.rotate()
                self._read([turns[0]])
                read_at = now + _READ_EVERY
            else:
                time.sleep(min(due[0][0] if due else read_at, read_at) - now)

    def _read(self, receivers: Iterable[socket.socket]) -> None:
        for receiver in receivers:
            with suppress(BlockingIOError):
                while True:
                    payload, details, _, _ = receiver.recvmsg(_PAYLOAD.size, 64)
                    number, index = _PAYLOAD.unpack(payload)
                    seconds, nanoseconds = TIMESPEC.unpack(details[0][2])
                    packets = self._packets[number]
                    arrived_at = seconds - self._began + nanoseconds / 1e9
                    packets.delays_ms[index] = (arrived_at - packets.sent_at[index]) * 1000


def introduce(hosts: Sequence[Host]) -> None:
    """Tell each host the others' MAC addresses, so that no first packet waits for ARP."""
    for host in hosts:
        entries = "".join(
            f"neighbour replace {other.ip} lladdr {other.mac} dev {host.interface} nud permanent\n"
            for other in hosts
            if other is not host
        )
        with host.inside():
            linux.run("ip", "-batch", "-", stdin=entries)
