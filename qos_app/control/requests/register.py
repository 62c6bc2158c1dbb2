"""The reservations that there are, and their records in the store."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from qos_app.control.common.failure import Done, Failure
from qos_app.control.common.settings import Demands
from qos_app.control.common.timeline import ALWAYS, Span
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.network.context import Context
from qos_app.control.pipeline.placement import Placement
from qos_app.control.requests.fragments import Fragments
from qos_app.control.requests.records import ReservationRecord, Store
from qos_app.control.requests.rejection import Rejection
from qos_app.control.requests.rivals import Rivals
from qos_app.control.requests.whereabouts import Whereabouts

Answer = Callable[[Flow | Rejection], None]


class Terms(NamedTuple):
    """All of a reservation that can be changed."""

    demands: Demands
    span: Span = ALWAYS
    is_two_way: bool = False

    @classmethod
    def of(cls, flow: Flow) -> "Terms":
        assert flow.demands
        return cls(flow.demands, flow.span, flow.traffic.is_two_way)


@dataclass(eq=False, slots=True)
class Reservation:
    flow: Flow
    key: str | None
    stored: ReservationRecord | None = None
    was_changed: bool = False
    grows_to_bps: int = 0
    askers: list[Answer] = field(default_factory=list)
    """Those who wait for it to be made. Empty once it is."""
    releasers: list[Answer] = field(default_factory=list)
    """Those who wait for it to be released. They share one delete, and so one outcome."""
    turns: deque[Callable[[], None]] | None = None
    """While a change or a release is under way: those that wait for it to finish."""

    def in_turn(self, start: Callable[[], None]) -> None:
        if self.turns is None:
            self.turns = deque()
            start()
        else:
            self.turns.append(start)

    def end_turn(self) -> None:
        if self.turns:
            self.turns.popleft()()
        else:
            self.turns = None

    def answer_askers(self, outcome: Flow | Rejection) -> None:
        askers, self.askers = self.askers, []
        for answer in askers:
            answer(outcome)


class Register:
    def __init__(
        self, context: Context, admission: Admission, whereabouts: Whereabouts, store: Store
    ) -> None:
        self._context = context
        self._admission = admission
        self._whereabouts = whereabouts
        self.store = store
        self.by_id: dict[str, Reservation] = {}
        self.by_key: dict[str, Reservation] = {}
        self.rivals = Rivals()
        self.fragments = Fragments(admission)
        admission.ledger.listen(self.keep_stored)

    def add(self, entry: Reservation) -> None:
        flow = entry.flow
        self._admission.flows.add(flow)
        self.by_id[flow.id] = entry
        if entry.key is not None:
            self.by_key[entry.key] = entry
        self._whereabouts.track(flow, is_restored=entry.stored is not None)

    def remove(self, flow: Flow) -> Reservation | None:
        if entry := self.by_id.pop(flow.id, None):
            if entry.key is not None:
                del self.by_key[entry.key]
            self._whereabouts.forget(flow)
            self.fragments.leave(flow)
            self.rivals.remove(flow)
        return entry

    def hold_match(self, flow: Flow, has_begun: bool) -> None:
        """Its terms or its stage are new."""
        self.rivals.remove(flow)
        self.rivals.add(flow, flow.traffic, flow.span.begun if has_begun else flow.span)
        if has_begun:
            self.fragments.join(flow)
        else:
            self.fragments.leave(flow)

    def record(self, entry: Reservation) -> ReservationRecord:
        flow = entry.flow
        placed = flow.confirmed or flow.planned or Placement(flow.traffic, None)
        traffic = placed.traffic
        assert traffic.selector
        assert flow.demands
        metered_bps = max(flow.booked_bps, entry.grows_to_bps)
        return ReservationRecord(
            flow.id,
            entry.key,
            traffic.selector,
            flow.demands,
            *traffic.macs,
            *traffic.ends,
            placed.path,
            placed.backup,
            is_booked=placed.booked_bps > 0,
            hosts_vlan=flow.hosts_vlan,
            routers=traffic.routers,
            span=flow.span,
            is_two_way=flow.traffic.is_two_way,
            is_scheduled=flow.stage is Stage.SCHEDULED or flow.is_owed,
            borrows=flow in self._admission.ledger.claims.borrowers,
            preempted_by=flow.preempted_by,
            was_changed=entry.was_changed,
            metered_bps=metered_bps if metered_bps > flow.demands.bandwidth_bps else 0,
        )

    def keep_stored(self, flow: Flow) -> None:
        """A change or a release that is under way writes the record itself."""
        entry = self.by_id.get(flow.id)
        if entry and entry.stored and entry.turns is None and self.record(entry) != entry.stored:
            self.save(entry)

    def save(
        self, entry: Reservation, record: ReservationRecord | None = None, done: Done | None = None
    ) -> None:
        """Whoever asked for the reservation is answered by the first write to finish."""

        def saved(failure: Failure | None) -> None:
            if failure is None:
                entry.answer_askers(entry.flow)
            else:
                self._context.journal.fault("store_errors", failure.cause)
            if failure and entry.askers:
                self.end_and_forget(entry.flow, failure.cause)
            if done:
                done(failure)

        entry.stored = record or self.record(entry)
        self.store.save(entry.stored, saved)

    def end_and_forget(self, flow: Flow, why: str) -> None:
        """It ends whether or not the store answers. The delete is tried until it gets through."""
        self._admission.end(flow, why)
        self.store.delete(flow.id, lambda failure: None)
