"""When the wall clock next matters to each reservation: at its start, or at its end.

It sets no timer for a far moment. The reconciler reads it many times a second, so a clock that
jumps forward brings on what is then due, and one that is set back undoes nothing.
"""

import heapq
import itertools
from collections.abc import Iterator

from qos_app.control.flows.contract import LEAD_MS
from qos_app.control.flows.flow import Flow

_STALE_KEPT = 200


class Timetable:
    def __init__(self) -> None:
        self._heap: list[tuple[int, int, Flow]] = []
        self._moments: dict[Flow, int] = {}
        self._order = itertools.count()

    def __bool__(self) -> bool:
        return bool(self._moments)

    def enter(self, flow: Flow, now: int) -> None:
        span = flow.contract.span
        if flow.contract.has_begun:
            moment = span.end if span.has_end else None
        else:
            moment = span.start - LEAD_MS if now < span.start - LEAD_MS else span.start
        if moment is None:
            self.forget(flow)
        elif moment != self._moments.get(flow):
            self._moments[flow] = moment
            heapq.heappush(self._heap, (moment, next(self._order), flow))
        if len(self._heap) > 2 * len(self._moments) + _STALE_KEPT:
            self._heap = sorted((at, next(self._order), f) for f, at in self._moments.items())

    def forget(self, flow: Flow) -> None:
        self._moments.pop(flow, None)
        if not self._moments:
            self._heap.clear()

    def due(self, now: int) -> Iterator[Flow]:
        """Each is given once, until it is entered again."""
        while self._heap and self._heap[0][0] <= now:
            moment, _, flow = heapq.heappop(self._heap)
            if self._moments.get(flow) == moment:
                del self._moments[flow]
                yield flow
