"""Tells which links have got worse, and whether any has got better, beyond mere noise."""

from collections.abc import Iterator
from typing import NamedTuple

from qos_app.control.network.context import Context
from qos_app.control.network.topology import LinkKey, Quality

# A smaller change than both of these is noise.
_NOTICED_MS, _NOTICED_SHARE = 1.0, 0.05
_NOTICED_BANDWIDTH = 0.01


class Improvement(NamedTuple):
    is_new_shape: bool
    """Other links can be used."""
    has_fit_links: bool
    """Probes tell again what some link is like."""
    is_better: bool
    """Some link has less delay, jitter or loss."""
    unloaded: dict[LinkKey, int]
    """By how much best effort has fallen."""


class Changes:
    def __init__(self, context: Context) -> None:
        self._topology = context.topology
        self._version = -1
        self._unfit: set[LinkKey] = set()
        self._queueing: set[LinkKey] = set()

    def worsened(self, tightest_limit_ms: float) -> Iterator[LinkKey]:
        """Since the last call that gave them. Those that queue or cannot be measured count too."""
        topology = self._topology
        noise = max(_NOTICED_MS, _NOTICED_SHARE * tightest_limit_ms)
        yield from topology.late.union(topology.crowded, topology.queueing_over(noise))
        for link in topology.links.values():
            # Spelled out, since this runs for every link several times an interval.
            delay, jitter, loss = link.delay_ms, link.jitter_ms, link.losses.admitted
            best_delay, best_jitter, best_loss = link.best
            if delay > best_delay + noise or jitter > best_jitter + noise or loss > best_loss:
                link.best = link.quality
                yield link.key
            elif delay < best_delay or jitter < best_jitter or loss < best_loss:
                link.best = Quality(*map(min, link.quality, link.best))

    def improved(self) -> Improvement:
        """Since the last call."""
        topology = self._topology
        unfit, queueing = topology.late | topology.crowded, set(topology.queueing)
        is_new_shape, has_fit_links = self._version != topology.version, not self._unfit <= unfit
        is_better = not self._queueing <= queueing
        self._version, self._unfit, self._queueing = topology.version, unfit, queueing
        unloaded = {}
        for link in topology.links.values():
            # Spelled out, as above.
            delay, jitter, loss = link.delay_ms, link.jitter_ms, link.losses.admitted
            worst_delay, worst_jitter, worst_loss = link.worst
            gain_ms = max(worst_delay - delay, worst_jitter - jitter)
            if gain_ms > _NOTICED_MS or loss < worst_loss:
                link.worst, is_better = link.quality, True
            elif delay > worst_delay or jitter > worst_jitter or loss > worst_loss:
                link.worst = Quality(*map(max, link.quality, link.worst))
            if fall := link.most_unbooked_mbps - link.unbooked_mbps:
                if fall > _NOTICED_BANDWIDTH * link.capacity_mbps or not link.unbooked_mbps:
                    unloaded[link.key] = round(fall * 1e6)
                if fall < 0 or link.key in unloaded:
                    link.most_unbooked_mbps = link.unbooked_mbps
        return Improvement(is_new_shape, has_fit_links, is_better, unloaded)
