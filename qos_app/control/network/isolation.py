"""Keeps unbooked traffic out of the way of booked traffic, at each port that sends both.

A priority queue does that by itself. Without one, the port's unbooked traffic shares a meter that
lets through a little less than what is not booked, so the link's one queue stays empty. Its
burst is as long a queue as the port's booked flows can bear.

One rule copies a broadcast or multicast frame to many ports, so it cannot use their meters. Each
switch has one more for such *floods*, and what that lets through is taken off the others.

Beside a strict flow, both meters have the short bursts that its bound counts on.
"""

import heapq
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import lru_cache, partial
from math import inf
from typing import Literal, NamedTuple

from qos_app.control.common import bursts
from qos_app.control.common.failure import Failure
from qos_app.control.common.rules import TREE, Meter
from qos_app.control.network.context import Context
from qos_app.control.network.floods import FloodGauge
from qos_app.control.network.topology import Endpoint, Features, LinkKey, MeterRange, Role

Isolation = Literal["queue", "meter", "dscp", "none"]

# Shares of the bandwidth that is not booked. The meter changes only when it leaves this band, and
# is then set near its far edge, so most bookings and releases change nothing.
_LEAST_SHARE, _MOST_SHARE = 0.88, 0.98
_AFTER_BOOKING, _AFTER_RELEASE = 0.90, 0.96
# Even a fully booked link lets a ping or an acknowledgement through.
_TRICKLE_SHARE, _TRICKLE_KBPS = 0.0025, 8
_NO_LIMIT_KBPS = MeterRange().most_kbps
_RETRY_AFTER = 10.0
_BETWEEN_BURSTS = 0.05
# Floods always have what the band leaves, and get up to this share more when they need it.
_MOST_FOR_FLOODS = 0.82
# The usual share would take ten times a queue's length to empty it.
_SHARE_WHILE_EMPTYING, _LONGEST_EMPTYING = 0.25, 5.0
_LEAST_QUEUE_MS = 20
MOST_BESIDE_STRICT = 0.97
"""Of a link. The rest is for our probes and the trickle, so that its queue always drains."""


def isolation_of(at: Endpoint, context: Context) -> Isolation:
    if context.has_queues(at):
        return "queue"
    if at in context.limits_kbps:
        return "meter"
    return "dscp" if context.settings.isolation == "dscp" else "none"


@dataclass(slots=True)
class _MeteredPort:
    at: Endpoint
    keys: list[LinkKey]
    """Only a port on a segment has several links."""
    capacity_kbps: float
    booked_kbps: float = 0.0
    flood_kbps: float = 0.0
    slack_ms: float = inf
    queue_ms: int = 0
    is_emptying: bool = False
    """Its first booking found the queue full, or its first strict one found traffic."""
    has_strict: bool = False
    steady_kbps: tuple[float, float] = (0.0, 0.0)
    """Between these two, its bookings leave its meter as it is."""

    @property
    def free_kbps(self) -> float:
        return (
            self.capacity_kbps * (MOST_BESIDE_STRICT if self.has_strict else 1) - self.booked_kbps
        )


class _Limit(NamedTuple):
    kbps: int
    queue_kbits: float = 0.0
    """How much it may put in the link's queue at once."""
    burst_bytes: int = 0
    """Beside a strict flow. Otherwise it follows from the other two."""


class Isolator:
    def __init__(self, context: Context, on_change: Callable[[Endpoint], None]) -> None:
        """`on_change` is told of each port that gains or loses its meter, `TREE` among them."""
        self._context = context
        self._limits = context.limits_kbps
        self._meters: dict[Endpoint, Meter] = {}
        self._to_retry: dict[Endpoint, Meter] = {}
        """The meters that were refused."""
        self._on_change = on_change
        self._ports: dict[int, dict[int, _MeteredPort]] = {}
        self._flooded: dict[int, Collection[int]] = {}
        self._flood_limits: dict[int, int] = {}
        """Of the switches at which a booking limits floods."""
        self._floods = FloodGauge(context, self._tightest, self._floods_changed)

    def review(self, key: LinkKey) -> None:
        """The link is new, or its capacity or what its switch can do has changed."""
        context, at = self._context, key.src
        capacity, features = context.capacity_mbps(key), context.topology.features(at.dpid)
        if (
            capacity is None
            or context.settings.isolation != "auto"
            or context.has_queues(at)
            or not features.meters
            or features.meter_range.most_kbps < _LEAST_SHARE * capacity * 1000
        ):
            self.forget(at)
            return
        keys = [link.key for link in context.topology.links_at(at) if link.key.src == at] or [key]
        port = _MeteredPort(at, keys, capacity * 1000 * len(keys))
        self._ports.setdefault(at.dpid, {})[at.port] = port
        new = [each for each in (at, Endpoint(at.dpid, TREE)) if each not in self._limits]
        self._limits.update(dict.fromkeys(new, 0))
        self._count_bookings(port)
        if port.booked_kbps or at.dpid in self._flood_limits:
            self._share_out(at.dpid)
        else:
            self._set(dict.fromkeys([at, *new], _Limit(_NO_LIMIT_KBPS)))
        for each in new:
            self._on_change(each)

    def forget(self, at: Endpoint) -> None:
        if self._limits.pop(at, None) is None:
            return
        self._meters.pop(at, None)
        self._context.dataplane.stop_limiting(at)
        ports = self._ports.get(at.dpid, {})
        ports.pop(at.port, None)
        self._share_out(at.dpid)
        self._on_change(at)
        if not ports:
            self._ports.pop(at.dpid, None)
            self.forget(Endpoint(at.dpid, TREE))

    def follow_bookings(self, keys: Iterable[LinkKey]) -> None:
        bookings, slacks = self._context.bookings, self._context.company.booked_slack_ms
        is_plain = not (bookings.strict or bookings.presumed)
        for key in keys:
            if (at := key.src) not in self._limits:
                continue
            port = self._ports[at.dpid][at.port]
            (least, most), booked_kbps = port.steady_kbps, bookings.reserved.get(key, 0) / 1000
            if is_plain and least < booked_kbps < most and slacks.get(key, inf) == port.slack_ms:
                port.booked_kbps = booked_kbps
            else:
                self._follow_booking(key, port)

    def _follow_booking(self, key: LinkKey, port: _MeteredPort) -> None:
        at, limit = port.at, self._limits[port.at]
        had_strict, link = port.has_strict, self._context.topology.links.get(key)
        self._count_bookings(port)
        rise_ms = link.timing.rise if link else 0.0
        if port.has_strict and not had_strict and self._has_unbooked_load(key):
            is_open = limit == _NO_LIMIT_KBPS
            allowed_ms = bursts.bearable_queue_ms(1, inf) if is_open else port.queue_ms
            self._empty_queue(port, max(rise_ms, allowed_ms, _LEAST_QUEUE_MS))
        elif limit == _NO_LIMIT_KBPS and key in self._context.topology.swamped:
            self._empty_queue(port, rise_ms)
        slack_ms = self._context.company.booked_slack_ms.get(key, inf)
        is_same = (slack_ms, had_strict) == (port.slack_ms, port.has_strict)
        if _rate(limit, port) != limit or not is_same:
            self._share_out(at.dpid)

    def is_emptying(self, keys: Iterable[LinkKey]) -> bool:
        """Whether any of these links may still have a queue from before it was booked."""
        ports = (self._ports.get(key.src.dpid, {}).get(key.src.port) for key in keys)
        return any(port and port.is_emptying for port in ports)

    def follow_tree(self, dpid: int, ports: Collection[int]) -> None:
        """Floods now leave the switch by these ports."""
        self._flooded[dpid] = ports
        if not ports:
            del self._flooded[dpid]
        self._share_out(dpid)

    def _count_bookings(self, port: _MeteredPort) -> None:
        bookings = self._context.bookings
        port.booked_kbps = sum(map(bookings.spoken_for, port.keys)) / 1000
        port.has_strict = not bookings.strict.keys().isdisjoint(port.keys)

    def _has_unbooked_load(self, key: LinkKey) -> bool:
        topology = self._context.topology
        if link := topology.links.get(key):
            return link.unbooked_mbps > 0 or key in topology.swamped
        port = topology.port(key.src)
        return port is not None and port.tx.per_second > bursts.FULL_FRAME_BYTES

    def _empty_queue(self, port: _MeteredPort, queue_ms: float) -> None:
        def emptied() -> None:
            port.is_emptying = False
            self._share_out(port.at.dpid)

        if port.booked_kbps and not port.is_emptying:
            port.is_emptying = True
            queued_kbits = queue_ms / 1000 * port.capacity_kbps
            unbooked_kbps = port.capacity_kbps - port.booked_kbps
            seconds = queued_kbits / max((1 - _SHARE_WHILE_EMPTYING) * unbooked_kbps, 1)
            self._context.schedule.after(min(seconds, _LONGEST_EMPTYING), emptied)

    def _share_out(self, dpid: int, widens_floods: bool = True) -> None:
        """Set all of a switch's meters. Only those that change cost a message."""
        ports, tree = list(self._ports.get(dpid, {}).values()), Endpoint(dpid, TREE)
        flooded = self._flooded.get(dpid, ()) if tree in self._limits else ()
        exposed = [port for port in ports if port.booked_kbps and port.at.port in flooded]
        least_free = min((port.free_kbps for port in exposed), default=0)
        flood_kbps = max(0, min(self._floods.allowance_kbps, _MOST_FOR_FLOODS * least_free))
        for port in ports:
            port.flood_kbps = flood_kbps if port.at.port in flooded else 0
        wanted = {port.at: self._limit(port) for port in ports}
        short = {port.at: self._beside_strict(port) for port in ports if port.has_strict}
        wanted |= {at: _Limit(wanted[at].kbps, 0, own) for at, (own, _) in short.items()}
        flood_bytes = min((short[port.at][1] for port in exposed if port.has_strict), default=0)
        wanted[tree] = _Limit(_NO_LIMIT_KBPS)
        self._flood_limits.pop(dpid, None)
        if exposed:
            spare = (1 - _MOST_SHARE) * min(wanted[port.at].kbps for port in exposed)
            kbps = self._flood_limits[dpid] = int(max(flood_kbps + spare, _TRICKLE_KBPS))
            queue_kbits = min(wanted[port.at].queue_kbits for port in exposed)
            wanted[tree] = _Limit(kbps, queue_kbits, flood_bytes)
        if not widens_floods and wanted[tree].kbps > self._limits.get(tree, inf):
            del wanted[tree]
        self._set(wanted)
        for port in ports:
            port.steady_kbps = _steady_range(wanted[port.at].kbps, port)
        if bool(flood_bytes) != (dpid in self._context.meters_resolution):
            self._context.meters_resolution ^= {dpid}
            self._on_change(tree)

    def _beside_strict(self, port: _MeteredPort) -> tuple[int, int]:
        found = self._context.topology.port(port.at)
        frame_bytes = found.shaping.frame_bytes if found else bursts.FULL_FRAME_BYTES
        return bursts.beside_strict(port.capacity_kbps, frame_bytes)

    def _limit(self, port: _MeteredPort) -> _Limit:
        """A meter that is changed starts with a full burst, so small gains wait for a new rate."""
        context, present = self._context, self._limits[port.at]
        kbps, slack_ms = _rate(present, port), port.slack_ms
        port.slack_ms = min(context.company.booked_slack_ms.get(key, inf) for key in port.keys)
        if kbps == _NO_LIMIT_KBPS or port.is_emptying:
            return _Limit(kbps)
        if kbps != present or port.slack_ms != slack_ms:
            free_share = port.free_kbps / port.capacity_kbps
            port.queue_ms = bursts.bearable_queue_ms(free_share, port.slack_ms)
        if port.slack_ms < slack_ms:
            for key in port.keys:  # the bursts that probes have waited behind are over
                if not context.company.has_bursty(key):
                    context.topology.queueing.pop(key, None)
        return _Limit(kbps, port.capacity_kbps * port.queue_ms / 1000)

    def _set(self, wanted: dict[Endpoint, _Limit]) -> None:
        for at, limit in wanted.items():
            meter = _meter(limit, self._context.topology.features(at.dpid))
            if at in self._limits and self._meters.get(at) != meter:
                self._limits[at], self._meters[at] = limit.kbps, meter
                self._context.dataplane.limit(at, meter, partial(self._refused, at))

    def _tightest(self, count: int) -> list[int]:
        return heapq.nsmallest(count, self._flood_limits, key=self._flood_limits.__getitem__)

    def _floods_changed(self) -> None:
        """Ports give way first. Changed together, both meters would pass a full burst at once."""
        for dpid in list(self._flood_limits):
            self._share_out(dpid, widens_floods=False)
            self._context.schedule.after(_BETWEEN_BURSTS, partial(self._share_out, dpid))

    def _refused(self, at: Endpoint) -> None:
        names = self._context.names
        what = f"{names.switch(at.dpid)} gets no meter for broadcast"
        what = what if at.port == TREE else f"{names.port(at)} gets no meter for best effort"
        self._context.journal.fault("failed_installs", what)
        meter = self._meters.get(at)
        self.forget(at)
        if meter:
            self._plan_retry(at, meter)

    def _plan_retry(self, at: Endpoint, meter: Meter) -> None:
        if at not in self._to_retry:
            self._context.schedule.after(_RETRY_AFTER, partial(self._retry, at))
        self._to_retry[at] = meter

    def _retry(self, at: Endpoint) -> None:
        """The meter is tried alone, so that no rule changes unless the switch now takes it."""
        context, meter = self._context, self._to_retry.pop(at)
        refusals: list[Endpoint] = []
        ports = self._ports.get(at.dpid, {}).values()
        keys = [port.keys[0] for port in ports] if at.port == TREE else self._keys_from(at)
        if at in self._limits or not keys or not context.topology.is_connected(at.dpid):
            return

        if at.port != TREE and not any(map(context.bookings.spoken_for, keys)):
            meter = _meter(_Limit(_NO_LIMIT_KBPS), context.topology.features(at.dpid))

        def tried(failure: Failure | None) -> None:
            if at in self._limits:
                return
            context.dataplane.stop_limiting(at)
            if refusals:
                self._plan_retry(at, meter)
            elif not failure:
                self.review(keys[0])

        context.dataplane.limit(at, meter, lambda: refusals.append(at))
        context.dataplane.confirm(at.dpid, tried)

    def _keys_from(self, at: Endpoint) -> list[LinkKey]:
        topology = self._context.topology
        is_in_use = at in topology.leaving or topology.has_role(at, Role.EDGE)
        return [topology.key_from(at)] if is_in_use else []


@lru_cache(4096)
def _meter(limit: _Limit, features: Features) -> Meter:
    kbps = min(limit.kbps, features.meter_range.most_kbps)
    burst_bytes = limit.burst_bytes or bursts.of_unbooked(kbps, limit.queue_kbits * 125)
    return features.meter(kbps, burst_bytes)


def _rate(present: int, port: _MeteredPort) -> int:
    if not port.booked_kbps:
        return _NO_LIMIT_KBPS
    free = port.free_kbps - port.flood_kbps
    if port.is_emptying:
        return int(max(_SHARE_WHILE_EMPTYING * free, _TRICKLE_KBPS))
    if _LEAST_SHARE * free <= present <= _MOST_SHARE * free:
        return present
    share = _AFTER_BOOKING if present > _MOST_SHARE * free else _AFTER_RELEASE
    return int(max(share * free, _TRICKLE_SHARE * port.capacity_kbps, _TRICKLE_KBPS))


def _steady_range(limit: int, port: _MeteredPort) -> tuple[float, float]:
    """Most bookings join others on a cable, and `_rate` then keeps the limit that it has."""
    if port.is_emptying or port.has_strict or len(port.keys) > 1 or limit == _NO_LIMIT_KBPS:
        return 0.0, 0.0
    unflooded = port.capacity_kbps - port.flood_kbps
    return max(0.0, unflooded - limit / _LEAST_SHARE), unflooded - limit / _MOST_SHARE
