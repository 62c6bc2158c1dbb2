"""Decides when a flow is looked at, and leaves what is done for it to `repair.py`.

A flow that is upset is mended as soon as the event at hand is over, the most important first. An
active flow is upset by a broken limit that lasts. One that is degraded or refused is tried again
soon after any link has got better, and otherwise ever less often.
"""

import heapq
import itertools
from collections.abc import Callable

from qos_app.control.flows.admission import Admission
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.index import FlowSet
from qos_app.control.flows.lifecycle import Change, Retry
from qos_app.control.flows.repair import Repair
from qos_app.control.network.changes import Changes
from qos_app.control.network.context import Context
from qos_app.control.network.linkview import LinkView
from qos_app.control.network.topology import LinkKey

_SWEEPS_PER_INTERVAL = 4
_PERSISTENCE = 0.2  # intervals
_RETRY_STEP, _LONGEST_HOPEFUL_WAIT, _LONGEST_WAIT = 0.5, 2.0, 16.0
_FLOWS_PER_STEP, _SEARCHES_PER_STEP = 200, 100
_FLOWS_CHECKED_IN_TURN = 200


class Watch:
    def __init__(self, context: Context, view: LinkView, admission: Admission) -> None:
        self._context = context
        self._admission = admission
        self._lifecycle = admission.lifecycle
        self._repair = Repair(context, admission)
        self._changes = Changes(context, view)
        self._urgent: list[tuple[tuple[int, int], int, Flow]] = []
        self._order = itertools.count()
        self._postponed: FlowSet = {}
        self._unchecked: list[Flow] = []
        self._broken_since: dict[Flow, float] = {}
        self._improved_at = self._usage_changed_at = float("-inf")
        self._claims_seen = 0
        self._is_sweeping: Callable[[], bool] = lambda: False
        self._lifecycle.listen(Change.UPSET, self._enqueue)
        self._lifecycle.listen(Change.RESUME, self._enqueue)
        self._lifecycle.listen(Change.BEGIN, self._enqueue)
        self._lifecycle.listen(Stage.ENDED, self._make_room)
        context.schedule.every(lambda: context.interval / _SWEEPS_PER_INTERVAL, self._sweep)

    def link_resized(self, key: LinkKey) -> None:
        """Upset flows, the least important and newest first, until the rest would fit."""
        ledger = self._admission.ledger
        if not (excess := ledger.resized(key)):
            return
        at = key.host_port
        near = self._admission.flows.at_port.get(at, {}) if at else ledger.on_link.get(key, {})
        for flow in sorted(near, key=self._rank)[::-1]:
            can_yield = self._context.topology.is_connected(flow.traffic.src.dpid)
            if excess > 0 and can_yield and flow.wanted and key in flow.wanted.booked_links:
                excess -= flow.wanted.booked_bps
                self._lifecycle.apply(flow, Change.UPSET)

    def usage_changed(self) -> None:
        self._usage_changed_at = self._context.now

    def _rank(self, flow: Flow) -> tuple[int, int]:
        """By priority; of equals, reservations, then services in their order, then best effort."""
        ranks = self._context.settings.ranks
        if flow.service:
            return -flow.priority, 1 + ranks.get(flow.service.name, 0)
        return -flow.priority, 0 if flow.is_reservation else 1 + len(ranks)

    def _enqueue(self, flow: Flow, *_: object) -> None:
        if flow.stage is Stage.RESTORING:  # it comes again when it resumes
            return
        self._line_up((self._rank(flow), next(self._order), flow))

    def _line_up(self, place: tuple[tuple[int, int], int, Flow]) -> None:
        if not self._urgent:
            self._context.schedule.after(0, self._mend_some)
        heapq.heappush(self._urgent, place)

    def _make_room(self, flow: Flow, *_: object) -> None:
        """However little a flow gives up, it may be just what another lacks."""
        self._improved_at = self._context.now

    def _mend_some(self) -> None:
        """A turn ends early if its flows need many searches, which cost the most."""
        batch = [heapq.heappop(self._urgent) for _ in self._urgent[:_FLOWS_PER_STEP]]
        places = {place[-1]: place for place in batch}
        if self._urgent:
            self._context.schedule.after(0, self._mend_some)
        counts = self._context.journal.counts
        most_searches = counts["searches"] + _SEARCHES_PER_STEP
        for flow, place in places.items():
            if counts["searches"] < most_searches:
                self._mend(flow)
            else:
                self._line_up(place)

    def _mend(self, flow: Flow) -> None:
        needs_nothing = flow.stage in (Stage.ACTIVE, Stage.SCHEDULED, Stage.RESTORING, Stage.ENDED)
        if not needs_nothing and not self._repair.mend(flow):
            self._postponed[flow] = None

    def _sweep(self) -> None:
        if self._is_sweeping():
            return
        self._repair.new_sweep(keep_detours=bool(self._urgent))
        postponed, self._postponed = self._postponed, {}
        for flow in postponed:
            self._enqueue(flow)
        ranked = sorted([*self._suspects(), *self._due()], key=self._rank)
        self._is_sweeping = self._context.schedule.spread(ranked, self._check, slices=20)

    def _suspects(self) -> FlowSet:
        """The flows on links that got worse, and a few of the others in turn."""
        flows, on_link = self._admission.flows, self._admission.ledger.on_link
        since = self._broken_since
        self._broken_since = {flow: at for flow, at in since.items() if flow.stage is Stage.ACTIVE}
        self._unchecked = self._unchecked or list(flows.watched)
        suspects = dict.fromkeys([*since, *self._unchecked[-_FLOWS_CHECKED_IN_TURN:]])
        del self._unchecked[-_FLOWS_CHECKED_IN_TURN:]
        for key in self._changes.worsened(flows.tightest_ms) if flows.watched else ():
            suspects.update(on_link.get(key, {}))
        troubled = self._lifecycle.troubled
        return {flow: None for flow in suspects if flow in flows.watched and flow not in troubled}

    def _due(self) -> list[Flow]:
        now, troubled = self._context.now, self._lifecycle.troubled
        claims = self._admission.ledger.claims.version  # a priority may have been lowered
        if troubled and (self._changes.any_improved() or claims != self._claims_seen):
            self._improved_at = now
        self._claims_seen = claims
        due = [flow for flow, retry in troubled.items() if self._next_try(flow, retry) <= now]
        return heapq.nsmallest(
            _FLOWS_PER_STEP, due, key=lambda flow: (-flow.priority, troubled[flow].tried_at)
        )

    def _next_try(self, flow: Flow, retry: Retry) -> float:
        if (
            flow.is_in_need
            and self._context.bookings.idle
            and self._usage_changed_at > retry.tried_at
        ):
            wait = 0.0
        elif self._improved_at >= retry.tried_at:
            wait = min(_RETRY_STEP * (retry.tries + 1), _LONGEST_HOPEFUL_WAIT)
        else:
            wait = min(2.0 ** min(retry.tries, 10), _LONGEST_WAIT)
        still_until = self._repair.still_until(flow)
        due = retry.tried_at + wait
        return min(due, still_until) if still_until > retry.tried_at else due

    def _check(self, flow: Flow) -> None:
        now = self._context.now
        if retry := self._lifecycle.troubled.get(flow):
            self._try_again(flow, retry)
        elif flow.stage is not Stage.ACTIVE:
            if flow.awaits_switches:
                self._broken_since[flow] = now  # so that it is looked at when it has settled
        elif self._admission.health.diagnose(flow) is None:
            self._broken_since.pop(flow, None)
        elif now - self._broken_since.setdefault(flow, now) >= (
            _PERSISTENCE * self._context.interval
        ):
            del self._broken_since[flow]
            self._lifecycle.apply(flow, Change.UPSET)

    def _try_again(self, flow: Flow, retry: Retry) -> None:
        if flow.awaits_switches:
            return
        if flow.wanted is None and not flow.is_reservation:
            # With no rule to expire, nothing would ever end it. Its next packet starts afresh.
            self._admission.end(flow, flow.reason or "it has no rules")
            return
        retry.tried_at, retry.tries = self._context.now, retry.tries + 1
        self._admission.chooser.forgive(flow)
        self._mend(flow)
