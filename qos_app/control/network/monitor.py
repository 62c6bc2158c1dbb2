"""Polls counters, and turns them into each link's capacity, load and loss."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import NamedTuple

from qos_app.control.common.rules import Kind
from qos_app.control.common.settings import PortSettings
from qos_app.control.network.context import Context
from qos_app.control.network.linkview import LinkView
from qos_app.control.network.rush import Chore
from qos_app.control.network.topology import Link, Port, PortCounters, Switch
from qos_app.linkstate.loss import Counters

# By port: its counters, and its age by the switch's own clock if it keeps one.
Readings = Mapping[int, tuple[PortCounters, float | None]]

_UNKNOWN_CAPACITY_MBPS = 1000.0
# Below this, the load is our own probes, and the link counts as idle.
_IDLE_MBPS = 0.01
_CHATTER_PACKETS = 3
_POLL_GAP = 0.001
_READING_SKEW = 0.01
_READINGS_FOR_SLOW_RATE = 10
_QUIET_LINKS_PER_ROUND = 500
_SATURATED = 0.9
_EMPTY_QUEUE_MS = 2.0
_FULL_FRAME_KBITS = 12.2


class Census(NamedTuple):
    """Rules whose counters are wanted. Each switch is asked once in `turns` rounds."""

    kinds: tuple[Kind, ...]
    switches: Collection[int]
    turns: int


class Monitor:
    def __init__(
        self, context: Context, view: LinkView, censuses: Callable[[], list[Census]]
    ) -> None:
        self._censuses = censuses
        self._context = context
        self._topology = context.topology
        self._view = view
        self._round = self._full_rounds = self._census_round = 0
        self._counting = Chore(context.rush)
        context.schedule.every(lambda: context.interval, self._poll_all)

    def configure(self, link: Link, *, anew: bool = False) -> None:
        """Give the link its capacity and cost, and start advertising it if they changed."""
        before = link.capacity_mbps, link.bookable_mbps, link.cost
        # A setting at one end stands for both directions, unless the other end has its own.
        ends = [self._context.settings.ports.get(end, PortSettings()) for end in link.key]
        port = self._port_of(link)
        candidates = [
            *((end.capacity_mbps, "configured") for end in ends),
            (port.shaping.port_mbps, "shaping"),
            (self._context.settings.default_capacity_mbps, "configured"),
            (port.description.speed_mbps, "reported"),
            (_UNKNOWN_CAPACITY_MBPS, "assumed"),
        ]
        link.capacity_mbps, link.capacity_source = next((c, why) for c, why in candidates if c)
        link.capacity_mbps /= link.sharers or 1
        link.cost = next((end.cost for end in ends if end.cost is not None), 1.0)
        link.bookable_mbps = self._context.bookable_mbps(link.key) or link.capacity_mbps
        if anew or (link.capacity_mbps, link.bookable_mbps, link.cost) != before:
            self._view.start_advertising(link)

    def ports_counted(self, switch: Switch, readings: Readings) -> None:
        now, lag = self._context.now, switch.port_lag
        for number, (counters, age) in readings.items():
            if (port := switch.ports.get(number)) is None:
                continue
            arriving = self._topology.arriving.get(port.at)
            received = (counters.rx_packets or 0) - (port.counters.rx_packets or 0)
            if arriving and not arriving.sharers and received > _CHATTER_PACKETS:
                arriving.carried_at = max(arriving.carried_at, port.polled_at - lag)
            period = now - port.polled_at if age is None or port.age is None else age - port.age
            port.tx.read(counters.tx_bytes, period, lag)
            port.rx.read(counters.rx_bytes, period, lag)
            if port.class_probe_bytes:
                port.class_probes.read(port.class_probe_bytes, period)
            port.counters, port.polled_at, port.age = counters, now, age
            leaving = self._topology.leaving.get(port.at)
            if leaving and (load := port.tx.per_second * 8e-6) > _IDLE_MBPS:
                leaving.is_stirring = True
                if load >= _SATURATED * leaving.capacity_mbps:
                    leaving.saturated_at = now

    def _poll_all(self) -> None:
        """Polls go out close together, since loss compares the counters of two switches."""
        context, topology = self._context, self._topology
        self._round += 1
        booked = [link for key, link in topology.links.items() if key in context.bookings.reserved]
        topology.most_booked_links = max(topology.most_booked_links, len(booked))
        is_full = self._round % context.unbooked_turns == 0
        due = topology.switches if is_full else {end.dpid for link in booked for end in link.key}
        switches = list(topology.connected())
        censuses = self._censuses() if self._counting.is_due(context.now) else []
        self._census_round += bool(censuses)
        gap = min(_POLL_GAP, context.interval / 2 / (len(switches) or 1))
        for number, switch in enumerate(switches):
            kinds = {
                kind: None
                for census in censuses
                if (self._census_round + number) % census.turns == 0
                and switch.dpid in census.switches
                for kind in census.kinds
            }
            if kinds or switch.dpid in due:
                poll = partial(context.dataplane.poll, switch.dpid, list(kinds))
                context.schedule.after(number * gap, poll)
        replies_in = len(switches) * gap + context.interval / 8
        measure = partial(self._measure_all, context.now, booked, is_full)
        context.schedule.after(replies_in, measure)

    def _measure_all(self, round_start: float, booked: list[Link], is_full: bool) -> None:
        links = booked
        if is_full:
            self._full_rounds += 1
            # In a large network, links that carry only our probes take turns.
            turns = 1 + len(self._topology.links) // _QUIET_LINKS_PER_ROUND
            is_booked = set(booked).__contains__
            links = [
                link
                for number, link in enumerate(self._topology.links.values(), self._full_rounds)
                if number % turns == 0 or link.is_stirring or is_booked(link)
            ]
        self._context.schedule.spread(links, partial(self._measure, round_start), slices=30)

    def _measure(self, round_start: float, link: Link) -> None:
        if self._topology.links.get(link.key) is not link:
            return
        self._measure_load(link)
        if self._measure_loss(link, round_start):
            delay = self._context.interval / 8
            self._context.schedule.after(delay, partial(self._confirm_loss, link))
        self._view.sample_counters(link)
        link.is_stirring = bool(link.last_unbooked_mbps > _IDLE_MBPS or link.losses.loss)

    def _confirm_loss(self, link: Link) -> None:
        """Read the two ends again now, or a flow would suffer new loss for a second interval."""
        context, asked_at = self._context, self._context.now

        def measure() -> None:
            if self._topology.links.get(link.key) is link:
                self._measure_loss(link, asked_at)
                self._view.sample_loss(link)

        for end in link.key:
            context.dataplane.poll(end.dpid, ())
        context.schedule.after(context.interval / 8, measure)

    def _measure_load(self, link: Link) -> None:
        now, bookings = self._context.schedule.now, self._context.bookings
        switch = self._topology.switches[link.key.src.dpid]
        sender = switch.ports[link.key.src.port]
        interval = self._context.interval
        if link.key in bookings.reserved:
            link.booked_at = now
        load = (sender.tx.per_second - sender.class_probes.per_second) * 8e-6
        unbooked = load - bookings.carried.get(link.key, 0) / 1e6
        previous, link.last_unbooked_mbps = link.last_unbooked_mbps, unbooked
        # Flows and ports are counted at different moments, so booked traffic that has just begun
        # or ended shows as unbooked: for one reading, or for as long as slow counters take.
        lag = max(switch.port_lag, self._topology.longest_rule_lag)
        doubt = lag and 2 * lag + _READINGS_FOR_SLOW_RATE * interval
        if lag or link.earlier_unbooked:
            recent = (each for each in link.earlier_unbooked if now - each[0] < doubt)
            link.earlier_unbooked = (*recent, (now, unbooked)) if lag else ()
        if now - link.booked_at < 2.5 * interval + doubt:
            unbooked = min(unbooked, previous)
            for _, mbps in link.earlier_unbooked:
                unbooked = min(unbooked, mbps)
        is_idle = unbooked < _IDLE_MBPS / interval
        link.unbooked_mbps = 0.0 if is_idle else min(unbooked, link.capacity_mbps)

    def _measure_loss(self, link: Link, round_start: float) -> bool:
        """Whether there is new loss to confirm."""
        (src, dst), switches = link.key, self._topology.switches
        near, far = switches[src.dpid], switches[dst.dpid]
        sender, receiver = near.ports[src.port], far.ports[dst.port]
        sent, received = sender.counters.tx_packets, receiver.counters.rx_packets
        # A segment has other receivers, and slow counters are seconds of traffic apart.
        if sent is None or received is None or link.sharers or near.port_lag or far.port_lag:
            counters = None
        elif min(sender.polled_at, receiver.polled_at) >= round_start:
            skew = _READING_SKEW + link.delay_ms / 1000 + abs(sender.polled_at - receiver.polled_at)
            counters = Counters(sent, received, sender.polled_at, skew)
        else:
            return False
        if link.saturated_at == link.swamped_at == -math.inf and not _is_flooded(link):
            spares_admitted = False  # as on most links, which were never full
        else:
            spares_admitted = self._review_swamping(link) or self._drops_only_best_effort(link)
        limit_mbps = self._context.limits_kbps.get(link.key.src, math.inf) / 1000
        if spares_admitted or link.last_unbooked_mbps >= _SATURATED * limit_mbps:
            self._topology.crowded.add(link.key)
        elif self._topology.crowded:
            self._topology.crowded.discard(link.key)
        return link.losses.read(counters, link.probes_heard, link.probes_lost, spares_admitted)

    def _review_swamping(self, link: Link) -> bool:
        """Whether the link's meter, which limits nothing until it has a booking, would cure it."""
        context, key = self._context, link.key
        is_open = key.src in context.limits_kbps and key not in context.bookings.reserved
        if is_open and _is_flooded(link):
            link.swamped_at = context.now
        # The queue outlasts its cause, and the probes in it bring the news later still.
        if context.now - link.swamped_at < 1.5 * context.interval + 2 * link.timing.rise / 1000:
            self._topology.swamped.add(key)
        else:
            self._topology.swamped.discard(key)
        return key in self._topology.swamped

    def _drops_only_best_effort(self, link: Link) -> bool:
        """The link is full, yet probes, which queue with admitted traffic, do not notice."""
        if link.saturated_at <= link.probe_lost_at:
            return False
        lately = self._context.now - 3.5 * self._context.interval
        behind_frames_ms = 2 * _FULL_FRAME_KBITS / link.capacity_mbps
        return (
            link.saturated_at > lately > link.probe_lost_at
            and link.key not in self._topology.late
            and link.timing.rise < _EMPTY_QUEUE_MS + behind_frames_ms
        )

    def _port_of(self, link: Link) -> Port:
        return self._topology.switches[link.key.src.dpid].ports[link.key.src.port]


def _is_flooded(link: Link) -> bool:
    return link.last_unbooked_mbps >= _SATURATED * link.capacity_mbps
