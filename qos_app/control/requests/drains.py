"""Drains: switches and links that traffic is to leave, so that they can be worked on.

The chooser keeps flows from coming onto what is drained, and the reconciler moves off those that
are there. This module keeps the drains, and tells how far each has got.
"""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import count

from qos_app.control.common.failure import Failure
from qos_app.control.flows.calendar import Calendar
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.ledger import Ledger
from qos_app.control.flows.reconciler import Reconciler
from qos_app.control.flows.recovery import Recovery
from qos_app.control.flows.table import FlowTable
from qos_app.control.hosts.broadcast import Broadcast
from qos_app.control.network.context import Context
from qos_app.control.network.places import lies_in, why_unknown
from qos_app.control.network.topology import Endpoint, LinkKey, Role
from qos_app.control.requests.records import DrainRecord, Store
from qos_app.control.requests.rejection import Obstacle, Rejection

_CHECK_TIME, _LONGEST_ANSWER = 0.05, 5.0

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
        flows: FlowTable,
        ledger: Ledger,
        calendar: Calendar,
        reconciler: Reconciler,
        recovery: Recovery,
        broadcast: Broadcast,
        store: Store,
        secret: bytes,
    ) -> None:
        self._context = context
        self._names = context.names
        self._flows = flows
        self._ledger = ledger
        self._calendar = calendar
        self._reconciler = reconciler
        self._recovery = recovery
        self._broadcast = broadcast
        self._store = store
        self._ids = (hashlib.sha256(b"%sdrain%d" % (secret, n)).hexdigest()[:12] for n in count())
        self.by_id: dict[str, Drain] = {}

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
        if drain.is_stored and len(drain.askers) == 1:
            self._answer_later(drain)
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
                    "drain-ended", f"{self._names.place(drain.place)} is in use again"
                )
                self._apply()
            _tell(drain, Rejection(Obstacle.CONFLICT, "the drain was ended meanwhile"))
            answer(drain)

        self._store.delete(drain_id, deleted)

    def remaining(self, drain: Drain) -> list[Flow]:
        """The flows whose packets may still be there, whose backup is, or that are to start there.

        A link counts even while it is not known to work, since a switch that has lost its
        controller goes on forwarding.
        """
        ledger, flows = self._ledger, dict[Flow, None]()
        for key in self._links_of(drain, ledger.on_link):
            flows |= ledger.on_link[key]
        for flow in ledger.on_the_move():
            if self._links_of(drain, (key for held in flow.held for key in held.links)):
                flows[flow] = None
        for old in self._flows.draining():
            if self._links_of(drain, old.links):
                flows |= dict.fromkeys(self._flows.overridden_by(old))
        for key in self._links_of(drain, self._calendar.claimants):
            claimants = self._calendar.claimants[key]
            flows |= {flow: None for flow in claimants if flow.stage is Stage.SCHEDULED}
        if isinstance(drain.place, int):
            switch = self._context.topology.switches.get(drain.place)
            for port in switch.ports.values() if switch else ():
                flows |= self._flows.at_port.get(port.at, {})
        return [flow for flow in flows if flow.held or flow.stage is Stage.SCHEDULED]

    def why_remaining(self, flow: Flow, drain: Drain) -> str | None:
        """None if it is on its way out."""
        if flow in self._flows and any(at.dpid == drain.place for at in flow.traffic.ports):
            return f"one of its hosts or routers is on {self._names.place(drain.place)}"
        for dpid in flow.traffic.entry_switches if flow.held else ():
            if not self._context.topology.is_connected(dpid):
                switch = self._names.switch(dpid)
                return f"{switch} is not connected, and may still be sending its packets"
        return self._reconciler.why_blocked(flow)

    def carries_broadcast(self, drain: Drain) -> bool:
        """A switch keeps one cable of the tree, for its own hosts."""
        cables = self._links_of(drain, self._broadcast.tree | self._broadcast.out_of_reach())
        return len(cables) > isinstance(drain.place, int)

    def is_under_way(self, drain: Drain) -> bool:
        dpid = drain.place if isinstance(drain.place, int) else drain.place[0]
        if self._recovery.may_find_flows_at(dpid):
            return True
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
            why = (
                f"{self._names.port(Endpoint(*place))} faces hosts, whose traffic has no other way"
            )
            return Rejection(Obstacle.INVALID, why, field)
        return None

    def _stored(self, drain: Drain, failure: Failure | None) -> None:
        if failure:
            del self.by_id[drain.id]
            self._store.delete(drain.id, lambda failure: None)
            _tell(drain, Rejection(Obstacle.UNAVAILABLE, failure.cause))
            return
        drain.is_stored = True
        news = f"traffic leaves {self._names.place(drain.place)}"
        self._context.journal.record("drain-started", news)
        self._apply()
        self._answer_later(drain)

    def _apply(self) -> None:
        context = self._context
        context.drained = {drain.place for drain in self.acknowledged()}
        context.topology.version += 1
        self._broadcast.drains_changed()
        for drain in self.acknowledged():
            self._reconciler.look_at_later(self.remaining(drain))

    def _links_of(self, drain: Drain, links: Iterable[LinkKey]) -> list[LinkKey]:
        places, settings = {drain.place}, self._context.settings
        return sorted(key for key in links if not key.host_port and lies_in(key, places, settings))

    def _answer_later(self, drain: Drain) -> None:
        def check() -> None:
            if drain.askers and self._context.now < drain.answer_by and self.is_under_way(drain):
                self._answer_later(drain)
            else:
                _tell(drain, drain)

        self._context.schedule.after(_CHECK_TIME, check)


def _tell(drain: Drain, outcome: Drain | Rejection) -> None:
    askers, drain.askers = drain.askers, []
    for answer in askers:
        answer(outcome)
