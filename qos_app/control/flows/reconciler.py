"""The one reconciler. It brings each flow's placement into line with its contract.

A failed link, a drain, a start, an end and a broken limit all do the same thing: they put flows in
the queue. A step then looks only at how the flow stands, never at what woke it, so it is safe to
repeat. Ends go first, then flows whose packets are at stake, and then those that are only checked
or tried again. Within each of these, the most important goes first.
"""

import heapq
import itertools
from collections.abc import Iterable
from enum import IntEnum
from functools import partial
from math import inf

from qos_app.control.common import costs
from qos_app.control.common.timeline import ALWAYS, Span
from qos_app.control.flows.calendar import Calendar
from qos_app.control.flows.contract import LEAD_MS
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.foresight import Foresight
from qos_app.control.flows.health import Ailment, Health
from qos_app.control.flows.ledger import Ledger
from qos_app.control.flows.lifecycle import Change, Lifecycle
from qos_app.control.flows.offers import Offers
from qos_app.control.flows.placer import Placer
from qos_app.control.flows.repair import Repair
from qos_app.control.flows.timetable import Timetable
from qos_app.control.flows.transactions import Transactions
from qos_app.control.flows.watch import Step, Watch
from qos_app.control.network.context import Context
from qos_app.control.network.topology import LinkKey

_SWEEPS_PER_INTERVAL = 4
_TICK = 0.02
# A turn costs each switch a write and a barrier, however many flows it moves.
_SLICES_FOR_CUT_FLOWS = 4


class _Urgency(IntEnum):
    OVER = 0
    UPSET = 1
    ROUTINE = 2


_MOST_PAUSED = {_Urgency.OVER: inf, _Urgency.UPSET: 16, _Urgency.ROUTINE: 2}


class Reconciler:
    def __init__(
        self,
        context: Context,
        lifecycle: Lifecycle,
        ledger: Ledger,
        calendar: Calendar,
        transactions: Transactions,
        health: Health,
        offers: Offers,
        placer: Placer,
        repair: Repair,
        foresight: Foresight,
        watch: Watch,
    ) -> None:
        self._context = context
        self._lifecycle = lifecycle
        self._ledger = ledger
        self._calendar = calendar
        self._transactions = transactions
        self._health = health
        self._offers = offers
        self._placer = placer
        self._repair = repair
        self._foresight = foresight
        self._watch = watch
        self.timetable = Timetable()
        self._queue: list[tuple[_Urgency, tuple[int, int], int, Flow]] = []
        self._queued: dict[Flow, _Urgency] = {}
        self._order = itertools.count()
        self._has_turn = self._has_cut_flows = False
        self._stepping: dict[Flow, bool] = {}
        """The flows whose step is under way, and whether each needs another after it."""
        context.schedule.every(lambda: _TICK, self._read_clock)
        context.schedule.every(lambda: context.interval / _SWEEPS_PER_INTERVAL, self._sweep)

    def look_at(self, flow: Flow) -> None:
        self._enqueue(flow, _Urgency.UPSET)

    def look_at_later(self, flows: Iterable[Flow]) -> None:
        for flow in flows:
            self._enqueue(flow, _Urgency.ROUTINE)

    def why_blocked(self, flow: Flow) -> str | None:
        return self._foresight.blocked.get(flow)

    def link_down(self, key: LinkKey) -> None:
        self._has_cut_flows |= key in self._ledger.on_link
        self._lifecycle.upset(self._ledger.on_link.get(key, ()))
        self._review_claims_on(key)

    def link_resized(self, key: LinkKey) -> None:
        """Upset flows, the least important and newest first, until the rest would fit."""
        self._watch.settings_changed()
        if self._calendar.resized(key):
            self._review_claims_on(key)
        if not (excess := self._ledger.resized(key)):
            return
        for flow in sorted(self._ledger.booked_on(key), key=self._rank)[::-1]:
            is_connected = self._context.topology.is_connected
            if excess > 0 and any(map(is_connected, flow.traffic.entry_switches)):
                excess -= flow.wanted_bps
                self._lifecycle.apply(flow, Change.UPSET)

    def placed(self, flow: Flow) -> None:
        """The switches have confirmed other rules for the flow."""
        self._repair.placed(flow)
        is_drained = flow.confirmed and self._foresight.first_drained(flow, flow.confirmed)
        may_forfeit = self._calendar.outgrown and flow.contract.claim and not flow.booked_bps
        if flow.contract.lapses or is_drained or may_forfeit:
            self._enqueue(flow, _Urgency.ROUTINE)

    def forget(self, flow: Flow) -> None:
        self._repair.forget(flow)
        self._watch.forget(flow)
        self._foresight.blocked.pop(flow, None)
        self.timetable.forget(flow)

    def step(self, flow: Flow) -> None:
        """Do the next thing that the flow needs, if it needs any. That may take several turns."""
        if flow in self._stepping:
            self._stepping[flow] = True
            return
        context = self._context
        self._stepping[flow] = False

        def premises() -> object:
            is_over = flow.contract.span.end <= context.moment
            return context.topology.version, context.settings, flow.standing, flow.doubt, is_over

        context.work.start(f"the care of flow {flow.id}", partial(self._take_step, flow), premises)

    def _take_step(self, flow: Flow) -> None:
        self._stepping.setdefault(flow, False)
        self._watch.wake(flow)
        refusals = self._offers.refusals[flow] = []
        began_at, work = self._context.now, self._context.work
        try:
            work.spend(costs.FLOW_CHECKED)
            self._look_after(flow)
            is_busy = flow.awaits_switches or flow.draft
            if not is_busy and flow.stage not in (Stage.RESTORING, Stage.ENDED):
                is_blocked = self._foresight.look_ahead(flow)
                self._watch.tried(flow, is_blocked, Step(began_at, work.used, refusals))
                # Not before it has looked ahead, or it would try a refused detour again at once.
                if flow.stage is Stage.ACTIVE and not flow.awaits_switches:
                    self._repair.try_afresh(flow)
        finally:
            del self._offers.refusals[flow]
            if self._stepping.pop(flow):
                self._enqueue(flow, _Urgency.ROUTINE)
            if self._queue:
                self._ask_for_turn()

    def _look_after(self, flow: Flow) -> None:
        is_timed = flow.is_reservation and flow.contract.span != ALWAYS
        if is_timed and flow.draft is None and flow.stage is not Stage.ENDED:
            self._keep_time(flow)
        if self._watch.begin_retry(flow):
            self._repair.try_afresh(flow)
        if flow.stage is Stage.ACTIVE:
            self._check(flow)
        elif flow.stage not in (Stage.SCHEDULED, Stage.RESTORING, Stage.ENDED):
            is_done = self._repair.mend(flow)
            if not is_done:
                self._watch.postpone(flow)

    def _keep_time(self, flow: Flow) -> None:
        contract, now = flow.contract, self._context.moment
        if contract.span.end <= now:
            self._context.journal.counts["expiries"] += 1
            self._placer.end(flow, "its time is over")
            return
        if not contract.has_begun and flow.stage is not Stage.SCHEDULED:
            self._lifecycle.apply(flow, Change.SCHEDULE)
            self._placer.withdraw(flow)
        if not contract.has_begun and self._can_begin(flow, now):
            self._transactions.begin(flow)
            self._lifecycle.note(flow, "started", "its time has come")
            self._lifecycle.apply(flow, Change.BEGIN)
        self.timetable.enter(flow, now)

    def _can_begin(self, flow: Flow, now: int) -> bool:
        """It begins a little early, unless it needs what another has until its very start."""
        start = flow.contract.span.start
        if now < start - LEAD_MS or self._transactions.rivals.of(
            flow, flow.traffic, Span(end=start)
        ):
            return False
        return now >= start or self._calendar.can_start_early(flow)

    def _check(self, flow: Flow) -> None:
        if flow.is_idle and self._ledger.has_booked_sibling(flow):
            self._placer.give_up_booking(flow, "it is idle, and its hosts have another booking")
            return
        trouble = self._health.diagnose(flow)
        is_measured = trouble is not None and trouble.ailment is Ailment.OVER_LIMIT
        if self._watch.has_lasted(flow, is_measured) or (trouble and not is_measured):
            self._lifecycle.apply(flow, Change.UPSET)

    def _review_claims_on(self, key: LinkKey) -> None:
        claimants = self._calendar.claimants_of(key)
        self.look_at_later(flow for flow in claimants if not flow.wanted_bps)

    def _read_clock(self) -> None:
        now = self._context.moment
        for flow in self.timetable.due(now):
            self._enqueue(flow, _Urgency.OVER if flow.contract.span.end <= now else _Urgency.UPSET)

    def _sweep(self) -> None:
        self._repair.new_sweep(keep_detours=bool(self._queued))
        self.look_at_later(flow for flow in self._watch.sweep() if flow not in self._stepping)

    def _rank(self, flow: Flow) -> tuple[int, int]:
        """By priority; of equals, reservations, then services in their order, then best effort."""
        ranks = self._context.settings.ranks
        if flow.service:
            return -flow.priority, 1 + ranks.get(flow.service.name, 0)
        return -flow.priority, 0 if flow.is_reservation else 1 + len(ranks)

    def _enqueue(self, flow: Flow, urgency: _Urgency) -> None:
        if flow in self._queued and self._queued[flow] <= urgency:
            return
        self._queued[flow] = urgency
        heapq.heappush(self._queue, (urgency, self._rank(flow), next(self._order), flow))
        self._ask_for_turn()

    def _ask_for_turn(self) -> None:
        if not self._has_turn:
            self._has_turn = True
            self._context.schedule.after(0, self._take_turn)

    def _take_turn(self) -> None:
        self._has_turn, work = False, self._context.work
        self._has_cut_flows &= bool(self._queue) and self._queue[0][0] < _Urgency.ROUTINE
        stop_at = work.spent + costs.SLICE * (_SLICES_FOR_CUT_FLOWS if self._has_cut_flows else 1)
        try:
            for _ in range(len(self._queue)):
                if work.spent >= stop_at or not self._may_go_on():
                    break
                urgency, *_, flow = heapq.heappop(self._queue)
                if self._queued.get(flow) is urgency:
                    del self._queued[flow]
                    self.step(flow)
        finally:  # one flow's error must not strand the others
            if self._may_go_on():
                self._ask_for_turn()

    def _may_go_on(self) -> bool:
        """Steps that run side by side spoil each other's answers, so few of them do."""
        return bool(self._queue) and len(self._stepping) < _MOST_PAUSED[self._queue[0][0]]
