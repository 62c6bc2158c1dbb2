"""Small networks side by side under one controller, so that each story of a scenario has its own.

A site has the switches a and z, and one or more *ways* between them: "az" is a direct link, and
"amz" leads through the switch m, over the links "am" and "mz". Each switch has a host. Which way a
stream takes is read from the links themselves.
"""

import io
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from collections.abc import Set as AbstractSet
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, redirect_stdout, suppress
from datetime import datetime, timezone
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from qos_app.emulation import (
    EmulationError,
    Host,
    Lab,
    Link,
    Stream,
    StreamReport,
    Switch,
    TimingError,
    expect_soon,
    expect_timing,
    linux,
    wait_for,
)
from qos_app.formats import Topology, TopologyLink, TopologyNode

BOOKED, UNBOOKED = {44}, {0}
"""The DSCPs with which a stream arrives."""
_PORTS_AT = {b"\x08\x00": 34, b"\x86\xdd": 54}
_EVERY_ETHERTYPE = 3
_POLICED_SECONDS = 1


class Layout(NamedTuple):
    ways: tuple[str, ...]
    """From the cheapest to the dearest."""
    mbps: float = 2
    """Slow links are filled by few packets, which spares the processor."""
    duct: tuple[str, ...] = ()
    """The links that share the risk "duct"."""


def side_by_side(layouts: Mapping[str, Layout]) -> tuple[Topology, dict[str, Any]]:
    """The topology, and the configuration's `links`."""
    dpids: dict[str, int] = {}
    links, ports = [], []
    for name, layout in layouts.items():
        for rank, way in enumerate(layout.ways):
            for hop in pairwise(way):
                one, other = (f"{name} {node}" for node in hop)
                for node in one, other:
                    dpids.setdefault(node, len(dpids) + 1)
                links.append(TopologyLink(one, other, layout.mbps, delay_ms=1, cost=1 + rank))
                if "".join(hop) in layout.duct:
                    port = 1 + sum(one in (link.src, link.dst) for link in links)
                    ports.append({"switch": dpids[one], "port": port, "risks": ["duct"]})
    return Topology("sites", tuple(map(TopologyNode, dpids)), tuple(links)), {"ports": ports}


class Site:
    def __init__(self, lab: Lab, name: str, layout: Layout) -> None:
        self.lab, self.name = lab, name
        self.a, self.z = self.host("a"), self.host("z")
        self._taps = {ends: _tap(self.link(ends)) for way in layout.ways for ends in links_of(way)}

    def host(self, node: str) -> Host:
        return self.lab.host(f"{self.name} {node}")

    def switch(self, node: str) -> Switch:
        return self.lab.switch(f"{self.name} {node}")

    def dpids(self, nodes: str) -> list[int]:
        return [self.switch(node).dpid for node in nodes]

    def link(self, ends: str) -> Link:
        return self.lab.link(self.switch(ends[0]).dpid, self.switch(ends[1]).dpid)

    def port(self, ends: str) -> dict[str, int]:
        """A link, as the API takes it."""
        switch = self.switch(ends[0])
        return {"switch": switch.dpid, "port": self.link(ends).port(switch.name)}

    def reserve(self, port: int, mbps: float, *, ipv6: bool = False, **demands: object) -> str:
        """For UDP from a to z. A two-way one also has what comes back, whatever its ports."""
        match = {"protocol": "udp"} | ({} if demands.get("bidirectional") else {"dst_port": port})
        ends = {"src": self.a.ip6, "dst": self.z.ip6} if ipv6 else {}
        body = {"src": self.a.ip, "dst": self.z.ip, "match": match, "bandwidth": f"{mbps}Mbps"}
        return self._create("/v1/reservations", body | ends | demands)

    def change(self, url: str, **demands: object) -> None:
        status, body = self.lab.api.patch(url, demands)
        if status != 200:
            raise EmulationError(f"the change {demands} got {status}: {body}")

    def drain(self, place: str) -> str:
        """A switch or a link."""
        body = self.port(place) if len(place) == 2 else {"switch": self.switch(place).dpid}
        return self._create("/v1/drains", body)

    def send(self, port: int, mbps: float = 0.08, *, back: bool = False, **more: Any) -> Stream:
        """From a to z, or back, in at least 100 packets a second. Returns once some arrive."""
        src, dst = (self.z, self.a) if back else (self.a, self.z)
        stream = src.send_udp(dst, port, rate_mbps=mbps, size=_size(mbps), **more)
        wait_for(lambda: stream.report().received, "a stream's first packets", interval=0.02)
        return stream

    def send_both(self, port: int, mbps: float, **more: Any) -> list[Stream]:
        return [self.send(port, mbps, back=back, **more) for back in (False, True)]

    def crossed_by(self, *streams: Stream) -> list[set[str]]:
        """The links on which each stream's next packets are seen."""
        for tap in self._taps.values():
            _source_ports(tap)
        time.sleep(0.1)
        seen = {link: _source_ports(tap) for link, tap in self._taps.items()}
        return [{link for link in seen if stream.source_port in seen[link]} for stream in streams]

    def expect_on(self, what: str, way: str, marks: set[int], *streams: Stream) -> None:
        """Wait until the streams take this way and no other, and arrive with these marks."""

        def look() -> tuple[bool, str]:
            starts = [stream.elapsed for stream in streams]
            crossed = self.crossed_by(*streams)
            watch_all(streams if marks else (), 0)  # They may be in a long queue.
            dscps = [s.report().between(at).dscps for s, at in zip(streams, starts, strict=True)]
            holds = crossed == [links_of(way)] * len(streams) and dscps == [marks] * len(streams)
            return holds, f"{what}: links {listed(*crossed)}; DSCP {listed(*dscps)}"

        expect_soon(look)

    def expect_policed(self, what: str, mbps: float, *, two_way: bool = False, **more: Any) -> None:
        """Send more than this to port 7000, and see that just this much arrives."""
        sent = max(mbps + 0.8, mbps * 4 / 3)
        greedy = self.send_both(7000, sent, **more) if two_way else [self.send(7000, sent, **more)]
        reports, rates = [], []
        for stream in greedy:
            first, last = wait_for(partial(_time_of_losing, stream), "a policer to drop packets")
            reports.append(stream.report().between(first, last))
            # By the time of sending, which no queue on the way can blur.
            rates.append(reports[-1].received * _size(sent) * 8e-6 / (last - first))
        for stream in greedy:
            stream.close()
        expect_timing(
            all(abs(rate / mbps - 1) < 0.07 for rate in rates),
            f"{what}: of {sent:.1f} Mbit/s, {' and '.join(f'{r:.2f}' for r in rates)} arrive",
            always=all(report.dscps == BOOKED for report in reports),
        )

    @staticmethod
    @contextmanager
    def losing_nothing(what: str, *streams: Stream) -> Iterator[None]:
        """Through this block and just after it, every packet arrives once, and marked as before."""
        marks = [report.dscps for report in watch_all(streams, 0.1)]
        starts = [stream.elapsed - 0.05 for stream in streams]  # With those that are under way.
        yield
        watch_all(streams, 0.3)
        reports = [s.report().between(at) for s, at in zip(streams, starts, strict=True)]
        received = sum(report.received for report in reports)
        losses = [report.lost for report in reports]
        expect_timing(
            not any(losses),
            f"{what}: {received} packets arrive, and {' + '.join(map(str, losses))} are lost",
            always=[(r.dscps, r.duplicates) for r in reports] == [(each, 0) for each in marks],
        )

    def _create(self, path: str, body: Mapping[str, object]) -> str:
        status, answer = self.lab.api.post(path, body)
        if status != 201:
            raise EmulationError(f"{body} got {status}: {answer}")
        return f"{path}/{answer['id']}"


def links_of(way: str) -> set[str]:
    return set(map("".join, pairwise(way)))


def listed(*sets: AbstractSet[object]) -> str:
    """Those that are equal are given once."""
    return " and ".join(dict.fromkeys(", ".join(sorted(map(str, s))) or "none" for s in sets))


def watch_all(streams: Iterable[Stream], seconds: float) -> list[StreamReport]:
    """`Stream.watch`, for several over the same time."""
    starts = {stream: stream.elapsed for stream in streams}
    time.sleep(seconds)
    for stream in starts:
        stream.watch(0)  # Until its packets have arrived or are known to be lost.
    return [stream.report().between(at, at + seconds) for stream, at in starts.items()]


def timestamp(moment: float) -> str:
    return datetime.fromtimestamp(moment, timezone.utc).isoformat(timespec="milliseconds")


def marks_between(stream: Stream, start: float, end: float) -> set[int]:
    """The DSCPs on what it sends between two times of the wall clock, once the later has come."""
    began = time.time() - stream.elapsed
    stream.watch(max(0, end - time.time()))
    return stream.report().between(start - began, end - began).dscps


def at_once(jobs: Mapping[str, Callable[[], object]]) -> None:
    """Run each job in a thread of its own, and then print what each has printed under its title."""
    printed = {title: io.StringIO() for title in jobs}
    own = threading.local()

    class ByThread(io.StringIO):
        def write(self, text: str) -> int:
            return printed[own.title].write(text)

    def run(title: str) -> None:
        own.title = title
        # While this thread waited for a processor, it would keep the interpreter from the streams.
        linux.raise_priority(threading.get_native_id())
        jobs[title]()

    with redirect_stdout(ByThread()), ThreadPoolExecutor(len(jobs)) as pool:
        futures = [pool.submit(run, title) for title in jobs]
    for title, text in printed.items():
        sys.stdout.write(text.getvalue() and f"{title}:\n{text.getvalue()}")
    errors = [error for future in futures if (error := future.exception())]
    if errors:  # One that no pause can excuse comes first.
        raise min(errors, key=lambda error: isinstance(error, TimingError))


def _time_of_losing(stream: Stream) -> tuple[float, float] | None:
    """From its first loss to its last, once that is long enough to measure a rate.

    A policer's bucket is empty at both moments, so what passed between them has no burst.
    """
    times = stream.report().loss_times
    return (times[0], times[-1]) if times and times[-1] - times[0] > _POLICED_SECONDS else None


def _size(mbps: float) -> int:
    return min(1400, round(mbps * 1250))


def _tap(link: Link) -> socket.socket:
    """It hears both directions. It stays open, because closing one can take long."""
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    tap.bind((link.ports[0].interface, _EVERY_ETHERTYPE))
    return tap


def _source_ports(tap: socket.socket) -> set[int]:
    """Of the packets that it has heard since the last call, as far as its buffer held them."""
    tap.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)  # Forgets that its link went down.
    ports = set()
    with suppress(OSError):  # No more for now.
        while frame := tap.recv(64):
            if at := _PORTS_AT.get(frame[12:14]):
                ports.add(int.from_bytes(frame[at : at + 2], "big"))
    return ports
