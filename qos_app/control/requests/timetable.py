"""Begins and ends reservations by the wall clock, and looks after those that are still to come.

It sets no timer for a far moment. It reads the clock many times a second, so a clock that jumps
forward brings on what is then due, and one that is set back undoes nothing.
"""

import heapq
import itertools
from collections.abc import Iterator

from qos_app.control.common.timeline import NEVER, Span
from qos_app.control.flows.admission import Admission, describe
from qos_app.control.flows.choice import present_plan, query_of
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.index import FlowSet
from qos_app.control.flows.ledger import bookings_of
from qos_app.control.flows.lifecycle import Change
from qos_app.control.flows.recovery import PATIENCE
from qos_app.control.network.context import Context
from qos_app.control.network.places import lies_in
from qos_app.control.paths.query import Refusal
from qos_app.control.requests.register import Register

LEAD_MS = 300
"""How long before its start a reservation's rules are sent, so that they are there in time."""
_TICK, _REVIEW_PERIOD = 0.02, 0.25
_DUE_PER_TICK = 200
_CHECKED_PER_REVIEW, _PLANNED_PER_REVIEW = 200, 20


class _Moments:
    """When each flow is due. A flow has one moment at most."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, int, Flow]] = []
        self._of: dict[Flow, int] = {}
        self._order = itertools.count()

    def set(self, flow: Flow, moment: int | None) -> None:
        self._of.pop(flow, None)
        if moment is not None:
            self._of[flow] = moment
            heapq.heappush(self._heap, (moment, next(self._order), flow))
        if len(self._heap) > 2 * len(self._of) + _DUE_PER_TICK:
            self._heap = sorted((at, next(self._order), each) for each, at in self._of.items())

    def has_any_by(self, moment: int) -> bool:
        while self._heap and self._of.get(self._heap[0][2]) != self._heap[0][0]:
            heapq.heappop(self._heap)
        return bool(self._heap) and self._heap[0][0] <= moment

    def due(self, now: int) -> Iterator[Flow]:
        for _ in range(_DUE_PER_TICK):
            if self.has_any_by(now):
                *_, flow = heapq.heappop(self._heap)
                del self._of[flow]
                yield flow
            else:
                return


class Timetable:
    def __init__(self, context: Context, admission: Admission, register: Register) -> None:
        self._context = context
        self._admission = admission
        self._lifecycle = admission.lifecycle
        self._ledger = admission.ledger
        self._register = register
        self._starts, self._ends = _Moments(), _Moments()
        self.scheduled: FlowSet = {}
        self._unreviewed: list[Flow] = []
        self._reviewed_for: object = None
        self._links_known_at = context.now + PATIENCE
        self._lifecycle.listen(Stage.ENDED, self._forget)
        self._lifecycle.listen(Change.UPSET, self._upset)
        context.schedule.every(lambda: _TICK, self._tick)
        context.schedule.every(lambda: _REVIEW_PERIOD, self._review_some)

    @property
    def has_any(self) -> bool:
        return bool(self.scheduled) or self._ends.has_any_by(NEVER)

    def enter(self, flow: Flow) -> None:
        """Its times or its stage are new."""
        is_scheduled = flow.stage is Stage.SCHEDULED
        self._starts.set(flow, flow.span.start - LEAD_MS if is_scheduled else None)
        self._ends.set(flow, flow.span.end if flow.span.has_end else None)
        self.scheduled.pop(flow, None)
        if is_scheduled:
            self.scheduled[flow] = None
        self._register.hold_match(flow, has_begun=not is_scheduled)

    def _forget(self, flow: Flow, *_: object) -> None:
        if flow.is_reservation:
            self._starts.set(flow, None)
            self._ends.set(flow, None)
            self.scheduled.pop(flow, None)

    def _upset(self, flow: Flow, before: Stage, _: str) -> None:
        if before is Stage.SCHEDULED:
            self._reviewed_for = None

    def _tick(self) -> None:
        now = self._context.moment
        for flow in self._ends.due(now):
            if self._ledger.is_changing(flow):  # perhaps to a later end
                self._ends.set(flow, now + 1)
            else:
                self._context.journal.counts["expiries"] += 1
                self._register.end_and_forget(flow, "its time is over")
        for flow in () if self._ends.has_any_by(now - LEAD_MS) else self._starts.due(now):
            if self._ledger.is_changing(flow) or self._follows_another(flow, now):
                self._starts.set(flow, max(flow.span.start, now + 1))
            else:
                self._begin(flow)

    def _follows_another(self, flow: Flow, now: int) -> bool:
        """Whether it needs what a reservation has until this one's very start."""
        start = flow.span.start
        if not self._ends.has_any_by(start):
            return False
        if self._register.rivals.of(flow, flow.traffic, Span(end=start)):
            return True
        return now < start and any(other.span.end <= start for other in self._in_the_way_of(flow))

    def _in_the_way_of(self, flow: Flow) -> Iterator[Flow]:
        """Those with a booking on a link of its plan that has no room for it now."""
        ledger, at_port = self._ledger, self._admission.flows.at_port
        for key, bps in bookings_of([flow.planned] if flow.planned else []).items():
            if ledger.excess_bps(key, bps):
                at = key.host_port
                near = at_port.get(at, {}) if at else ledger.on_link.get(key, {})
                yield from (f for f in near if f.wanted and key in f.wanted.booked_links)

    def _begin(self, flow: Flow) -> None:
        flow.is_owed = True
        higher = (other for other in self._in_the_way_of(flow) if other.priority > flow.priority)
        flow.preempted_by = next((other.id for other in higher), None)
        self._lifecycle.note(flow, "started", "its time has come")
        self._lifecycle.apply(flow, Change.BEGIN)
        self.enter(flow)

    def _review_some(self) -> None:
        """Go through those to come and those that borrow, whenever anything has changed."""
        context, claims = self._context, self._ledger.claims
        if not self._unreviewed:
            state = context.topology.version, claims.version, context.settings
            if state != self._reviewed_for:
                self._reviewed_for, self._unreviewed = state, [*self.scheduled, *claims.borrowers]
                self._unreviewed.sort(key=lambda flow: (flow.priority, -flow.span.start))
        planned = 0
        for _ in range(min(_CHECKED_PER_REVIEW, len(self._unreviewed))):
            if planned < _PLANNED_PER_REVIEW:
                planned += self._review(self._unreviewed.pop())

    def _review(self, flow: Flow) -> bool:
        """Returns whether it took a search."""
        if self._ledger.is_changing(flow):
            self._reviewed_for = None
        elif flow in self._ledger.claims.borrowers:
            self._ledger.stop_borrowing_if_free(flow)
        elif flow.stage is not Stage.SCHEDULED:
            pass
        elif trouble := self._trouble_of(flow):
            self._plan_again(flow, trouble)
            return True
        elif flow.reason:
            self._lifecycle.apply(flow, Change.SCHEDULE)
        return False

    def _trouble_of(self, flow: Flow) -> str | None:
        """Measurements are not heeded, since they will be others by its start."""
        context, planned, claims = self._context, flow.planned, self._ledger.claims
        if planned is None or planned.traffic.place != flow.traffic.place:
            return "its host moved"
        if gap := context.topology.first_gap(planned.links):
            if context.now < self._links_known_at:  # it may only be undiscovered
                self._reviewed_for = None
                return None
            return f"{gap} is down"
        closed = context.drained - {at.dpid for at in flow.traffic.ports}
        for key in planned.links if closed else ():
            if lies_in(key, closed, context.settings):
                return f"{key} is drained"
        claim = claims.of.get(flow)
        overfull = claim and claims.first_overfull(claim, is_entered=True)
        return f"{overfull} is promised to more than it can carry" if overfull else None

    def _plan_again(self, flow: Flow, trouble: str) -> None:
        """With nowhere better, it keeps its place, for the trouble may be over by its start."""
        query = query_of(flow)
        offer = self._admission.offer(flow, query, present_plan(flow))
        if isinstance(offer, Refusal):
            reason = f"it may be degraded at its start: {trouble}; {offer.reason}"
            if flow.reason is None:
                self._lifecycle.note(flow, "at-risk", reason)
            self._lifecycle.apply(flow, Change.FALL_SHORT, reason)
            return
        self._lifecycle.apply(flow, Change.SCHEDULE)
        if (placement := query.placement(offer.plan)) != flow.planned:
            self._ledger.plan(flow, placement)
            self._lifecycle.note(flow, "moved", f"{trouble}; now {describe(placement)}")
            self._register.keep_stored(flow)
