"""What flows have a right to on each link: for how long, and against whom. The ledger writes it.

A reservation has a place in its links' calendars. A service's flow has none: it only borrows, until
a reservation's time comes. So does a reservation that had to flee to a link that is promised away.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from qos_app.control.common.timeline import Span, Timeline
from qos_app.control.flows.flow import Flow
from qos_app.control.flows.index import FlowSet
from qos_app.control.network.context import Context
from qos_app.control.network.topology import LinkKey
from qos_app.control.paths.query import Amounts


class Claim(NamedTuple):
    amounts: Amounts
    priority: int
    span: Span | None
    """None if it only borrows."""

    @property
    def standing(self) -> int:
        return standing(self.priority, self.span is not None)


def standing(priority: int, is_in_calendar: bool) -> int:
    """Orders flows by who yields to whom."""
    return 2 * priority + is_in_calendar


class Claims:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.of: dict[Flow, Claim] = {}
        """It leaves out services' flows of priority 0, which are many and have no rights."""
        self.borrowers: FlowSet = {}
        """The reservations among those that only borrow."""
        self.version = 0
        self._calendars: dict[int, dict[LinkKey, Timeline]] = {}
        """By priority: the sum of the reservations that have that one or a higher."""
        self._to_come: Counter[LinkKey] = Counter()
        self._by_standing: dict[int, Counter[LinkKey]] = {}

    def enter(self, flow: Flow, claim: Claim | None) -> None:
        if old := self.of.pop(flow, None):
            self.count(old, -1)
            self.borrowers.pop(flow, None)
        if claim:
            self.count(claim, +1)
            self.of[flow] = claim
            if claim.span is None and flow.is_reservation:
                self.borrowers[flow] = None
        self.version += 1

    def count(self, claim: Claim, sign: int) -> None:
        """Add a claim to the totals or take it out, whether or not it is a flow's own."""
        amounts, priority, span = claim
        is_to_come = span is not None and span.has_start
        totals = (
            self._to_come if is_to_come else self._by_standing.setdefault(claim.standing, Counter())
        )
        for key, bps in amounts.items():
            totals[key] += sign * bps
            if not totals[key]:
                del totals[key]
            for level in range(priority + 1) if span else ():
                calendars = self._calendars.setdefault(level, {})
                calendar = calendars.get(key) or calendars.setdefault(key, Timeline())
                calendar.add(span or Span(), sign * bps)
                if not calendar:
                    del calendars[key]

    @contextmanager
    def without(self, flow: Flow) -> Iterator[None]:
        if claim := self.of.get(flow):
            self.count(claim, -1)
        try:
            yield
        finally:
            if claim:
                self.count(claim, +1)

    @property
    def has_any_to_come(self) -> bool:
        return bool(self._to_come)

    def calendars(self, priority: int) -> dict[LinkKey, Timeline]:
        return self._calendars.get(priority, {})

    def promised(self, span: Span, priority: int = 0) -> dict[LinkKey, int]:
        """Each link's peak. For a span that has begun, only where it may be above today's."""
        calendars = self.calendars(priority)
        keys = calendars.keys() if span.has_start else calendars.keys() & self._to_come.keys()
        ahead = self._ahead(span)
        return {key: calendars[key].peak(ahead) for key in keys}

    def first_overfull(self, claim: Claim, is_entered: bool) -> LinkKey | None:
        """A link that cannot keep this claim together with those of its priority or a higher."""
        assert claim.span
        calendars, ahead = self.calendars(claim.priority), self._ahead(claim.span)
        for key, bps in claim.amounts.items():
            if key in self._to_come and key in calendars:
                needed = calendars[key].peak(ahead) + (0 if is_entered else bps)
                if needed > self._context.bookable_bps(key):
                    return key
        return None

    def standing_of(self, flow: Flow) -> int:
        claim = self.of.get(flow)
        return claim.standing if claim else 0

    def up_to(self, highest: int) -> dict[LinkKey, int]:
        """What is booked now by flows of this standing or a lower one."""
        booked = dict(self._context.bookings.reserved)
        for level, totals in self._by_standing.items():
            for key, bps in totals.items() if level > highest else ():
                booked[key] = booked.get(key, 0) - bps
        return {key: bps for key, bps in booked.items() if bps > 0}

    def _ahead(self, span: Span) -> Span:
        return Span(max(span.start, self._context.moment), span.end)
