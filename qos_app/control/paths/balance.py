"""Keeps reservations off links that are filling up, so that later ones still find room there.

A link's price grows exponentially with the share of it that is booked. While a path's links are
far from full, the search's own choice stands.
"""

from functools import partial

from qos_app.control.network.context import Context
from qos_app.control.network.topology import LinkKey, Path
from qos_app.control.paths.query import Query, Refusal
from qos_app.control.paths.room import Room
from qos_app.control.paths.search import Search

_FILLING = 0.5
_PRICE_WHEN_FULL = 10_000.0


class Balance:
    def __init__(self, context: Context, room: Room, search: Search) -> None:
        self._context = context
        self._room = room
        self._search = search

    def improve(self, path: Path, query: Query) -> Path:
        if not _is_balanced(query) or all(self._share(query, k) < _FILLING for k in path):
            return path
        price = partial(self._price, query)
        cheapest = self._search.find(query._replace(price=price, is_counted=False))
        if isinstance(cheapest, Refusal):
            return path
        return min(path, cheapest, key=lambda each: sum(map(price, each)))

    def _price(self, query: Query, key: LinkKey) -> float:
        """The same bandwidth is a larger part of a thin link."""
        part = query.demands.bandwidth_bps / self._context.bookable_bps(key)
        return float(part * _PRICE_WHEN_FULL ** self._share(query, key))

    def _share(self, query: Query, key: LinkKey) -> float:
        return 1 - min(1.0, self._room.mbps(key, query) * 1e6 / self._context.bookable_bps(key))


def _is_balanced(query: Query) -> bool:
    """Services' flows are many and brief. A flow that flees its path has no time to spare."""
    demands, is_fleeing = query.demands, query.own and not query.freed
    is_open = demands.leaves_choice and demands.bandwidth_bps and not query.price
    return bool(query.traffic.selector and is_open and not is_fleeing)
