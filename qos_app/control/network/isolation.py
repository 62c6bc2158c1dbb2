"""Keeps unbooked traffic out of the way of booked traffic, at each port that sends both.

A priority queue does that by itself. Without one, the port's unbooked traffic shares a meter that
lets through a little less than what is not booked, so the link's one queue stays empty.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Literal

from qos_app.control.network.context import Context
from qos_app.control.network.topology import Endpoint, LinkKey

Isolation = Literal["queue", "meter", "dscp", "none"]

# Shares of the bandwidth that is not booked. The meter changes only when it leaves this band, and
# is then set near its far edge, so most bookings and releases change nothing.
_LEAST_SHARE, _MOST_SHARE = 0.88, 0.98
_AFTER_BOOKING, _AFTER_RELEASE = 0.90, 0.96
# Even a fully booked link lets a ping or an acknowledgement through.
_TRICKLE_SHARE, _TRICKLE_KBPS = 0.0025, 8
_NO_LIMIT_KBPS = 1_000_000_000


def isolation_of(at: Endpoint, context: Context) -> Isolation:
    if context.priority_queue(*at) is not None:
        return "queue"
    if at in context.limits_kbps:
        return "meter"
    return "dscp" if context.settings.isolation == "dscp" else "none"


class Isolator:
    def __init__(self, context: Context, on_change: Callable[[Endpoint], None]) -> None:
        """`on_change` is told of each port that gains or loses its meter."""
        self._context = context
        self._limits = context.limits_kbps
        self._on_change = on_change
        self._capacities_kbps: dict[Endpoint, float] = {}

    def review(self, key: LinkKey) -> None:
        """The link is new, or its capacity or what its switch can do has changed."""
        context, at = self._context, key.src
        capacity = context.capacity_mbps(key)
        if (
            capacity is None
            or context.settings.isolation != "auto"
            or context.priority_queue(*at) is not None
            or not context.topology.features(at.dpid).meters
        ):
            self.forget(at)
            return
        self._capacities_kbps[at] = capacity * 1000
        if is_new := at not in self._limits:
            self._limits[at] = 0
        self.follow_bookings([key])
        if is_new:
            self._on_change(at)

    def forget(self, at: Endpoint) -> None:
        if self._limits.pop(at, None) is not None:
            del self._capacities_kbps[at]
            self._context.dataplane.stop_limiting(at)
            self._on_change(at)

    def follow_bookings(self, keys: Iterable[LinkKey]) -> None:
        for key in keys:
            if (limit := self._limits.get(key.src)) is not None:
                booked_kbps = self._context.bookings.spoken_for(key) / 1000
                wanted = _limit(limit, self._capacities_kbps[key.src], booked_kbps)
                if wanted != limit:
                    self._limits[key.src] = wanted
                    refused = partial(self._refused, key.src)
                    self._context.dataplane.limit(key.src, wanted, refused)

    def _refused(self, at: Endpoint) -> None:
        self._context.journal.fault("failed_installs", f"{at} gets no meter for best effort")
        self.forget(at)


def _limit(present: int, capacity: float, booked: float) -> int:
    if not booked:
        return _NO_LIMIT_KBPS
    free = capacity - booked
    if _LEAST_SHARE * free <= present <= _MOST_SHARE * free:
        return present
    share = _AFTER_BOOKING if present > _MOST_SHARE * free else _AFTER_RELEASE
    return int(max(share * free, _TRICKLE_SHARE * capacity, _TRICKLE_KBPS))
