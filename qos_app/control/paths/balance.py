"""Chooses the path of a reservation so that later ones still find room.

A link's price is the part of it that the reservation would take, and grows with the share that is
booked. It grows gently: under overload, a detour takes bandwidth from several later requests.
While a path's links are far from full, the search's own choice stands.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from heapq import heappop, heappush
from itertools import count
from math import inf

from qos_app.control.common import costs
from qos_app.control.network.context import Context
from qos_app.control.network.topology import Link, LinkKey, Path
from qos_app.control.paths.query import Query, Refusal
from qos_app.control.paths.room import Room
from qos_app.control.paths.search import Search

_PRICE_WHEN_FULL = 20.0
# A path that would save less than a few percent is not worth looking for.
_WORTH_A_CHANGE = 0.97
_FILLING = 0.5
_NO_ROOM = 1e9
# Every other event waits, so the search for a cheaper path gives up after a few milliseconds.
_MOST_STEPS, _MOST_CHECKS = 400, 8
_DESTINATIONS_KEPT, _WIDEST_KEPT_S = 256, 10.0


class Balance:
    def __init__(self, context: Context, room: Room, search: Search) -> None:
        self._context = context
        self._room = room
        self._search = search
        self._map = _Map(context)

    def improve(self, path: Path, query: Query) -> Path:
        """`path` fits, and stands unless a cheaper one does too."""
        if not _is_balanced(query) or all(self._share(query, k) < _FILLING for k in path):
            return path
        price = cache(partial(self._price, query))
        if query.traffic.routers or query.demands.is_steered:
            return self._improve_in_legs(path, query, price)
        cheaper = self._cheaper_than(_WORTH_A_CHANGE * sum(map(price, path)), query, price)
        for _, other in zip(range(_MOST_CHECKS), cheaper, strict=False):
            if self._search.fits(other, query):
                return other
        return path

    def _cheaper_than(
        self, most: float, query: Query, price: Callable[[LinkKey], float]
    ) -> Iterator[Path]:
        """Paths with room and within the limit of delay, the cheapest first.

        It is A*, which prices only the links near such a path.
        """
        if self._map.version != self._context.topology.version:
            self._map = _Map(self._context)
        demands, src, dst = query.demands, query.traffic.src.dpid, query.traffic.dst.dpid
        hops_left, leaving = self._map.hops_to(dst), self._map.leaving
        least_price = demands.bandwidth_bps / self._map.widest_bps()
        limit_ms = demands.max_delay_ms
        soonest: dict[int, float] = {}
        order = count()
        waiting: list[tuple[float, int, float, float, int, Path]] = [(0, -1, 0, 0, src, ())]
        for _ in range(_MOST_STEPS):
            if not waiting:
                return
            _, _, paid, delay_ms, at, path = heappop(waiting)
            if at == dst:
                yield path
            elif delay_ms < soonest.get(at, inf):  # or else a cheaper way here was no slower
                soonest[at] = delay_ms
                self._context.work.spend(costs.LINK_SEEN * len(leaving.get(at, ())))
                for link in leaving.get(at, ()):
                    key, onward = link.key, link.key.dst.dpid
                    later_ms = 0.0 if limit_ms is None else delay_ms + link.delay_ms
                    ahead = least_price * hops_left.get(onward, inf)
                    if (
                        paid + least_price + ahead < most
                        and later_ms <= (limit_ms or 0.0)
                        and later_ms < soonest.get(onward, inf)
                        and key not in query.avoid
                        and (total := paid + price(key)) + ahead < most
                    ):
                        way = total, later_ms, onward, (*path, key)
                        heappush(waiting, (total + ahead, next(order), *way))

    def _improve_in_legs(self, path: Path, query: Query, price: Callable[[LinkKey], float]) -> Path:
        """Only the general search can pass routers and waypoints."""
        priced = query._replace(price=price, is_counted=False)
        if isinstance(cheapest := self._search.find(priced), Refusal):
            return path
        return min(path, cheapest, key=lambda each: sum(map(price, each)))

    def _price(self, query: Query, key: LinkKey) -> float:
        """The same bandwidth is a larger part of a thin link."""
        part = query.demands.bandwidth_bps / self._context.bookable_bps(key)
        share = self._share(query, key)
        return _NO_ROOM if share + part > 1 + 1e-9 else float(part * _PRICE_WHEN_FULL**share)

    def _share(self, query: Query, key: LinkKey) -> float:
        """Traffic that goes both ways meets the fuller direction."""
        free_mbps = self._room.mbps(key, query)
        if query.traffic.is_two_way:
            free_mbps = min(free_mbps, self._room.mbps(key.reverse, query))
        return 1 - min(1.0, free_mbps * 1e6 / self._context.bookable_bps(key))


class _Map:
    """The shape of the network, until a link comes or goes."""

    def __init__(self, context: Context) -> None:
        self.version = context.topology.version
        self.leaving: dict[int, list[Link]] = {}
        self._before: dict[int, list[int]] = {}
        self._hops: dict[int, dict[int, int]] = {}
        for key, link in context.topology.links.items():
            self.leaving.setdefault(key.src.dpid, []).append(link)
            self._before.setdefault(key.dst.dpid, []).append(key.src.dpid)
        self._context = context
        self._widest_bps, self._widest_at = 1, -inf

    def widest_bps(self) -> int:
        """Capacities can change while the shape stays, so this is looked up now and then."""
        context = self._context
        if context.now - self._widest_at >= _WIDEST_KEPT_S:
            self._widest_bps = max(map(context.bookable_bps, context.topology.links), default=1)
            self._widest_at = context.now
        return self._widest_bps

    def hops_to(self, dst: int) -> dict[int, int]:
        if dst not in self._hops:
            if len(self._hops) == _DESTINATIONS_KEPT:
                self._hops.clear()
            hops = self._hops[dst] = {dst: 0}
            reached = [dst]
            for dpid in reached:
                for earlier in self._before.get(dpid, ()):
                    if earlier not in hops:
                        hops[earlier] = hops[dpid] + 1
                        reached.append(earlier)
        return self._hops[dst]


def _is_balanced(query: Query) -> bool:
    """A flow that flees its path has no time to spare."""
    demands, is_fleeing = query.demands, query.own and not query.freed
    is_open = demands.leaves_choice and demands.bandwidth_bps and not query.price
    return bool(is_open and not is_fleeing)
