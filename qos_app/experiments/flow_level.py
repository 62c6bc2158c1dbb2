"""Update policies and a path search on fluid links, without the rest of the controller.

Samples are taken when the controller takes them: bandwidth at every booking and release, and both
bandwidth and delay once a second. There are no probes, so samples have no noise, and a flow never
moves. That makes a run quick enough to try many settings.
"""

import heapq
import random
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import count, pairwise
from typing import NamedTuple, cast

import networkx as nx

from qos_app.experiments.fluid import FluidLink
from qos_app.experiments.harness import Choice
from qos_app.experiments.workload import Kind, Request
from qos_app.formats import Topology, TopologyLink
from qos_app.linkstate import (
    Advertisement,
    Demand,
    MetricScale,
    PolicySettings,
    UpdatePolicy,
    make_policy,
)
from qos_app.routing import Link, Network

BANDWIDTH, DELAY = "bandwidth_mbps", "delay_ms"
# The controller's scales.
_LONGEST_MS, _DELAY_NOISE_MS, _BANDWIDTH_NOISE = 60_000.0, 0.5, 1 / 200


class Routing(NamedTuple):
    """How a run routes. Without the second search, false routing loses the request."""

    updates: PolicySettings
    algorithm: Choice
    searches_again: bool = True


class _Link:
    """One direction of a link: the truth, its latest samples, and what routing was last told."""

    def __init__(
        self, src: str, dst: str, fluid: FluidLink, policies: dict[str, UpdatePolicy]
    ) -> None:
        self.src, self.dst, self.fluid, self.policies = src, dst, fluid, policies
        self.measured: dict[str, float] = {}
        self.told: dict[str, Advertisement] = {}

    def measure(self, metric: str) -> float:
        fluid = self.fluid
        free_mbps = fluid.capacity_mbps * (1 - fluid.utilisation)
        self.measured[metric] = free_mbps if metric == BANDWIDTH else fluid.delay_ms
        return self.measured[metric]

    def advertised(self) -> Link:
        values = {metric: told.value for metric, told in self.told.items()}
        bounds = {metric: (told.low, told.high) for metric, told in self.told.items()}
        return Link(self.src, self.dst, values, self, bounds)


class FlowLevelRun:
    """One network under one policy. `kinds` are the services that it is configured with."""

    def __init__(
        self, topology: Topology, kinds: Sequence[Kind], routing: Routing, seed: int
    ) -> None:
        self._routing = routing
        self._traffic = random.Random(seed)
        self._counts: dict[str, float] = defaultdict(float)
        self._second = 0
        self._order = count()
        self._endings: list[tuple[float, int, float, list[_Link]]] = []
        self._changed: dict[_Link, None] = {}
        limits = [kind.max_delay_ms for kind in kinds if kind.max_delay_ms is not None]
        self._demand = {BANDWIDTH: Demand(k.bandwidth_mbps for k in kinds), DELAY: Demand(limits)}
        self._delay_scale = MetricScale(True, _LONGEST_MS, max(limits), _DELAY_NOISE_MS)
        self._links = [self._start(way) for link in topology.links for way in link.directions()]
        self._graph = nx.MultiDiGraph((link.src, link.dst, link, {}) for link in self._links)
        self._network = Network(link.advertised() for link in self._links)

    def offer(self, requests: Sequence[Request], warm_up: float, until: float) -> dict[str, float]:
        """Return what was counted after the warm-up. Updates go by the name of their metric."""
        for request in (each for each in requests if each.at < warm_up):
            self._ask(request)
        self._run_until(warm_up)
        self._counts.clear()
        for request in (each for each in requests if each.at >= warm_up):
            self._ask(request)
        self._run_until(until)
        return self._counts

    def _start(self, way: TopologyLink) -> _Link:
        capacity = way.capacity_mbps
        scales = {
            BANDWIDTH: MetricScale(False, capacity, capacity, capacity * _BANDWIDTH_NOISE),
            DELAY: self._delay_scale,
        }
        policies = {
            metric: make_policy(self._routing.updates, scale, self._demand[metric])
            for metric, scale in scales.items()
        }
        # The controller too takes a new link for idle.
        link = _Link(way.src, way.dst, FluidLink(capacity, way.delay_ms, background=0.0), policies)
        for metric in policies:
            self._sample(link, metric, 0.0)
        return link

    def _ask(self, request: Request) -> None:
        self._run_until(request.at)
        kind = request.kind
        self._demand[BANDWIDTH].observe(kind.bandwidth_mbps, request.at)
        if kind.max_delay_ms is not None:
            self._demand[DELAY].observe(kind.max_delay_ms, request.at)
        self._counts["requests"] += 1
        self._counts["offered_mbps"] += kind.bandwidth_mbps
        if path := self._route(request):
            self._counts["accepted_mbps"] += kind.bandwidth_mbps
            self._book(path, kind.bandwidth_mbps, request.at)
            ending = request.at + request.duration, next(self._order), kind.bandwidth_mbps, path
            heapq.heappush(self._endings, ending)

    def _route(self, request: Request) -> list[_Link]:
        stale = self._search_advertised(request)
        if stale and _fits(stale, request.kind):
            return stale
        exact = self._search_exact(request)
        if stale:
            self._counts["setup_failures"] += 1
        elif exact:
            self._counts["routing_failures"] += 1
        return exact if self._routing.searches_again else []

    def _search_advertised(self, request: Request) -> list[_Link]:
        if self._changed:
            self._network = self._network.updated(link.advertised() for link in self._changed)
            self._changed.clear()
        limit = request.kind.max_delay_ms
        route = self._routing.algorithm.search(
            self._network,
            *request.ends,
            limits={} if limit is None else {DELAY: limit},
            min_bandwidth_mbps=request.kind.bandwidth_mbps,
        )
        return [cast(_Link, link.key) for link in route.links]

    def _search_exact(self, request: Request) -> list[_Link]:
        """The quickest path that has the bandwidth, or with no limit, the shortest."""
        kind = request.kind

        def length(link: _Link) -> float:
            return 1.0 if kind.max_delay_ms is None else link.measured[DELAY]

        def wide_enough(links: Iterable[_Link]) -> Iterator[_Link]:
            return (link for link in links if link.measured[BANDWIDTH] >= kind.bandwidth_mbps)

        def weight(src: str, dst: str, parallel: Iterable[_Link]) -> float | None:
            return min(map(length, wide_enough(parallel)), default=None)

        try:
            _, nodes = nx.bidirectional_dijkstra(self._graph, *request.ends, weight)
        except nx.NetworkXNoPath:
            return []
        path = [min(wide_enough(self._graph[a][b]), key=length) for a, b in pairwise(nodes)]
        return path if _fits(path, kind) else []

    def _run_until(self, time: float) -> None:
        endings = self._endings
        while True:
            tick = self._second + 1
            while endings and endings[0][0] <= min(tick, time):
                at, _, mbps, path = heapq.heappop(endings)
                self._book(path, -mbps, at)
            if tick > time:
                return
            self._second = tick
            for link in self._links:
                link.fluid.wander(self._traffic)
                self._sample(link, BANDWIDTH, tick)
                self._sample(link, DELAY, tick)

    def _book(self, path: Sequence[_Link], mbps: float, now: float) -> None:
        for link in path:
            link.fluid.booked_mbps += mbps
            self._sample(link, BANDWIDTH, now)

    def _sample(self, link: _Link, metric: str, now: float) -> None:
        policy = link.policies[metric]
        if policy.observe(link.measure(metric), now):
            self._counts[metric] += 1
            link.told[metric] = policy.advertised
            self._changed[link] = None


def _fits(path: Sequence[_Link], kind: Kind) -> bool:
    if any(link.measured[BANDWIDTH] < kind.bandwidth_mbps for link in path):
        return False
    limit = kind.max_delay_ms
    return limit is None or sum(link.measured[DELAY] for link in path) <= limit
