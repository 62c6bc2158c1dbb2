"""Search tables, kept until a metric that they were computed from changes."""

import threading
from collections.abc import Hashable, Set
from dataclasses import dataclass, field
from typing import Any

CACHE_BYTES = 64 * 2**20
_ENTRY_BYTES = 1024  # keys, array headers and dictionary slots

_lock = threading.Lock()


@dataclass(slots=True)
class _Shelf:
    tables: dict[Hashable, tuple[Any, int]] = field(default_factory=dict)
    size: int = 0


class TableCache:
    """A cache of `CACHE_BYTES`, or `needed` if more, with a shelf for each set of metrics.

    An updated network shares the shelves that its change leaves valid, so an update costs the
    same however many tables there are.
    """

    def __init__(self, needed: int = 0) -> None:
        self._capacity = max(CACHE_BYTES, needed)
        self._shelves: dict[tuple[str, ...], _Shelf] = {}

    @property
    def size(self) -> int:
        return sum(shelf.size for shelf in self._shelves.values())

    def get(self, metrics: tuple[str, ...], key: Hashable) -> Any:
        """Return the table, or None."""
        try:
            return self._shelves[metrics].tables[key][0]
        except KeyError:
            return None

    def put(self, metrics: tuple[str, ...], key: Hashable, table: object, size: int) -> None:
        """Keep a table, and drop the oldest of the fullest shelf while there are too many."""
        size += _ENTRY_BYTES
        with _lock:
            shelf = self._shelves.get(metrics) or self._shelves.setdefault(metrics, _Shelf())
            if key in shelf.tables:
                return
            shelf.tables[key] = table, size
            shelf.size += size
            while self.size > self._capacity:
                fullest = max(self._shelves.values(), key=lambda shelf: shelf.size)
                fullest.size -= fullest.tables.pop(next(iter(fullest.tables)))[1]

    def without(self, changed: Set[str]) -> "TableCache":
        """Return a cache of the tables that depend on none of these metrics."""
        cache = TableCache(self._capacity)
        with _lock:
            cache._shelves = {
                metrics: shelf
                for metrics, shelf in self._shelves.items()
                if changed.isdisjoint(metrics)
            }
        return cache
