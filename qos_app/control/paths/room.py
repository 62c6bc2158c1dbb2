"""How much one request may book on each link, which is not always what the link has free."""

import math
from collections.abc import Collection
from functools import partial

import numpy as np

from qos_app import routing
from qos_app.control.common import costs
from qos_app.control.common.words import joined
from qos_app.control.network.context import Context
from qos_app.control.network.linkview import BANDWIDTH, LONGEST_MS, LinkView
from qos_app.control.network.topology import Link, LinkKey, Path
from qos_app.control.paths.limits import TOO_OFTEN_LATE, waits_in
from qos_app.control.paths.query import Query, Refusal
from qos_app.linkstate.tail import wait_of
from qos_app.routing.arrays import Floats
from qos_app.routing.derived import numbers_of, width_between, with_added, with_metrics
from qos_app.routing.wording import amount, rounded_to_work

# A booking is rounded to whole bits, and must still be enough for what it was made for.
_ROUNDING_BPS = 0.9
_SHARE_OF_DELAY_LIMIT = 0.05


class Room:
    def __init__(self, context: Context, view: LinkView) -> None:
        self._context = context
        self._links = context.topology.links
        self._view = view

    def mbps(self, key: LinkKey, query: Query) -> float:
        """A flow may stay where it is, even if best effort has since filled the link."""
        bps = self.by_calendar(key, query)
        if not query.span.has_start:
            own = query.own.get(key)
            free = max(0, self.free_bps(key, query))
            bps = min(bps, free + own + _ROUNDING_BPS if own else free)
        return max(0, bps) / 1e6

    def is_enough(self, path: Path, query: Query) -> bool:
        needed, may_repeat = query.demands.bandwidth_mbps, not query.traffic.is_one_leg
        may_have_less = _may_have_less(query)
        for key in path:
            needs = needed * path.count(key) if may_repeat else needed
            is_in_doubt = may_have_less or self._view.available_mbps(self._links[key]) < needs
            if is_in_doubt and self.mbps(key, query) < needs:
                return False
        return True

    def free_bps(self, key: LinkKey, query: Query) -> float:
        """Now, and beyond the flow's own booking. It is negative on a link that is overfull."""
        if link := self._links.get(key):
            load = 0.0 if query.displace else link.unbooked_mbps
            if key in query.own:
                load = max(0.0, load - query.own_load_mbps)
            most = min(link.bookable_mbps, link.capacity_mbps - load)
        elif not (most := self._context.bookable_mbps(key) or 0):
            return math.inf
        return round(most * 1e6) - self._context.bookings.spoken_for(key) + query.freed.get(key, 0)

    def by_calendar(self, key: LinkKey, query: Query) -> float:
        promised = query.promised.get(key, 0) if query.promised else 0
        if not (promised or query.span.has_start):
            return math.inf
        return self._context.bookable_bps(key) - promised + min(0, query.freed.get(key, 0))

    def check_host_links(self, query: Query) -> Refusal | None:
        needed, traffic = query.demands.bandwidth_mbps, query.traffic
        if not (traffic.has_mesh or any(map(self._context.may_have_capacity, traffic.ports))):
            return None
        for key in traffic.host_links:
            if self._context.bookable_mbps(key) and (free := self.mbps(key, query)) < needed:
                link, left = self._context.names.link(key), rounded_to_work(BANDWIDTH, free, 3)
                lack = f"{link} does not have {amount(BANDWIDTH, needed)} of bandwidth free"
                return Refusal("bandwidth", joined(lack, f"it has {amount(BANDWIDTH, left)}"))
        return None

    def may_be_enough(self, query: Query, own: Path) -> bool:
        """A quick test that only a hopeless query fails. The flow is on the links `own` now."""
        network, traffic, work = self._view.outline(), query.traffic, self._context.work
        is_connected = self._context.topology.is_connected
        is_one_search = traffic.is_one_leg and not traffic.has_mesh
        if not (is_one_search and all(is_connected(at.dpid) for at in traffic.ends)):
            return True
        work.spend(costs.KEPT_PATH + costs.LINK_SEARCHED * len(self._links))
        widths = work.recall("widths", query.freed, partial(self._widths, query, network)).copy()
        widths[numbers_of(network, own)] = math.inf
        widths[numbers_of(network, query.avoid)] = 0
        widest = width_between(network, traffic.src.dpid, traffic.dst.dpid, widths.clip(0))
        return widest + 1 >= query.demands.bandwidth_bps

    def _widths(self, query: Query, network: routing.Network) -> Floats:
        widths = self._context.work.recall("unbooked", None, self._unbooked_bps).copy()
        freed = {key: bps for key, bps in query.freed.items() if key in self._links}
        widths[numbers_of(network, freed)] += list(freed.values())
        return widths

    def _unbooked_bps(self) -> Floats:
        self._context.work.spend(costs.LINK_READ * len(self._links))
        bookable, spoken_for = self._context.bookable_bps, self._context.bookings.spoken_for
        return np.array([bookable(key) - spoken_for(key) for key in self._links], float)

    def seen_by(self, query: Query, network: routing.Network) -> routing.Network:
        """The shared state knows nothing of what this one request may take."""
        network = self._with_room(query, network)
        if not query.waits:
            return network
        self._context.work.spend(costs.LINK_READ * len(query.waits))
        return with_added(network, "delay_ms", query.waits)

    def _with_room(self, query: Query, network: routing.Network) -> routing.Network:
        if not differs_everywhere(query):
            return self._with_own_values(network, self.special_links(query), query)
        whole = partial(self._with_own_values, network, list(self._links.values()), query)
        asked = query._replace(avoid=frozenset(), is_counted=False)
        return self._context.work.recall("priced view" if query.price else "view", asked, whole)

    def _with_own_values(
        self, network: routing.Network, links: list[Link], query: Query
    ) -> routing.Network:
        if not links:
            return network
        self._context.work.spend(costs.LINK_SEEN * len(links))
        metrics = self._metrics(links, query)
        if len(query.traffic.directions()) > 1:
            _take_worse_direction(links, metrics)
        return with_metrics(network, numbers_of(network, (link.key for link in links)), metrics)

    def special_links(self, query: Query) -> list[Link]:
        """Those of which the shared state may mislead this request."""
        keys: Collection[LinkKey] = query.own
        if may_have_less := _may_have_less(query):
            keys = {*keys, *query.freed, *(query.promised or ())}
        if not keys:
            return self._queueing_links(query)
        self._context.work.spend(costs.LINK_READ * len(keys))
        needed, available = query.demands.bandwidth_mbps, self._view.available_mbps
        return self._queueing_links(query) + [
            link
            for key in keys
            if (link := self._links.get(key))
            and (
                link.losses.loss
                or available(link) < needed
                or (may_have_less and self.mbps(key, query) < needed)
            )
        ]

    def _queueing_links(self, query: Query) -> list[Link]:
        topology, most_ms = self._context.topology, query.demands.max_delay_ms
        if not topology.queueing or most_ms is None:
            return []
        least_ms = _SHARE_OF_DELAY_LIMIT * most_ms
        if not (keys := topology.queueing_over(least_ms)):
            return []
        links = map(self._links.__getitem__, keys)
        return [link for link in links if self._wait_ms(link, query) > least_ms]

    def _wait_ms(self, link: Link, query: Query) -> float:
        """What the flow would too often have to add to the link's delay."""
        context, key = self._context, link.key
        if (
            key not in context.topology.queueing
            or query.demands.max_delay_ms is None
            or query.waits
        ):
            return 0.0
        is_new_booking = query.demands.bandwidth_bps and not query.own.get(key)
        is_metered = link.unbooked_mbps and key.src in context.limits_kbps
        if is_new_booking and is_metered and not context.company.has_bursty(key):
            return 0.0  # the queue is best effort's, whose burst would shrink to suit
        waits = waits_in(query.traffic_class, (key,), context, beyond_chance=True)
        return wait_of(waits, TOO_OFTEN_LATE)

    def _metrics(self, links: list[Link], query: Query) -> dict[str, list[float]]:
        topology, price = self._context.topology, query.price
        delays = [min(link.delay_ms, LONGEST_MS) for link in links]
        jitters = [min(link.jitter_ms, LONGEST_MS) for link in links]
        for number, link in enumerate(links if topology.swamped or topology.queueing else ()):
            if query.displace and link.key in topology.swamped:
                delays[number], jitters[number] = link.empty_delay_ms, 0.0
            else:
                delays[number] += self._wait_ms(link, query)
        return {
            BANDWIDTH: [self.mbps(link.key, query) for link in links],
            "delay_ms": delays,
            "jitter_ms": jitters,
            "loss": [link.losses.admitted for link in links],
            "cost": [price(link.key) if price else link.cost for link in links],
        }


def _take_worse_direction(links: list[Link], metrics: dict[str, list[float]]) -> None:
    """Traffic that goes both ways meets the worse of each link's two directions."""
    numbers = {link.key: number for number, link in enumerate(links)}
    backs = [numbers.get(key.reverse, number) for key, number in numbers.items()]
    for name, values in metrics.items():
        worse = np.minimum if name == BANDWIDTH else np.maximum
        metrics[name] = worse(values, np.take(values, backs)).tolist()


def _may_have_less(query: Query) -> bool:
    """Than what is available to anyone. Otherwise that much is certain, and quick to look up."""
    return bool(query.freed or query.promised or query.span.has_start)


def differs_everywhere(query: Query) -> bool:
    """Whether the advertised state is of no use to this query."""
    has_way_back = len(query.traffic.entry_switches) > 1
    return bool(query.displace or query.price or query.span.has_start or has_way_back)
