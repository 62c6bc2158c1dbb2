"""Two views of every link: the exact one, and the advertised one that routing reads.

Free bandwidth is capacity, less bookings, less the load of traffic that has no booking.
"""

from collections.abc import Callable, Iterable

from qos_app import routing
from qos_app.control.common import costs
from qos_app.control.common.settings import Demands
from qos_app.control.network.context import Context
from qos_app.control.network.topology import Link, LinkKey
from qos_app.linkstate import Demand, MetricScale, UpdatePolicy, make_policy

BANDWIDTH = "bandwidth_mbps"
METRICS = (BANDWIDTH, "delay_ms", "jitter_ms", "loss")
LONGEST_MS = 60_000.0
_SAMPLING_GAP_IN_A_RUSH = 0.5
# metric: (the greatest value, the span that matters when no service sets a limit, the noise)
_ADDITIVE_SCALES = {
    "delay_ms": (LONGEST_MS, 100.0, 0.5),
    "jitter_ms": (LONGEST_MS, 30.0, 1.0),
    # Fine enough that the bounds of a long, clean path add up to less than a usual limit.
    "loss": (1.0, 0.05, 0.00005),
}


class _Snapshot:
    """A `Network` that is brought up to date only when someone asks for it."""

    def __init__(self, context: Context, describe: Callable[[Link], routing.Link]) -> None:
        self.changed: set[Link] = set()
        self._topology = context.topology
        self._work = context.work
        self._describe = describe
        self._version = -1
        self._network = routing.Network([])

    def get(self) -> routing.Network:
        self.outline()
        if self.changed:
            self._work.spend(costs.LINK_DESCRIBED * len(self.changed))
            self._network = self._network.updated(map(self._describe, list(self.changed)))
            self.changed.clear()
        return self._network

    def outline(self) -> routing.Network:
        topology = self._topology
        if self._version != topology.version:
            self._work.spend(costs.LINK_DESCRIBED * len(topology.links))
            self._network = routing.Network(
                map(self._describe, topology.links.values()),
                [switch.dpid for switch in topology.connected()],
            )
            self._version = topology.version
            self.changed.clear()
        return self._network

    def is_current(self, network: routing.Network) -> bool:
        return network is self._network and not self.changed


class LinkView:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._advertised = _Snapshot(context, self._as_advertised)
        self._exact = _Snapshot(context, self.as_measured)
        self._unsampled: dict[Link, None] = {}
        self._listeners: list[Callable[[Link, str], None]] = []
        self.learn_services()

    def advertised(self) -> routing.Network:
        return self._advertised.get()

    def exact(self) -> routing.Network:
        return self._exact.get()

    def outline(self) -> routing.Network:
        """The links that there are, with values that may be old."""
        return self._exact.outline()

    def is_advertised(self, network: routing.Network) -> bool:
        return self._advertised.is_current(network)

    def listen(self, listener: Callable[[Link, str], None]) -> None:
        """Be told of each update, with its metric."""
        self._listeners.append(listener)

    def available_mbps(self, link: Link) -> float:
        # Spelled out, since each hop of each new flow comes by here twice.
        bookings, most = self._context.bookings, link.capacity_mbps - link.unbooked_mbps
        free_bps = round((most if most < link.bookable_mbps else link.bookable_mbps) * 1e6)
        free_bps -= bookings.reserved.get(link.key, 0)
        if bookings.presumed:
            free_bps -= bookings.presumed.get(link.key.src, 0)
        return free_bps / 1e6 if free_bps > 0 else 0.0

    def measured(self, link: Link) -> dict[str, float]:
        return {
            BANDWIDTH: self.available_mbps(link),
            "delay_ms": min(link.delay_ms, LONGEST_MS),
            "jitter_ms": min(link.jitter_ms, LONGEST_MS),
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
        now = self._context.now
        for metric, amount in demands.amounts.items():
            self._demand[metric].observe(amount, now)

    def start_advertising(self, link: Link) -> None:
        """A new link's policies are made when they are first needed, so discovery need not wait."""
        if link.policies:
            link.policies = {}
            self.policies_of(link)
        self._advertised.changed.add(link)
        self._exact.changed.add(link)

    def policies_of(self, link: Link) -> dict[str, UpdatePolicy]:
        if not link.policies:
            capacity, settings = link.capacity_mbps, self._context.settings.updates
            bandwidth = MetricScale(False, capacity, capacity, capacity / 200)
            link.policies = {
                metric: make_policy(settings, scale, self._demand[metric])
                for metric, scale in {BANDWIDTH: bandwidth, **self._scales}.items()
            }
            for metric, value in self.measured(link).items():
                self._observe(link, metric, value)
        return link.policies

    def stop_advertising(self, link: Link) -> None:
        self._advertised.changed.discard(link)
        self._exact.changed.discard(link)
        self._unsampled.pop(link, None)

    def sample_counters(self, link: Link) -> None:
        if not link.policies:
            self.policies_of(link)
            return
        self._observe(link, BANDWIDTH, self.available_mbps(link))
        self._observe(link, "loss", link.losses.loss)

    def sample_loss(self, link: Link) -> None:
        self._sample(link, "loss", link.losses.loss)

    def sample_timing(self, link: Link) -> None:
        if link.policies:
            self._observe(link, "delay_ms", min(link.delay_ms, LONGEST_MS))
            self._observe(link, "jitter_ms", min(link.jitter_ms, LONGEST_MS))
        else:
            self._exact.changed.add(link)

    def sample_bandwidth(self, keys: Iterable[LinkKey]) -> None:
        """The exact view follows each booking.

        Policies see the result of all those in an event, or in a rush, of a longer time.
        """
        context, links = self._context, self._context.topology.links
        if not self._unsampled:
            if context.rush.is_on(context.now):
                context.schedule.after(_SAMPLING_GAP_IN_A_RUSH, self.catch_up)
            else:
                context.schedule.once_sent(self.catch_up)
        for key in keys:
            if link := links.get(key):
                self._unsampled[link] = None
                self._exact.changed.add(link)

    def catch_up(self) -> bool:
        """Show the policies the latest bookings. Returns whether that changed what they say."""
        unsampled, self._unsampled = self._unsampled, {}
        has_changed = False
        for link in unsampled:
            has_changed |= self._sample(link, BANDWIDTH, self.available_mbps(link))
        return has_changed

    def _sample(self, link: Link, metric: str, value: float) -> bool:
        if not link.policies:
            self.policies_of(link)
            return True
        return self._observe(link, metric, value)

    def _observe(self, link: Link, metric: str, value: float) -> bool:
        context = self._context
        context.journal.counts["samples"] += 1
        self._exact.changed.add(link)
        if not link.policies[metric].observe(value, context.schedule.now):
            return False
        context.journal.counts["updates"] += 1
        self._advertised.changed.add(link)
        for listener in self._listeners:
            listener(link, metric)
        return True

    def _as_advertised(self, link: Link) -> routing.Link:
        metrics, bounds = {"cost": link.cost}, {}
        for metric, policy in self.policies_of(link).items():
            low, metrics[metric], high = policy.advertised
            bounds[metric] = low, high
        return routing.Link(link.key.src.dpid, link.key.dst.dpid, metrics, link.key, bounds)
