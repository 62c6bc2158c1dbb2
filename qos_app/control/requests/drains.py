"""Drains: switches and links that traffic is to leave, so that they can be worked on.

The chooser keeps flows from coming onto what is drained. This module moves off those that are
there, and goes on trying for those that have nowhere to go. Those keep all that they have.
"""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import count

from qos_app.control.common.failure import Failure
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.choice import present_plan, query_of
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.index import FlowSet
from qos_app.control.hosts.broadcast import Broadcast
from qos_app.control.network.context import Context
from qos_app.control.network.places import describe, links_in
from qos_app.control.network.topology import Endpoint, LinkKey, Role
from qos_app.control.paths.query import Plan, Refusal
from qos_app.control.requests.checks import why_unknown
from qos_app.control.requests.records import DrainRecord, Store
from qos_app.control.requests.rejection import Obstacle, Rejection

_STEP, _RETRY_PERIOD, _LONGEST_ANSWER = 0.05, 2.0, 5.0
_FLOWS_PER_STEP = 100

Answer = Callable[["Drain | Rejection"], None]


@dataclass(eq=False, slots=True)
class Drain:
    id: str
    place: int | tuple[int, int]
    is_stored: bool = False
    askers: list[Answer] = field(default_factory=list)
    answer_by: float = 0.0


class Drains:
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
        self._ids = (hashlib.sha256(b"%sdrain%d" % (secret, n)).hexdigest()[:12] for n in count())
        self.by_id: dict[str, Drain] = {}
        self.stuck: dict[Flow, str] = {}
        """Why each flow that could not leave is still there."""
        self._untried: list[Flow] = []
        self._next_round_at = 0.0
        context.schedule.every(lambda: _STEP, self._step)

    def restore(self, record: DrainRecord) -> None:
        self.by_id[record.id] = Drain(record.id, record.place, is_stored=True)
        self._apply()

    def acknowledged(self) -> list[Drain]:
        return [drain for drain in self.by_id.values() if drain.is_stored]

    def get(self, drain_id: str) -> Drain | None:
        drain = self.by_id.get(drain_id)
        return drain if drain and drain.is_stored else None

    def start(self, place: int | tuple[int, int], answer: Answer) -> None:
        """The answer comes once it is stored, and all that can leave has left."""
        if rejection := self._check(place):
            answer(rejection)
            return
        drain = next((each for each in self.by_id.values() if each.place == place), None)
        if is_new := drain is None:
            drain = Drain(f"drain-{next(self._ids)}", place)
            self.by_id[drain.id] = drain
        assert drain
        drain.askers.append(answer)
        drain.answer_by = self._context.now + _LONGEST_ANSWER
        if is_new:
            self._store.save(DrainRecord(drain.id, place), lambda f: self._stored(drain, f))

    def stop(self, drain_id: str, answer: Answer) -> None:
        """Flows that left stay where they are."""
        if (drain := self.get(drain_id)) is None:
            answer(Rejection(Obstacle.UNKNOWN_ID, "there is no such drain"))
            return

        def deleted(failure: Failure | None) -> None:
            if failure and drain_id in self.by_id:
                self._store.save(DrainRecord(drain.id, drain.place), lambda failure: None)
                answer(Rejection(Obstacle.UNAVAILABLE, failure.cause))
                return
            if self.by_id.pop(drain_id, None):
                self._context.journal.record(
                    "drain-ended", f"{describe(drain.place)} is in use again"
                )
                self._apply()
            _tell(drain, Rejection(Obstacle.CONFLICT, "the drain was ended meanwhile"))
            answer(drain)

        self._store.delete(drain_id, deleted)

    def remaining(self, drain: Drain) -> list[Flow]:
        """The flows whose packets may still be there, or whose backup is."""
        links, ledger = self._links_of(drain), self._admission.ledger
        flows = self._flows_on(links)
        flows |= {
            f: None for f in ledger.on_the_move() if f.confirmed and links & {*f.confirmed.links}
        }
        if isinstance(drain.place, int) and (
            switch := self._context.topology.switches.get(drain.place)
        ):
            for port in switch.ports.values():
                flows |= self._admission.flows.at_port.get(port.at, {})
        return [flow for flow in flows if flow.wanted or flow.confirmed]

    def why_remaining(self, flow: Flow, drain: Drain) -> str | None:
        """None if it is on its way out."""
        if any(at.dpid == drain.place for at in flow.traffic.ports):
            return f"one of its hosts or routers is on switch {drain.place}"
        return self.stuck.get(flow)

    def carries_broadcast(self, drain: Drain) -> bool:
        """A switch keeps one cable of the tree, for its own hosts."""
        cables = self._broadcast.tree & self._links_of(drain)
        return len(cables) > isinstance(drain.place, int)

    def is_under_way(self, drain: Drain) -> bool:
        unexplained = (self.why_remaining(flow, drain) is None for flow in self.remaining(drain))
        return self._broadcast.is_moving or any(unexplained)

    def _check(self, place: int | tuple[int, int]) -> Rejection | None:
        field = (
            "switch" if isinstance(place, int) or why_unknown(place[0], self._context) else "port"
        )
        if why := why_unknown(place, self._context):
            return Rejection(Obstacle.INVALID, why, field)
        if isinstance(place, tuple) and self._context.topology.has_role(
            Endpoint(*place), Role.EDGE
        ):
            why = f"{Endpoint(*place)} faces hosts, whose traffic has no other way"
            return Rejection(Obstacle.INVALID, why, field)
        return None

    def _stored(self, drain: Drain, failure: Failure | None) -> None:
        if failure:
            del self.by_id[drain.id]
            self._store.delete(drain.id, lambda failure: None)
            _tell(drain, Rejection(Obstacle.UNAVAILABLE, failure.cause))
            return
        drain.is_stored = True
        self._context.journal.record("drain-started", f"traffic leaves {describe(drain.place)}")
        self._apply()

    def _apply(self) -> None:
        context = self._context
        context.drained = {drain.place for drain in self.acknowledged()}
        context.topology.version += 1
        self.stuck, self._untried, self._next_round_at = {}, [], context.now
        self._broadcast.drains_changed()

    def _links_of(self, drain: Drain) -> frozenset[LinkKey]:
        return links_in([drain.place], self._context)

    def _flows_on(self, links: Iterable[LinkKey]) -> FlowSet:
        on_link = self._admission.ledger.on_link
        return {flow: None for key in sorted(links) for flow in on_link.get(key, ())}

    def _step(self) -> None:
        context = self._context
        if not context.drained:
            return
        if not self._untried and context.now >= self._next_round_at:
            flows = self._flows_on(links_in(context.drained, context))
            self.stuck = {flow: why for flow, why in self.stuck.items() if flow in flows}
            self._untried = sorted(flows, key=lambda f: (f.priority, f.wanted_bps))
            self._next_round_at = context.now + _RETRY_PERIOD
        for _ in range(min(_FLOWS_PER_STEP, len(self._untried))):
            self._move_off(self._untried.pop())
        for drain in self.by_id.values():
            is_awaited = drain.is_stored and drain.askers
            if is_awaited and (context.now >= drain.answer_by or not self.is_under_way(drain)):
                _tell(drain, drain)

    def _move_off(self, flow: Flow) -> None:
        admission, wanted = self._admission, flow.wanted
        closed = admission.chooser.drained_for(flow)
        if wanted is None or closed.isdisjoint(wanted.links):
            return
        if (
            flow.awaits_switches
            or flow.stage is Stage.RESTORING
            or admission.ledger.is_changing(flow)
        ):
            self._next_round_at = self._context.now
            return
        self.stuck.pop(flow, None)
        why = f"{min(closed.intersection(wanted.links))} is drained"
        if wanted.booked_bps or (flow.demands and flow.stage is Stage.ACTIVE):
            refusal = self._move_with_its_demands(flow, closed, why)
        elif (path := admission.chooser.best_effort(flow, avoid=closed)) is not None:
            refusal = None
            if flow.stage is Stage.ACTIVE:
                admission.lifecycle.upset([flow])
            admission.place(
                flow, wanted._replace(traffic=flow.traffic, path=path, backup=None), why
            )
        else:
            refusal = "it has no other path"
        if refusal:
            self.stuck[flow] = refusal

    def _move_with_its_demands(
        self, flow: Flow, closed: frozenset[LinkKey], why: str
    ) -> str | None:
        """Others may be moved to make room for it, but nobody loses a booking."""
        admission, query = self._admission, query_of(flow).avoiding(closed)
        offer = admission.refuge(flow, query, present_plan(flow), may_take=False)
        if not isinstance(offer, Refusal):
            admission.lifecycle.upset([flow])
            admission.take(flow, offer, query.placement(offer.plan), why)
            return None
        plan = present_plan(flow)
        if plan and query.demands.path and not closed.isdisjoint(plan.path):
            return "it is pinned to its path"
        if plan and plan.backup and closed.isdisjoint(plan.backup):
            admission.move(flow, Plan(plan.backup, plan.path), why)
        return offer.reason


def _tell(drain: Drain, outcome: Drain | Rejection) -> None:
    askers, drain.askers = drain.askers, []
    for answer in askers:
        answer(outcome)
