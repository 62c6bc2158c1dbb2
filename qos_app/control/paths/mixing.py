"""Keeps flows with tight delay limits out of the queues that bursty flows fill, and the reverse.

It is only a preference, for flows that leave their path to us.
"""

from functools import partial
from math import inf

from qos_app.control.common.settings import Demands
from qos_app.control.network.company import Habits, shared_habits
from qos_app.control.network.context import Context
from qos_app.control.network.topology import LinkKey, Path, Topology
from qos_app.control.paths.query import Plan, Query, Refusal
from qos_app.control.paths.search import Search
from qos_app.control.pipeline.mesh import routes_in
from qos_app.control.pipeline.placement import Placement

_MOST_EXTRA_HOPS = 2


def habits_of(
    placement: Placement | None, demands: Demands | None, topology: Topology
) -> Habits | None:
    """None for a flow that neither minds a queue nor makes one."""
    if not (placement and demands and (path := placement.path)):
        return None
    burst_bytes = placement.burst_bytes if demands.is_bursty else 0
    if demands.max_delay_ms is None:
        return shared_habits(placement.traffic_class, inf, burst_bytes) if burst_bytes else None
    slack_ms = inf
    for route in routes_in(path):
        left_ms = demands.max_delay_ms
        for key in route:
            if link := topology.links.get(key):
                left_ms -= link.empty_delay_ms if key in topology.swamped else link.delay_ms
        slack_ms = min(slack_ms, left_ms)
    # In coarse steps, so that like flows on unlike paths count as one kind.
    step = 1 if slack_ms < 20 else 10
    return shared_habits(placement.traffic_class, max(0, slack_ms // step * step), burst_bytes)


class Mixing:
    def __init__(self, context: Context, search: Search) -> None:
        self._context = context
        self._search = search

    def improve(self, path: Path, query: Query) -> Path:
        demands, company = query.demands, self._context.company
        has_opposites = company.tight_flows if demands.is_bursty else company.bursty_flows
        if query.price or not (has_opposites and demands.leaves_choice):
            return path
        own = habits_of(query.placement(Plan(path)), demands, self._context.topology)
        if own is None or not any(self._clashes(key, own) for key in path):
            return path
        clashing = {key for key in company.on_link if self._clashes(key, own)}
        apart = self._search.find(query.avoiding(clashing)._replace(is_counted=False))
        if isinstance(apart, Refusal) or len(apart) > len(path) + _MOST_EXTRA_HOPS:
            return path
        return apart

    def _clashes(self, key: LinkKey, own: Habits) -> bool:
        """Whether the flow would be late behind the bursts there, or make another flow so."""
        present = self._context.company.on_link.get(key)
        if not present or (link := self._context.topology.links.get(key)) is None:
            return False

        def is_ahead(one: Habits, other: Habits) -> bool:
            queue_of = partial(self._context.class_at, key.src)
            return queue_of(one.traffic_class) <= queue_of(other.traffic_class)

        def is_late(tight: Habits) -> bool:
            ahead = (each.burst_bytes * n for each, n in present.items() if is_ahead(each, tight))
            return (own.burst_bytes + sum(ahead)) / 125 / link.capacity_mbps > tight.slack_ms

        if not own.burst_bytes:
            return is_late(own)
        return any(
            is_late(each) for each in present if not each.burst_bytes and is_ahead(own, each)
        )
