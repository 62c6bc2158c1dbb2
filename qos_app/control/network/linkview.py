"""Two views of every link: the exact one, and the advertised one that routing reads.

Free bandwidth is capacity, less bookings, less the load of traffic that has no booking.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from qos_app import routing
from qos_app.control.common.settings import Demands
from qos_app.control.network.context import Context
from qos_app.control.network.topology import Link, LinkKey, Topology
from qos_app.linkstate import Demand, MetricScale, make_policy

BANDWIDTH = "bandwidth_mbps"
METRICS = (BANDWIDTH, "delay_ms", "jitter_ms", "loss")
_LONGEST_MS = 60_000.0
# metric: (the greatest value, the span that matters when no service sets a limit, the noise)
_ADDITIVE_SCALES = {
    "delay_ms": (_LONGEST_MS, 100.0, 0.5),
    "jitter_ms": (_LONGEST_MS, 30.0, 1.0),
    # Fine enough that the bounds of a long, clean path add up to less than a usual limit.
    "loss": (1.0, 0.05, 0.00005),
}


class _Snapshot:
    """A `Network` that is brought up to date only when someone asks for it."""

    def __init__(self, topology: Topology, describe: Callable[[Link], routing.Link]) -> None:
        self.changed: set[Link] = set()
        self._topology = topology
        self._describe = describe
        self._version = -1
        self._network = routing.Network([])

    def get(self) -> routing.Network:
        topology = self._topology
        if self._version != topology.version:
            self._network = routing.Network(
                map(self._describe, topology.links.values()),
                [switch.dpid for switch in topology.connected()],
            )
            self._version = topology.version
        elif self.changed:
            self._network = self._network.updated(map(self._describe, self.changed))
        self.changed.clear()
        return self._network


class LinkView:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._advertised = _Snapshot(context.topology, self._as_advertised)
        self._exact = _Snapshot(context.topology, self.as_measured)
        self._unsampled: dict[Link, None] | None = None
        self.learn_services()

    def advertised(self) -> routing.Network:
        return self._advertised.get()

    def exact(self) -> routing.Network:
        return self._exact.get()

    def room_mbps(self, link: Link, load_mbps: float, freed_bps: int = 0) -> float:
        """What can be booked beside the present bookings and this much unbooked traffic."""
        booked = self._context.bookings.spoken_for(link.key) - freed_bps
        most = min(link.bookable_mbps, link.capacity_mbps - load_mbps)
        return max(0.0, (round(most * 1e6) - booked) / 1e6)

    def available_mbps(self, link: Link) -> float:
        return self.room_mbps(link, link.unbooked_mbps)

    def measured(self, link: Link) -> dict[str, float]:
        return {
            BANDWIDTH: self.available_mbps(link),
            "delay_ms": min(link.delay_ms, _LONGEST_MS),
            "jitter_ms": min(link.timing.jitter, _LONGEST_MS),
            "loss": link.losses.loss,
        }

    def as_measured(self, link: Link, **instead: float) -> routing.Link:
        metrics = {**self.measured(link), "cost": link.cost, **instead}
        return routing.Link(link.key.src.dpid, link.key.dst.dpid, metrics, link.key)

    def learn_services(self) -> None:
        """Start the distributions of requests from the configured services."""
        asked = [service.demands.amounts for service in self._context.settings.services]
        seeds = {metric: [a[metric] for a in asked if metric in a] for metric in METRICS}
        self._demand = {metric: Demand(amounts) for metric, amounts in seeds.items()}
        self._scales = {
            metric: MetricScale(True, most, min(most, max(seeds[metric], default=0) or span), noise)
            for metric, (most, span, noise) in _ADDITIVE_SCALES.items()
        }

    def learn_request(self, demands: Demands) -> None:
        for metric, amount in demands.amounts.items():
            self._demand[metric].observe(amount, self._context.now)

    def start_advertising(self, link: Link) -> None:
        capacity = link.capacity_mbps
        scales = {BANDWIDTH: MetricScale(False, capacity, capacity, capacity / 200), **self._scales}
        link.policies = {
            metric: make_policy(self._context.settings.updates, scale, self._demand[metric])
            for metric, scale in scales.items()
        }
        self.sample(link, METRICS)
        self._advertised.changed.add(link)

    def stop_advertising(self, link: Link) -> None:
        self._advertised.changed.discard(link)
        self._exact.changed.discard(link)

    def sample(self, link: Link, metrics: Iterable[str]) -> None:
        measured = self.measured(link)
        for metric in metrics:
            self._observe(link, metric, measured[metric])

    def sample_timing(self, link: Link) -> None:
        self._observe(link, "delay_ms", min(link.delay_ms, _LONGEST_MS))
        self._observe(link, "jitter_ms", min(link.timing.jitter, _LONGEST_MS))

    def sample_bandwidth(self, keys: Iterable[LinkKey]) -> None:
        links = self._context.topology.links
        for key in keys:
            if (link := links.get(key)) is None:
                continue
            if self._unsampled is None:
                self._observe(link, BANDWIDTH, self.available_mbps(link))
            else:
                self._unsampled[link] = None
                self._exact.changed.add(link)

    @contextmanager
    def sampling_once(self) -> Iterator[None]:
        """For many bookings in a row. The exact view follows each, and policies see the result."""
        unsampled = self._unsampled = dict[Link, None]()
        try:
            yield
        finally:
            self._unsampled = None
            self.sample_bandwidth(link.key for link in unsampled)

    def _observe(self, link: Link, metric: str, value: float) -> None:
        counts = self._context.journal.counts
        counts["samples"] += 1
        self._exact.changed.add(link)
        if link.policies[metric].observe(value, self._context.schedule.now):
            counts["updates"] += 1
            self._advertised.changed.add(link)

    @staticmethod
    def _as_advertised(link: Link) -> routing.Link:
        metrics, bounds = {"cost": link.cost}, {}
        for metric, policy in link.policies.items():
            low, metrics[metric], high = policy.advertised
            bounds[metric] = low, high
        return routing.Link(link.key.src.dpid, link.key.dst.dpid, metrics, link.key, bounds)
