"""Reservations: flows that are asked for ahead of their traffic, and outlive the controller.

One is acknowledged only after the switches have confirmed its rules and the store has it. Until
then, any failure takes back all that was done for it.
"""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from ipaddress import ip_network
from itertools import count
from typing import NamedTuple

from qos_app.control.common import frames
from qos_app.control.common.match import Address, Match, Selector
from qos_app.control.common.settings import Demands
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.flow import Flow, State
from qos_app.control.hosts.broadcast import Broadcast
from qos_app.control.hosts.table import Host
from qos_app.control.network.context import Context
from qos_app.control.network.outside import Failure, ReservationRecord, Store
from qos_app.control.network.topology import Role

_LOCATE_TRIES, _LOCATE_PAUSE, _TRIES_PER_QUESTION = 30, 0.05, 10
_SEARCH_PERIOD = 2.0


class Obstacle(Enum):
    UNKNOWN_HOST = auto()
    UNKNOWN_RESERVATION = auto()
    KEY_REUSED = auto()
    CONFLICT = auto()
    UNAVAILABLE = auto()


class Rejection(NamedTuple):
    obstacle: Obstacle
    detail: str
    cause: str | None = None
    """The limit that cannot be met, or the field at fault."""


Answer = Callable[[Flow | Rejection], None]


@dataclass(eq=False)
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
        assert flow.selector
        assert flow.demands
        return ReservationRecord(
            flow.id, self.key, flow.selector, flow.demands, *flow.macs, flow.src, flow.dst,
            flow.path, flow.backup, is_booked=flow.booked_bps > 0,
        )  # fmt: skip


class Reservations:
    def __init__(
        self,
        context: Context,
        admission: Admission,
        broadcast: Broadcast,
        store: Store,
        secret: bytes,
    ) -> None:
        self._context = context
        self._admission = admission
        self._broadcast = broadcast
        self._store = store
        self._ids = (hashlib.sha256(b"%s%d" % (secret, n)).hexdigest()[:12] for n in count())
        self._by_id: dict[str, _Reservation] = {}
        self._by_key: dict[str, _Reservation] = {}
        self._by_address: dict[Address, dict[Flow, None]] = {}
        admission.on_placed, admission.on_installed = self._placed, self._installed
        context.schedule.every(lambda: _SEARCH_PERIOD, self._look_for_lost_hosts)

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

        def located(hosts: tuple[Host, Host] | Rejection) -> None:
            if self._answer_repeat(key, selector, demands, answer):
                return
            if isinstance(hosts, Rejection):
                answer(hosts)
            else:
                self._create(hosts, selector, demands, key, answer)

        if not self._answer_repeat(key, selector, demands, answer):
            self.locate(src, dst, located)

    def release(self, reservation_id: str, answer: Answer) -> None:
        if (flow := self.get(reservation_id)) is None:
            answer(Rejection(Obstacle.UNKNOWN_RESERVATION, "there is no such reservation"))
            return
        entry = self._by_id[flow.id]

        def deleted(failure: Failure | None) -> None:
            releasers, entry.releasers = entry.releasers, []
            if failure:
                self._save(entry)  # it stays, whether or not the delete got through
            else:
                self._forget(entry, "released")
            for releaser in releasers:
                releaser(Rejection(Obstacle.UNAVAILABLE, failure.cause) if failure else flow)

        entry.releasers.append(answer)
        if len(entry.releasers) == 1:
            self._store.delete(flow.id, deleted)

    def restore(self, records: Iterable[ReservationRecord]) -> None:
        """Take stored reservations back, with their bookings, before any switch has connected."""
        for record in records:
            match = Match(eth_dst=record.dst_mac, eth_src=record.src_mac)
            flow = Flow(record.id, match, record.src, record.dst, None, record.demands)
            flow.selector, flow.is_admitted, flow.is_restoring = record.selector, True, True
            self._remember(_Reservation(flow, record.idempotency_key, record))
            booked = record.demands.bandwidth_bps if record.is_booked else 0
            self._admission.book(flow, record.path, record.backup, booked)
            self._admission.note(flow, "restored", "read from the store")

    def locate(
        self,
        src: Address,
        dst: Address,
        then: Callable[[tuple[Host, Host] | Rejection], None],
        tries: int = 0,
    ) -> None:
        """Find the hosts with these addresses, asking the network if they have not spoken yet."""
        known = self._context.hosts.by_address
        missing = {name: a for name, a in (("src", src), ("dst", dst)) if a not in known}
        if not missing:
            then((known[src], known[dst]))
        elif tries >= _LOCATE_TRIES:
            name, address = next(iter(missing.items()))
            unknown = Rejection(Obstacle.UNKNOWN_HOST, f"no host answers at {address}", name)
            then(self._unless_restoring(unknown))
        else:
            for address in missing.values() if tries % _TRIES_PER_QUESTION == 0 else ():
                self._broadcast.deliver(frames.solicitation(address), None)
            schedule = self._context.schedule
            schedule.after(_LOCATE_PAUSE, lambda: self.locate(src, dst, then, tries + 1))

    def follow(self, host: Host) -> list[Flow]:
        """Point reservations at the host that now has their address. Returns those that changed."""
        changed = []
        for address in host.addresses:
            for flow in self._by_address.get(address, ()):
                match, src, dst = flow.match, flow.src, flow.dst
                if address == flow.addresses[0]:
                    match, src = match._replace(eth_src=host.mac), host.at
                else:
                    match, dst = match._replace(eth_dst=host.mac), host.at
                if (match, src, dst) != (flow.match, flow.src, flow.dst):
                    self._admission.relocate(flow, match, src, dst)
                    changed.append(flow)
        return changed

    def _answer_repeat(
        self, key: str | None, selector: Selector, demands: Demands, answer: Answer
    ) -> bool:
        entry = None if key is None else self._by_key.get(key)
        if entry is None:
            return False
        if (entry.flow.selector, entry.flow.demands) != (selector, demands):
            detail = "this idempotency key belongs to a different request"
            answer(Rejection(Obstacle.KEY_REUSED, detail, "Idempotency-Key"))
        elif entry.askers:
            entry.askers.append(answer)
        else:
            answer(entry.flow)
        return True

    def _create(
        self,
        hosts: tuple[Host, Host],
        selector: Selector,
        demands: Demands,
        key: str | None,
        answer: Answer,
    ) -> None:
        src, dst = hosts
        match = Match(eth_dst=dst.mac, eth_src=src.mac)
        flow = Flow(next(self._ids), match, src.at, dst.at, None, demands, selector)
        if src.at == dst.at:
            detail = f"both hosts are behind {src.at}, so their traffic meets no switch"
            answer(Rejection(Obstacle.CONFLICT, detail, "no_path"))
        elif rival := self._rival(flow):
            detail = f"reservation {rival.id} already has packets that this match would take"
            answer(Rejection(Obstacle.CONFLICT, detail, "match"))
        else:
            entry = _Reservation(flow, key, askers=[answer])
            self._remember(entry)
            if refusal := self._admission.admit(flow):
                refused = Rejection(Obstacle.CONFLICT, refusal.reason, refusal.cause)
                is_cut_off = refusal.cause == "no_path"
                self._fail(entry, self._unless_restoring(refused) if is_cut_off else refused)

    def _unless_restoring(self, rejection: Rejection) -> Rejection:
        """What is missing just after a restart may be on its way back, so asking again may help."""
        if any(entry.flow.is_restoring for entry in self._by_id.values()):
            detail = f"{rejection.detail}, but switches are still coming back after a restart"
            return Rejection(Obstacle.UNAVAILABLE, detail)
        return rejection

    def _rival(self, flow: Flow) -> Flow | None:
        """Of overlapping matches the one with more fields wins; a tie would have no winner."""
        assert flow.selector
        ours = flow.selector
        for other in self._by_address.get(flow.addresses[0], ()):
            theirs = other.selector
            assert theirs
            if (
                theirs.specificity == ours.specificity
                and (theirs.src, theirs.dst) == (ours.src, ours.dst)
                and theirs.overlaps(ours)
            ):
                return other
        return None

    def _placed(self, flow: Flow) -> None:
        entry = self._by_id.get(flow.id)
        if entry and entry.stored and not entry.releasers and entry.record() != entry.stored:
            self._save(entry)

    def _installed(self, flow: Flow, failure: Failure | None) -> None:
        entry = self._by_id.get(flow.id)
        if entry is None or entry.stored:
            return
        if failure:
            self._fail(entry, Rejection(Obstacle.UNAVAILABLE, failure.cause))
        elif flow.state is State.DEGRADED:
            detail = f"the network changed meanwhile: {flow.reason}"
            self._fail(entry, Rejection(Obstacle.UNAVAILABLE, detail))
        else:
            self._save(entry)

    def _save(self, entry: _Reservation) -> None:
        def saved(failure: Failure | None) -> None:
            if failure is None:
                askers, entry.askers = entry.askers, []
                for answer in askers:
                    answer(entry.flow)
                return
            self._context.journal.fault("store_errors", failure.cause)
            if entry.askers:
                self._fail(entry, Rejection(Obstacle.UNAVAILABLE, failure.cause))
                # A later write may be on its way, and must not bring the reservation back.
                self._store.delete(entry.flow.id, lambda failure: None)

        entry.stored = entry.record()
        self._store.save(entry.stored, saved)

    def _fail(self, entry: _Reservation, rejection: Rejection) -> None:
        self._forget(entry, f"not made: {rejection.detail}")
        askers, entry.askers = entry.askers, []
        for answer in askers:
            answer(rejection)

    def _remember(self, entry: _Reservation) -> None:
        self._context.flows.add(entry.flow)
        self._by_id[entry.flow.id] = entry
        if entry.key is not None:
            self._by_key[entry.key] = entry
        for address in entry.flow.addresses:
            self._by_address.setdefault(address, {})[entry.flow] = None

    def _forget(self, entry: _Reservation, why: str) -> None:
        if self._by_id.pop(entry.flow.id, None) is None:
            return
        if entry.key is not None:
            del self._by_key[entry.key]
        for address in entry.flow.addresses:
            del self._by_address[address][entry.flow]
            if not self._by_address[address]:
                del self._by_address[address]
        self._admission.remove(entry.flow, why)

    def _look_for_lost_hosts(self) -> None:
        """A host that only receives would never tell us where it went."""
        topology = self._context.topology
        lost = {
            address: None
            for flow in self._context.flows.troubled
            if flow.is_reservation
            for address, at in zip(flow.addresses, (flow.src, flow.dst), strict=True)
            if not topology.has_role(at, Role.EDGE)
        }
        for address in lost:
            self._broadcast.deliver(frames.solicitation(address), None)
