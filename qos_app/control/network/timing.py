"""Turns the travel times of probes into each link's delay, jitter and queueing.

A probe also travels to one switch and back from another. Echoes time those two channels, and
whatever they take, or may take by chance, is not charged to the link.

The usual probes are too few to tell a flow that is late once in a hundred from one that is late
once in ten. So a queue that holds a probe up for long enough to matter is watched closely.
"""

from dataclasses import dataclass
from functools import partial

from qos_app.control.common.classes import TrafficClass
from qos_app.control.network.context import Context
from qos_app.control.network.prober import SETTLE_PROBES, Prober
from qos_app.control.network.topology import Link, Switch
from qos_app.linkstate import tail
from qos_app.linkstate.channel import ControlChannel

_SHARE_OF_SLACK = 1 / 3
_LEAST_WAIT_MS = 1.0
_LONG_WATCH, _PERCENT_FOR_LONG_WATCH = 30.0, 3
_MOST_WATCHED, _PROBES_PER_SECOND = 16, 200
_LEAST_GAP = 0.015
_PROBE_KBITS, _SHARE_OF_LINK = 0.85, 0.02


@dataclass(slots=True)
class _Watch:
    bearable_ms: float
    """By the flows that were there when a probe last waited longer."""
    alarmed_at: float
    seconds: float = tail.WINDOW


class Timing:
    def __init__(self, context: Context, prober: Prober) -> None:
        self._context = context
        self._topology = context.topology
        self._prober = prober
        self._watches: dict[tuple[Link, TrafficClass], _Watch] = {}
        context.schedule.every(lambda: context.interval, self._review)

    def channel_timed(self, switch: Switch, seconds: float) -> None:
        schedule, channel = self._context.schedule, switch.round_trip
        window, since = self._prober.window * self._prober.turns, channel.timed_at
        if surprise_ms := channel.time(seconds * 1000, schedule.now, window, schedule.blur * 1000):
            for key, queues in self._topology.queueing.items():
                if switch.dpid in (key.src.dpid, key.dst.dpid):
                    for queue in queues.values():
                        queue.excuse(surprise_ms, since)

    def link_timed(self, link: Link, seconds: float) -> None:
        schedule, timing, channels = self._context.schedule, link.timing, self._channels(link)
        doubt_ms = max(channels[0].doubt_ms, channels[1].doubt_ms)
        window = self._prober.window + 2.5 * link.unprobed_s
        timing.add(seconds * 1000, schedule.now, window, schedule.blur * 1000, doubt_ms)
        delay_ms, jitter_ms = timing.delay - doubt_ms, timing.jitter
        for channel in channels:
            # A switch's first echoes wait behind its start-up. Too high a delay is the safer error.
            if channel.count >= SETTLE_PROBES:
                delay_ms -= channel.delay / 2
            if channel.doubt_ms:
                jitter_ms -= channel.noise_ms
        if delay_ms > link.delay_ms + _LEAST_WAIT_MS and timing.count > 1:
            unsettled_ms = sum(channel.unsettled_ms(schedule.now) for channel in channels)
            delay_ms = max(link.delay_ms, delay_ms - unsettled_ms)
        is_settled = timing.count > 2 * SETTLE_PROBES
        link.delay_ms = round(delay_ms, 2) if delay_ms > 0 else 0.0
        link.jitter_ms = jitter_ms if jitter_ms > 0 else 0.0
        if link.key not in self._topology.swamped:
            link.propagation.follow(link.delay_ms, schedule.now, link.is_stirring and is_settled)
        self.queue_timed(link, TrafficClass.EXPEDITED, seconds)

    def queue_timed(self, link: Link, traffic_class: TrafficClass, seconds: float) -> None:
        schedule = self._context.schedule
        wait_ms = (seconds - schedule.blur) * 1000 - link.timing.delay
        queues = self._topology.queueing.get(link.key)
        if wait_ms < _LEAST_WAIT_MS and not queues:
            return
        wait_ms -= max(max(c.noise_ms, c.unsettled_ms(schedule.now)) for c in self._channels(link))
        if queues is None or traffic_class not in queues:
            if wait_ms < _LEAST_WAIT_MS:
                return
            queues = self._topology.queueing.setdefault(link.key, {})
            queues[traffic_class] = tail.Queueing()
        queues[traffic_class].add(wait_ms, link.delay_ms, schedule.now - seconds, schedule.now)
        longest_ms = max(self._topology.longest_wait_ms, queues[traffic_class].telling_ms)
        self._topology.longest_wait_ms = longest_ms
        if wait_ms >= _LEAST_WAIT_MS and wait_ms > (most := self._bearable_ms(link, traffic_class)):
            self._watch(link, traffic_class, most)

    def _channels(self, link: Link) -> tuple[ControlChannel, ControlChannel]:
        switches = self._topology.switches
        return switches[link.key.src.dpid].round_trip, switches[link.key.dst.dpid].round_trip

    def _bearable_ms(self, link: Link, first: TrafficClass) -> float:
        """A flow may meet several queues, so one alone must stay well within its slack."""
        at, class_at = link.key.src, self._context.class_at
        sharing = [each for each in TrafficClass if class_at(at, each) is first]
        return _SHARE_OF_SLACK * self._context.company.slack_ms(link.key, sharing)

    def _watch(self, link: Link, traffic_class: TrafficClass, bearable_ms: float) -> None:
        if watch := self._watches.get((link, traffic_class)):
            watch.bearable_ms, watch.alarmed_at = bearable_ms, self._context.now
        elif len(self._watches) < _MOST_WATCHED and not link.sharers:
            self._watches[link, traffic_class] = _Watch(bearable_ms, self._context.now)
            self._context.schedule.after(0, partial(self._probe_closely, link, traffic_class))

    def _probe_closely(self, link: Link, traffic_class: TrafficClass) -> None:
        watch, is_up = (
            self._watches[link, traffic_class],
            self._topology.links.get(link.key) is link,
        )
        if not is_up or self._context.now > watch.alarmed_at + watch.seconds:
            del self._watches[link, traffic_class]
            return
        by_number = len(self._watches) / _PROBES_PER_SECOND
        by_capacity = _PROBE_KBITS / (_SHARE_OF_LINK * link.capacity_mbps * 1000)
        gap = self._prober.about(max(_LEAST_GAP, by_number, by_capacity))
        self._context.schedule.after(gap, partial(self._probe_closely, link, traffic_class))
        self._prober.probe_class(link, traffic_class)

    def _review(self) -> None:
        now, queueing = self._context.now, self._topology.queueing
        for key, queues in list(queueing.items()):
            queueing[key] = {c: queue for c, queue in queues.items() if not queue.is_over(now)}
            if not queueing[key]:
                del queueing[key]
        waits = (queue.telling_ms for queues in queueing.values() for queue in queues.values())
        self._topology.longest_wait_ms = max(waits, default=0.0)
        # A flow that leaves a bad queue must not be lured back because nobody looks there any more.
        for (link, traffic_class), watch in self._watches.items():
            queue = queueing.get(link.key, {}).get(traffic_class)
            profile = queue.profile(link.delay_ms, now, beyond_chance=True) if queue else ()
            is_bad = tail.wait_of(profile, _PERCENT_FOR_LONG_WATCH) > watch.bearable_ms
            watch.seconds = _LONG_WATCH if is_bad else tail.WINDOW
