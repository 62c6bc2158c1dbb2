"""Turns placements into what they add to the sums that the calculus reads.

Each sum is a *cell*: the bursts in one class of a link, the rates there, or the part of those rates
that has been through one earlier link. So the calculus costs as much for one flow as for thousands.
A *stop* is one class of a link, as a flow comes to it by way of certain earlier links.
"""

from array import array
from collections.abc import Sequence
from functools import lru_cache
from math import ceil
from typing import NamedTuple

import numpy as np

from qos_app.control.common import bursts
from qos_app.control.common.calculus import Indexes, Lane, Numbers, Steady
from qos_app.control.common.classes import TrafficClass
from qos_app.control.common.timeline import ALWAYS, Span
from qos_app.control.flows.flow import Flow
from qos_app.control.network.context import Context
from qos_app.control.network.outlets import Outlets, why_unpoliced
from qos_app.control.network.topology import HOSTS, Endpoint, LinkKey, Path
from qos_app.control.pipeline.bond_rules import bond_gaps
from qos_app.control.pipeline.mesh import Mesh, way_back
from qos_app.control.pipeline.mesh_rules import policing_switches
from qos_app.control.pipeline.placement import Branch, Placement

_ENDLESS_BYTES = 1 << 42
"""The burst of a flow that no meter of ours holds."""
CLASSES = 2
_WAYS_KEPT = 2048

Route = tuple[int, ...]
"""The numbers of a branch's links, and of the link to its host if that has a known capacity."""


class Stop(NamedTuple):
    queue: int
    """The place of its link and class in an array by those two."""
    after: tuple[int, ...]
    """The places of earlier waits, in an array by link and lane. A set would take more memory."""
    is_booked: bool
    """If not, the flow's burst counts there, and its rate does not."""

    def merged(self, other: "Stop") -> "Stop":
        after = tuple(dict.fromkeys(other.after + self.after))
        return Stop(self.queue, after, self.is_booked or other.is_booked)


class Footprint(NamedTuple):
    """What some stops are in the sums: cells if they are there always, or else their numbers."""

    stops: Sequence[int] = ()
    burst_cells: Sequence[int] = ()
    rate_cells: Sequence[int] = ()


class _Burst(NamedTuple):
    """What one meter lets through, and where that comes."""

    stops: tuple[Stop, ...]
    burst_bytes: int
    kbps: int


class Part(NamedTuple):
    span: Span
    footprint: Footprint
    burst_bytes: int
    kbps: int

    def negated(self) -> "Part":
        return Part(self.span, self.footprint, -self.burst_bytes, -self.kbps)


class Promise(NamedTuple):
    """A strict flow's limit on one of its branches."""

    flow: Flow
    span: Span
    route: Route
    limit_ms: float


class Load(NamedTuple):
    """All that one flow adds."""

    parts: Sequence[Part] = ()
    promises: Sequence[Promise] = ()


NO_LOAD = Load()


def lane_of(placement: Placement) -> Lane:
    if placement.strict_ms is not None:
        return Lane.STRICT
    return Lane.EXPEDITED if placement.traffic_class is TrafficClass.EXPEDITED else Lane.BOOKED


class _HostPort(NamedTuple):
    is_policed: bool
    least_kbps: int
    """That a meter there can be set to."""
    has_capacity: bool


class Cells:
    def __init__(self, context: Context, outlets: Outlets) -> None:
        self._context = context
        self._outlets = outlets
        self.count = 0
        self._own = array("q")
        """For each link and class: its cell of bursts. That of rates is the next."""
        self._feeds: dict[int, dict[int, int]] = {}
        self._feed_rows = array("q")
        """For each feed: its cell, the link and class that it feeds, and the link and lane."""
        self._stop_numbers: dict[Stop, int] = {}
        self._stop_rows = array("q")
        """For each stop: its queue, and whether it is booked."""
        self._earlier_rows = array("q")
        """For each wait before each stop: the number of the stop, and the place of the wait."""
        self._stops_of = lru_cache(_WAYS_KEPT)(self._find_stops)
        self._footprint_of = lru_cache(_WAYS_KEPT)(self._find_footprint)
        self._host_ports: dict[Endpoint, _HostPort] = {}

    def routes_of(self, branch: Branch) -> list[Route]:
        return [tuple(map(self._outlets.number, way)) for way in self._ways_of(branch)]

    def load_of(self, flow: Flow, placements: Sequence[Placement], span: Span = ALWAYS) -> Load:
        """Its packets take one of these at a time, so each cell gets the most that any needs."""
        choices = [self._bursts_of(each) for each in placements if each.booked_bps]
        promises = {
            Promise(flow, span, route, each.strict_ms): None
            for each in placements
            if each.strict_ms is not None
            for branch in each.branches
            for route in self.routes_of(branch)
        }
        parts = (
            Part(span, self._footprint_of(stops, span != ALWAYS), burst_bytes, kbps)
            for stops, burst_bytes, kbps in (choices[0] if len(choices) == 1 else _most_of(choices))
        )
        return Load(tuple(parts), tuple(promises))

    def has_host_port_changed(self, at: Endpoint) -> bool:
        """Since a load was last worked out for a flow there."""
        return at in self._host_ports and self._host_ports.pop(at) != self._host_port(at)

    def cover_links(self) -> None:
        while len(self._own) < CLASSES * len(self._outlets.keys):
            self._own.append(self.count)
            self.count += 2

    def steady(self, levels: Indexes) -> Steady:
        """`levels` has the amount in each cell."""
        own, feeds = view(self._own).reshape(-1, CLASSES), view(self._feed_rows)
        feed_levels = levels.take(feeds[::3])
        used = np.flatnonzero(feed_levels)
        sums = levels.take(own).astype(float), levels.take(own + 1) / 8
        return Steady(*sums, feeds[1::3][used], feeds[2::3][used], feed_levels[used] / 8)

    def queues_of(self, stops: Indexes) -> Indexes:
        return view(self._stop_rows)[::2].take(stops)

    def are_booked(self, stops: Indexes) -> Indexes:
        return view(self._stop_rows)[1::2].take(stops)

    def waits_before(self, w: Numbers) -> Numbers:
        """By stop."""
        earlier = view(self._earlier_rows)
        return np.bincount(earlier[::2], w.take(earlier[1::2]), len(self._stop_numbers)).astype(
            float
        )

    def _host_port(self, at: Endpoint) -> _HostPort:
        """After a restart, a switch that has yet to come back is taken to be still policing."""
        if (found := self._host_ports.get(at)) is None:
            context = self._context
            is_policed = at.dpid not in context.topology.switches or not why_unpoliced(at, context)
            least_kbps = context.topology.features(at.dpid).meter_range.least_kbps
            has_capacity = bool(context.capacity_mbps(LinkKey(at, HOSTS)))
            found = self._host_ports[at] = _HostPort(is_policed, least_kbps, has_capacity)
        return found

    def _ways_of(self, branch: Branch) -> list[Path]:
        """A mesh has one to each port that receives, from each switch that sends."""
        if not isinstance(branch.links, Mesh):
            return [self._with_host_link(branch.links, branch.traffic.dst)]
        ways = dict.fromkeys((route, pair.dst.at) for pair, route in branch.links.routes.items())
        return [self._with_host_link(*way) for way in ways]

    def _with_host_link(self, links: Path, at: Endpoint) -> Path:
        return (*links, LinkKey(at, HOSTS)) if self._host_port(at).has_capacity else links

    def _bursts_of(self, placement: Placement) -> list[_Burst]:
        """As its meter has them, which counts in kilobits."""
        ends = placement.traffic.ends
        least_kbps = max((self._host_port(at).least_kbps for at in ends), default=0)
        kbps, lane = max(ceil(placement.booked_bps / 1000), least_kbps), lane_of(placement)
        burst = bursts.as_metered(placement.burst_bytes) + ceil(kbps / 8 * bursts.METER_TICK_MS)
        found = []
        for direction in placement.directions():
            for is_after_router, leg in enumerate(direction.legs()):
                if not leg.branches:
                    continue
                is_endless = (
                    is_after_router
                    or not self._is_policed(leg)
                    or (self._context.bonds and bond_gaps(leg.traffic, self._context))
                )
                ways = tuple(way for branch in leg.branches for way in self._ways_of(branch))
                stops = self._stops_of(
                    lane, ways, leg.branches[-1].is_backup and not leg.traffic.has_mesh
                )
                found.append(_Burst(stops, _ENDLESS_BYTES if is_endless else burst, kbps))
        return found

    def _is_policed(self, leg: Placement) -> bool:
        if not leg.traffic.has_mesh:
            return self._host_port(leg.traffic.src).is_policed
        switches = self._context.topology.switches
        merges = (switches[dpid] for dpid in policing_switches(leg) if dpid in switches)
        return all(switch.features.meters for switch in merges) and all(
            self._host_port(at).is_policed for at in {pair.src.at for pair in leg.traffic.pairs}
        )

    def _find_stops(self, lane: Lane, ways: tuple[Path, ...], has_backup: bool) -> tuple[Stop, ...]:
        """However many of these ways cross a link, one meter holds what comes to it.

        Packets that meet a failure go back to the first switch, by links that are not booked.
        """
        booked = {key for way in ways for key in way}
        if has_backup:
            path, backup = ways
            before_failure = tuple(key for key in path if not key.host_port)[:-1]
            ways = path, before_failure + way_back(before_failure) + backup
        stops: dict[int, Stop] = {}
        for way in ways:
            after: tuple[int, ...] = ()
            for key in way:
                link = self._outlets.number(key)
                stop = Stop(link * CLASSES + lane.is_second_class, after, key in booked)
                stops[stop.queue] = stop.merged(stops[stop.queue]) if stop.queue in stops else stop
                if (wait := link * len(Lane) + lane) not in after:
                    after += (wait,)
        return tuple(stops.values())

    def _find_footprint(self, stops: tuple[Stop, ...], is_timed: bool) -> Footprint:
        self.cover_links()
        if is_timed:
            return Footprint(tuple(map(self._number, stops)))
        of_bursts, of_rates = array("i"), array("i")
        for stop in stops:
            of_bursts.append(self._own[stop.queue])
            of_rates.extend([self._own[stop.queue] + 1] * stop.is_booked)
            of_rates.extend(self._feed(stop.queue, wait) for wait in stop.after)
        return Footprint((), of_bursts[:], of_rates[:])  # a copy has no room to spare

    def _number(self, stop: Stop) -> int:
        if (number := self._stop_numbers.get(stop)) is None:
            number = self._stop_numbers[stop] = len(self._stop_numbers)
            self._stop_rows.extend((stop.queue, stop.is_booked))
            self._earlier_rows.extend(each for wait in stop.after for each in (number, wait))
        return number

    def _feed(self, fed: int, feeding: int) -> int:
        feeds = self._feeds.setdefault(fed, {})
        if (cell := feeds.get(feeding)) is None:
            cell = feeds[feeding] = self.count
            self._feed_rows.extend((cell, fed, feeding))
            self.count += 1
        return cell


def _most_of(choices: list[list[_Burst]]) -> list[_Burst]:
    stops: dict[int, Stop] = {}
    most: dict[int, tuple[int, int]] = {}
    for choice in choices:
        needs: dict[int, tuple[int, int]] = {}
        for each in choice:
            for stop in each.stops:
                stops[stop.queue] = stop.merged(stops.get(stop.queue, stop))
                burst, kbps = needs.get(stop.queue, (0, 0))
                needs[stop.queue] = burst + each.burst_bytes, kbps + each.kbps
        for queue, (burst, kbps) in needs.items():
            other_burst, other_kbps = most.get(queue, (0, 0))
            most[queue] = max(burst, other_burst), max(kbps, other_kbps)
    return [_Burst((stop,), *most[queue]) for queue, stop in stops.items()]


def view(numbers: "array[int]") -> Indexes:
    """The array cannot grow while this is kept."""
    return np.frombuffer(numbers, np.int64)
