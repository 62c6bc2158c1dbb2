"""Finds one path that meets some demands.

The search reads the advertised state, and its answer is checked against the exact values. When
stale state picks a bad path or misses a good one, that is false routing, and the search runs again
on the exact values.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from qos_app import routing
from qos_app.control.common import costs
from qos_app.control.common.settings import LAST_RESORT, Demands
from qos_app.control.network.context import Context
from qos_app.control.network.linkview import LinkView
from qos_app.control.network.topology import Path
from qos_app.control.paths import steering
from qos_app.control.paths.cache import SearchCache
from qos_app.control.paths.legs import Legs, double_visit, in_legs, path_of
from qos_app.control.paths.limits import broken_limit, totals, unmeasured_links
from qos_app.control.paths.occasions import Occasions
from qos_app.control.paths.query import Query, Refusal
from qos_app.control.paths.refusals import refusal_of, refusal_of_late_path
from qos_app.control.paths.room import Room, differs_everywhere
from qos_app.control.paths.trees import Trees

_MOST_TRIES_WITHOUT_LOOP = 32
_NO_LIMITS = Demands()


class Search:
    def __init__(self, context: Context, view: LinkView, room: Room) -> None:
        self._context = context
        self._topology = context.topology
        self._view = view
        self._room = room
        self._cache = SearchCache(view, context.work)
        self._occasions = Occasions(context, view)
        self._trees = Trees(context, view)

    def find(self, query: Query) -> Path | Refusal:
        self._context.work.pace()
        stale = None
        if not (query.freed or differs_everywhere(query)):
            stale = self._from_trees(query) or self._find_in(
                self._legs(query, self._view.advertised()), query
            )
            if not isinstance(stale, Refusal) and self.fits(stale, query):
                return stale
            if self._view.catch_up():  # a booking that no policy has seen is no policy's fault
                return self.find(query)
            if not isinstance(stale, Refusal):
                self._count_false_routing(query, "setup_failures", stale)
        path = self._find_in(self.exact_legs(query), query)
        if isinstance(path, Refusal):
            return path
        if self._context.settings.admission == "strict" and (broken := self._broken(path, query)):
            return refusal_of_late_path(path, broken, query, self._context)
        if not query.traffic.is_one_leg and not self.fits(path, query):
            reason = "its way crosses a link both before and after a router, and does not fit so"
            return Refusal("bandwidth", reason, is_proved=False)
        if isinstance(stale, Refusal):
            self._count_false_routing(query, "routing_failures", path)
        return path

    def fits(self, path: Path, query: Query) -> bool:
        demands, ways = query.demands, query.traffic.ways(path)
        if demands.is_steered and steering.why_astray(path, query.traffic, demands, self._context):
            return False
        links = ways[0] + ways[1] if len(ways) > 1 else path
        if self._topology.first_gap(links) or not query.avoid.isdisjoint(links):
            return False
        if demands.bandwidth_mbps and not self._room.is_enough(links, query):
            return False
        if query.waits and demands.heeded.max_delay_ms is not None:
            waits_ms = sum(query.waits[key] for key in path)
            if totals(path, self._topology)["delay_ms"] + waits_ms > demands.heeded.max_delay_ms:
                return False
        return not self._broken(path, query)

    def exact_legs(self, query: Query) -> Legs:
        view = self._view
        return self._legs(query, view.outline() if differs_everywhere(query) else view.exact())

    def _legs(self, query: Query, network: routing.Network) -> Legs:
        """The network as this query may use it."""
        demands, links = query.demands, self._topology.links
        avoid = query.avoid.union(unmeasured_links(self._enforced(demands), self._topology))
        if demands.is_steered:
            avoid |= steering.closed_links(query, self._context)
        avoid = query.traffic.closed_by(avoid, links)
        return in_legs(self._room.seen_by(query, network), query.traffic, demands.via, avoid)

    def _enforced(self, demands: Demands) -> Demands:
        """With the limits that a path must keep to be admitted."""
        rule = self._context.settings.admission
        return demands.heeded if rule is None else demands if rule == "strict" else _NO_LIMITS

    def _broken(self, path: Path, query: Query) -> str | None:
        enforced = self._enforced(query.demands)
        for way in query.traffic.ways(path):
            if broken := broken_limit(way, enforced, query.traffic_class, self._context):
                return broken
        return None

    def _from_trees(self, query: Query) -> Path | None:
        """Most queries see the advertised state just as it is, and go in one leg."""
        traffic, demands = query.traffic, query.demands
        is_plain = traffic.is_one_leg and not (demands.is_steered or query.waits)
        if not is_plain or self._room.special_links(query):
            return None
        avoid = query.avoid.union(unmeasured_links(demands, self._topology))
        if path := self._trees.path(traffic.src.dpid, traffic.dst.dpid, demands, avoid):
            self._context.journal.counts["searches"] += 1
            self._context.work.spend(costs.KEPT_PATH)
        return path

    def _find_in(self, whole: Legs, query: Query) -> Path | Refusal:
        """Where two legs meet at one switch, each in turn is made to go round it."""
        choices: deque[Callable[[], Legs]] = deque([lambda: whole])
        for tries in range(_MOST_TRIES_WITHOUT_LOOP):
            if not choices:
                break
            if tries:
                self._context.work.pace()
            route = self._route(legs := choices.popleft()(), query)
            if route.status != "found":
                if not tries:
                    return refusal_of(route, query, self._context)
            elif query.demands.via and (visits := double_visit(route.links)):
                choices += (partial(legs.without, node) for node in visits)
            else:
                return path_of(route.links)
        reason = "no path was found that passes the switches that it must, and meets none twice"
        return Refusal("no_path", reason, is_proved=False)

    def _route(self, legs: Legs, query: Query) -> routing.Route:
        demands = query.demands
        self._context.journal.counts["searches"] += 1
        if query.price:
            demands = replace(demands, algorithm=LAST_RESORT, minimize="cost", parameters=())
        return self._cache.find(legs, demands, self._occasions.of(query, demands, legs.network))

    def _count_false_routing(self, query: Query, kind: str, path: Path) -> None:
        if query.is_counted:
            self._context.journal.counts[kind] += 1
            for key in path:
                self._topology.links[key].false_routing += 1
