"""Reservations: flows that are asked for ahead of their traffic, and outlive the controller.

One is acknowledged only after the switches have confirmed its rules and the store has it. The
lifecycle leads a pending one either there or to its end, so every request gets one answer.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from ipaddress import ip_network
from itertools import count

from qos_app.control.common.failure import Failure
from qos_app.control.common.match import Address, Match, Selector
from qos_app.control.common.settings import Demands
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.index import Index
from qos_app.control.flows.lifecycle import Change
from qos_app.control.flows.records import ReservationRecord, Store
from qos_app.control.flows.rejection import Obstacle, Rejection
from qos_app.control.flows.rivals import Rivals
from qos_app.control.flows.whereabouts import Way, Whereabouts
from qos_app.control.network.context import Context
from qos_app.control.paths.planner import Refusal
from qos_app.control.pipeline.placement import Placement, Traffic

MAX_RESERVATIONS = 100_000


Answer = Callable[[Flow | Rejection], None]


@dataclass(eq=False, slots=True)
class _Reservation:
    flow: Flow
    key: str | None
    stored: ReservationRecord | None = None
    askers: list[Answer] = field(default_factory=list)
    """Those who wait for it to be made. Empty once it is."""
    releasers: list[Answer] = field(default_factory=list)
    """Those who wait for it to be released. They share one delete, and so one outcome."""

    def record(self) -> ReservationRecord:
        flow = self.flow
        traffic, path, backup, booked_bps, _ = flow.confirmed or Placement(flow.traffic, None)
        assert traffic.selector
        assert flow.demands
        return ReservationRecord(
            flow.id, self.key, traffic.selector, flow.demands, *traffic.macs, traffic.src,
            traffic.dst, path, backup, is_booked=booked_bps > 0, hosts_vlan=flow.hosts_vlan,
            routers=traffic.routers,
        )  # fmt: skip

    def answer_askers(self, outcome: Flow | Rejection) -> None:
        askers, self.askers = self.askers, []
        for answer in askers:
            answer(outcome)


class Reservations:
    def __init__(
        self,
        context: Context,
        admission: Admission,
        whereabouts: Whereabouts,
        store: Store,
        secret: bytes,
    ) -> None:
        self._context = context
        self._admission = admission
        self._lifecycle = admission.lifecycle
        self._whereabouts = whereabouts
        self._store = store
        self._ids = (hashlib.sha256(b"%s%d" % (secret, n)).hexdigest()[:12] for n in count())
        self._by_id: dict[str, _Reservation] = {}
        self._by_key: dict[str, _Reservation] = {}
        self._fragment_takers: Index[Hashable] = Index()
        """By their hosts. A switch cannot tell whose a fragment is, so the oldest gets it."""
        self._rivals = Rivals()
        self._lifecycle.listen(Stage.ACTIVE, self._became_active)
        self._lifecycle.listen(Stage.ENDED, self._ended)
        admission.ledger.listen(self._placed)

    def acknowledged(self) -> list[Flow]:
        return [entry.flow for entry in self._by_id.values() if not entry.askers]

    def get(self, reservation_id: str) -> Flow | None:
        entry = self._by_id.get(reservation_id)
        return entry.flow if entry and not entry.askers else None

    def reserve(
        self,
        src: Address,
        dst: Address,
        selector: Selector,
        demands: Demands,
        key: str | None,
        answer: Answer,
    ) -> None:
        selector = replace(selector, src=ip_network(src), dst=ip_network(dst))

        def located(way: Way | Rejection) -> None:
            if self._answer_repeat(key, selector, demands, answer):
                return
            if isinstance(way, Rejection):
                answer(way)
                return
            traffic = way.traffic._replace(selector=selector)
            flow = Flow(next(self._ids), traffic, None, demands, hosts_vlan=way.vlan)
            if rejection := self._create(_Reservation(flow, key, askers=[answer])):
                self._lifecycle.note(flow, "refused", rejection.detail)
                answer(rejection)

        if not self._answer_repeat(key, selector, demands, answer):
            self.locate(src, dst, located, selector.vlan)

    def release(self, reservation_id: str, answer: Answer) -> None:
        if (flow := self.get(reservation_id)) is None:
            answer(Rejection(Obstacle.UNKNOWN_RESERVATION, "there is no such reservation"))
            return
        entry = self._by_id[flow.id]

        def tell(outcome: Flow | Rejection) -> None:
            releasers, entry.releasers = entry.releasers, []
            for releaser in releasers:
                releaser(outcome)

        def deleted(failure: Failure | None) -> None:
            if failure:
                self._save(entry)  # it stays, whether or not the delete got through
                tell(Rejection(Obstacle.UNAVAILABLE, failure.cause))
            else:
                self._admission.end(flow, "released")
                # By then the ledger has freed its bandwidth, which the caller may want next.
                self._context.dataplane.confirm(flow.traffic.src.dpid, lambda _: tell(flow))

        entry.releasers.append(answer)
        if len(entry.releasers) == 1:
            self._store.delete(flow.id, deleted)

    def restore(self, records: Iterable[ReservationRecord]) -> None:
        """Take stored reservations back, with their bookings, before any switch has connected."""
        for record in records:
            match = Match(eth_dst=record.dst_mac, eth_src=record.src_mac)
            traffic = Traffic(
                match, record.src, record.dst, record.selector, routers=record.routers
            )
            flow = Flow(record.id, traffic, None, record.demands, hosts_vlan=record.hosts_vlan)
            self._remember(_Reservation(flow, record.idempotency_key, record))
            self._lifecycle.apply(flow, Change.RESTORE, "read from the store")
            if record.path is not None:
                booked = record.demands.bandwidth_bps if record.is_booked else 0
                placement = Placement(flow.traffic, record.path, record.backup, booked)
                self._admission.ledger.restore(flow, placement)

    def locate(
        self,
        src: Address,
        dst: Address,
        then: Callable[[Way | Rejection], None],
        vlan: int | None = None,
    ) -> None:
        def located(way: Way | Rejection) -> None:
            if isinstance(way, Rejection) and way.obstacle is Obstacle.UNKNOWN_HOST:
                way = self._unless_restoring(way)
            then(way)

        self._whereabouts.locate(src, dst, located, vlan)

    def _answer_repeat(
        self, key: str | None, selector: Selector, demands: Demands, answer: Answer
    ) -> bool:
        entry = None if key is None else self._by_key.get(key)
        if entry is None:
            return False
        if (entry.flow.traffic.selector, entry.flow.demands) != (selector, demands):
            detail = "this idempotency key belongs to a different request"
            answer(Rejection(Obstacle.KEY_REUSED, detail, "Idempotency-Key"))
        elif entry.askers:
            entry.askers.append(answer)
        else:
            answer(entry.flow)
        return True

    def _create(self, entry: _Reservation) -> Rejection | None:
        traffic = entry.flow.traffic
        assert traffic.selector
        if detail := traffic.why_unswitched():
            return Rejection(Obstacle.CONFLICT, detail, "no_path")
        if len(self._by_id) >= MAX_RESERVATIONS:
            detail = f"there are {MAX_RESERVATIONS:,} reservations, which is as many as may be"
            return Rejection(Obstacle.CONFLICT, detail, "limit")
        if rival := self._rivals.of(traffic.selector, traffic.macs):
            detail = f"reservation {rival.id} already has packets that this match would take"
            return Rejection(Obstacle.CONFLICT, detail, "match")
        if isinstance(plan := self._admission.request(entry.flow), Refusal):
            refused = Rejection(Obstacle.CONFLICT, plan.reason, plan.cause)
            return self._unless_restoring(refused) if plan.cause == "no_path" else refused
        self._remember(entry)
        self._admission.admit(entry.flow, plan)
        return None

    def _unless_restoring(self, rejection: Rejection) -> Rejection:
        """What is missing just after a restart may be on its way back, so asking again may help."""
        if self._lifecycle.restoring:
            detail = f"{rejection.detail}, but switches are still coming back after a restart"
            return Rejection(Obstacle.UNAVAILABLE, detail)
        return rejection

    def _became_active(self, flow: Flow, before: Stage, _: str) -> None:
        if flow.is_reservation and before is not Stage.MOVING:
            self._end_flows_taken_by(flow)
        if before is Stage.PENDING:
            self._save(self._by_id[flow.id])

    def _end_flows_taken_by(self, reservation: Flow) -> None:
        """A service's flow whose every packet is now the reservation's needs no booking."""
        of_host = self._admission.flows.of_host
        selector, macs = reservation.traffic.selector, reservation.traffic.macs
        assert selector
        fewer, _ = sorted((of_host.get(mac, {}) for mac in macs), key=len)
        for flow in [flow for flow in fewer if flow.service and flow.traffic.macs == macs]:
            for match in filter(selector.covers, flow.traffic.matches()):
                why = f"reservation {reservation.id} has taken its packets"
                self._admission.end_conversation(flow, match, why)

    def _placed(self, flow: Flow) -> None:
        entry = self._by_id.get(flow.id)
        if entry and entry.stored and not entry.releasers and entry.record() != entry.stored:
            self._save(entry)

    def _save(self, entry: _Reservation) -> None:
        def saved(failure: Failure | None) -> None:
            if failure is None:
                entry.answer_askers(entry.flow)
                return
            self._context.journal.fault("store_errors", failure.cause)
            if entry.askers:
                self._admission.end(entry.flow, failure.cause)
                # A later write may be on its way, and must not bring the reservation back.
                self._store.delete(entry.flow.id, lambda failure: None)

        entry.stored = entry.record()
        self._store.save(entry.stored, saved)

    def _remember(self, entry: _Reservation) -> None:
        flow = entry.flow
        if hosts := _fragments_key(flow):
            flow.traffic = flow.traffic._replace(has_fragments=hosts not in self._fragment_takers)
            self._fragment_takers.enter([hosts], flow)
        self._admission.flows.add(flow)
        self._by_id[flow.id] = entry
        if entry.key is not None:
            self._by_key[entry.key] = entry
        self._whereabouts.track(flow, is_restored=entry.stored is not None)
        self._rivals.add(flow)

    def _ended(self, flow: Flow, before: Stage, why: str) -> None:
        if (entry := self._by_id.pop(flow.id, None)) is None:
            return
        if entry.key is not None:
            del self._by_key[entry.key]
        self._whereabouts.forget(flow)
        if hosts := _fragments_key(flow):
            self._fragment_takers.leave([hosts], flow)
            heir = next(iter(self._fragment_takers.get(hosts, ())), None)
            if heir and flow.traffic.has_fragments:
                self._admission.reshape(heir, heir.traffic._replace(has_fragments=True))
        self._rivals.remove(flow)
        if (setbacks := self._admission.chooser.setbacks.get(flow)) and setbacks.is_lasting:
            entry.answer_askers(Rejection(Obstacle.CONFLICT, why, "match"))
        else:
            entry.answer_askers(Rejection(Obstacle.UNAVAILABLE, why))


def _fragments_key(flow: Flow) -> Hashable:
    """None if its match has no need of rules for fragments."""
    selector = flow.traffic.selector
    return (*flow.addresses, selector.vlan) if selector and selector.misses_fragments else None
