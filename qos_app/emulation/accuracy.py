"""How much longer a hop takes than it is set to, measured on the running network.

Frames of our own follow temporary rules along one path, so no host and no controller sees them.
"""

import math
import socket
import struct
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import networkx as nx

from qos_app.emulation.lab import Lab
from qos_app.emulation.report import Arrival, StreamReport
from qos_app.emulation.stream import SO_TIMESTAMPNS, TIMESPEC
from qos_app.emulation.switch import Link, Port

# An error matters on a path if it is over both of these.
_LEAST_ERROR_MS, _LEAST_ERROR_SHARE = 1.0, 0.1
_FRAMES, _FEWEST_FRAMES, _SPACING, _LONGEST_SENDING = 30, 3, 0.015, 1.0
_PATIENCE = 1.0
_MOST_HOPS = 12
_FRAME = struct.Struct("!12sHI42x")  # Addresses, EtherType and the frame's number.
_ADDRESSES, _ETHERTYPE, _ETH_P_ALL = bytes.fromhex("02716f730002 02716f730001"), 0x88B6, 3
_OURS = f"dl_src=02:71:6f:73:00:01,dl_type={_ETHERTYPE}"


class _Hop(NamedTuple):
    link: Link
    start: Port
    end: Port

    def time_ms(self, frame_bytes: int) -> float:
        shape = self.link.shape(self.start.switch.name)
        return shape.delay_ms + frame_bytes * 8e-3 / shape.rate_mbps


class _Path(NamedTuple):
    nodes: Sequence[str]
    time_ms: float


@dataclass(frozen=True)
class Accuracy:
    """A hop is a link and the switch at its end. With no frame to go by, its errors are NaN."""

    hop_error_ms: float
    """The median."""
    high_hop_error_ms: float
    """What nine frames in ten kept within."""
    hops: int
    warning: str | None

    def __str__(self) -> str:
        if math.isnan(self.hop_error_ms):
            return "The emulation's own delay is not known."
        return (
            f"The emulation adds {self.hop_error_ms:.2f} ms to each hop "
            f"(nine times in ten, at most {self.high_hop_error_ms:.2f} ms)."
        )


def measure_accuracy(lab: Lab, frame_bytes: int = _FRAME.size) -> Accuracy | None:
    """Call it on an idle network; None if no link works. Whether the error matters is judged for
    frames of this size."""
    graph = _graph(lab.links, frame_bytes)
    if not (paths := list(_quickest_paths(graph))):
        return None
    longest = max((path.nodes for path in paths), key=len)
    hops = [graph.edges[way]["hop"] for way in pairwise(longest)][:_MOST_HOPS]
    report, due_ms = _send_along(hops), sum(hop.time_ms(_FRAME.size) for hop in hops)
    median, high = ((report.delay_quantile_ms(q) - due_ms) / len(hops) for q in (0.5, 0.9))
    if report.lost:
        warning: str | None = (
            f"the idle network lost {report.lost} of {report.sent} test frames, "
            "so this machine may be too busy to emulate it"
        )
    else:
        warning = _worst_error(paths, median)
    return Accuracy(median, high, len(hops), warning)


def _graph(links: Sequence[Link], frame_bytes: int) -> nx.DiGraph:
    hops = [_Hop(k, *ends) for k in links if k.works for ends in (k.ports, k.ports[::-1])]
    graph = nx.DiGraph()
    for hop in sorted(hops, key=lambda hop: -hop.time_ms(frame_bytes)):  # The quickest stays.
        way = hop.start.switch.name, hop.end.switch.name
        graph.add_edge(*way, hop=hop, weight=hop.time_ms(frame_bytes))
    return graph


def _quickest_paths(graph: nx.DiGraph) -> Iterator[_Path]:
    for source, (times, paths) in nx.all_pairs_dijkstra(graph):
        yield from (_Path(paths[end], times[end]) for end in paths if end != source)


def _worst_error(paths: Sequence[_Path], hop_error_ms: float) -> str | None:
    def error_ms(path: _Path) -> float:
        return (len(path.nodes) - 1) * hop_error_ms

    wrong = [p for p in paths if error_ms(p) > max(_LEAST_ERROR_MS, _LEAST_ERROR_SHARE * p.time_ms)]
    if not wrong:
        return None
    worst = max(wrong, key=error_ms)
    return (
        f"the emulation's own delay matters on {len(wrong)} of the {len(paths)} quickest paths; "
        f"from {worst.nodes[0]} to {worst.nodes[-1]}, packets will take about "
        f"{worst.time_ms + error_ms(worst):.1f} ms in place of {worst.time_ms:.1f} ms"
    )


def _send_along(hops: Sequence[_Hop]) -> StreamReport:
    """From the first link's start, until the last switch sends them back where they came from."""
    slowest_mbps = min(hop.link.shape(hop.start.switch.name).rate_mbps for hop in hops)
    spacing = max(_SPACING, 2 * _FRAME.size * 8e-6 / slowest_mbps)
    count = max(_FEWEST_FRAMES, min(_FRAMES, int(_LONGEST_SENDING / spacing)))
    flight = sum(hop.time_ms(_FRAME.size) for hop in hops) / 1000
    with ExitStack() as undo:
        _clear_the_way(hops, undo)
        sender = undo.enter_context(_tap_into(hops[0].start, 0))
        receiver = undo.enter_context(_tap_into(hops[-1].end, _ETH_P_ALL))
        receiver.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        sent = {}
        for number in range(count + 1):
            frame = _FRAME.pack(_ADDRESSES, _ETHERTYPE, number)
            sent[number] = time.time()
            sender.send(frame)
            time.sleep(spacing)
        arrivals = list(_arrivals(receiver, count, time.monotonic() + flight + _PATIENCE))
        time.sleep(hops[-1].time_ms(_FRAME.size) / 1000)  # The last is on its way back.
    del sent[0]  # It filled the switches' caches.
    return StreamReport(sent, arrivals, _FRAME.size)


def _clear_the_way(hops: Sequence[_Hop], undo: ExitStack) -> None:
    for hop in hops:  # Jitter and loss that are set are no error.
        source = hop.start.switch.name
        was = hop.link.shape(source)
        hop.link.change(jitter_ms=0, loss=0, source=source)
        undo.callback(hop.link.change, jitter_ms=was.jitter_ms, loss=was.loss, source=source)
    for port in (hops[0].start, *(hop.end for hop in hops)):
        undo.callback(port.switch.ofctl, "del-flows", _OURS)
        port.switch.ofctl("add-flow", f"priority=65534,{_OURS},actions=drop")
    exits = [*(hop.start.number for hop in hops[1:]), "in_port"]
    for hop, out in zip(hops, exits, strict=True):
        rule = f"priority=65535,{_OURS},in_port={hop.end.number},actions={out}"
        hop.end.switch.ofctl("add-flow", rule)


def _tap_into(port: Port, ethertype: int) -> socket.socket:
    raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    raw.bind((port.interface, ethertype))
    return raw


def _arrivals(receiver: socket.socket, last: int, deadline: float) -> Iterator[Arrival]:
    """Of the frames that the switch sends out, with the kernel's time."""
    number = None
    with suppress(TimeoutError):
        while number != last and (left := deadline - time.monotonic()) > 0:
            receiver.settimeout(left)
            frame, details, _, (_, _, direction, *_) = receiver.recvmsg(_FRAME.size, 64)
            if direction == socket.PACKET_OUTGOING and frame.startswith(_ADDRESSES):
                number = _FRAME.unpack(frame)[2]
                seconds, nanoseconds = TIMESPEC.unpack(details[0][2])
                yield Arrival(number, seconds + nanoseconds / 1e9, 0)
