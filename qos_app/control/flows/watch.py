"""Tells the reconciler which flows to look at although no event has befallen them.

Those are the flows on links that got worse, and those that wait: the degraded, the refused and the
blocked. One whose need is known sleeps until that may be met. Any other is tried again soon after
anything has got better, and otherwise ever less often. Tries that fail get a share of the time.
"""

import heapq
from typing import NamedTuple

from qos_app.control.common.allowance import Allowance
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.health import Health
from qos_app.control.flows.index import FlowSet
from qos_app.control.flows.ledger import Ledger
from qos_app.control.flows.lifecycle import Lifecycle, Retry
from qos_app.control.flows.needs import Need, Needs, Refusals
from qos_app.control.flows.repair import Repair
from qos_app.control.flows.table import FlowTable
from qos_app.control.network.changes import Changes
from qos_app.control.network.context import Context
from qos_app.control.network.rush import Chore

_PERSISTENCE = 0.2  # intervals
_RETRY_STEP, _LONGEST_HOPEFUL_WAIT, _LONGEST_WAIT = 0.5, 2.0, 16.0
_FLOWS_CHECKED_IN_TURN, _RETRIES_PER_SWEEP = 200, 200
# Of work: about a fifth of a core.
_FAILURES_PER_SECOND, _FAILURES_AT_ONCE = 200_000, 500_000


class Step(NamedTuple):
    began_at: float
    cost: float
    refusals: Refusals


class _Sleep(NamedTuple):
    need: Need
    was_in_need: bool


class Watch:
    def __init__(
        self,
        context: Context,
        flows: FlowTable,
        lifecycle: Lifecycle,
        ledger: Ledger,
        health: Health,
        needs: Needs,
        repair: Repair,
    ) -> None:
        self._context = context
        self._flows = flows
        self._troubled = lifecycle.troubled
        self._on_link = ledger.on_link
        self._health = health
        self._needs = needs
        self._repair = repair
        self._changes = Changes(context)
        self._blocked: dict[Flow, Retry] = {}
        self._postponed: FlowSet = {}
        self._unchecked: list[Flow] = []
        self._checking = Chore(context.rush)
        self._broken_since: dict[Flow, float] = {}
        self._improved_at = self._usage_changed_at = float("-inf")
        self._has_new_settings = self._has_new_usage = False
        self._asleep: dict[Flow, _Sleep] = {}
        self._patience = Allowance(_FAILURES_PER_SECOND, _FAILURES_AT_ONCE)

    def sweep(self) -> list[Flow]:
        postponed, self._postponed = self._postponed, {}
        return [*postponed, *self._suspects(), *self._due()]

    def postpone(self, flow: Flow) -> None:
        self._postponed[flow] = None

    def tried(self, flow: Flow, is_blocked: bool, step: Step) -> None:
        """The flow has had a step, and its rules are settled."""
        now, retry = self._context.now, self._blocked.pop(flow, None)
        if is_blocked:
            self._blocked[flow] = Retry(now, retry.tries + 1 if retry else 0)
        if (retry := self._troubled.get(flow) or self._blocked.get(flow)) is None:
            return
        retry.cost = step.cost
        if not retry.tries:  # what was in its way may only have been on its own way elsewhere
            return
        self._patience.charge(step.cost)
        need = self._needs.of(flow, step.refusals)
        if need and not self._needs.was_met(need, step.began_at):
            self._asleep[flow] = _Sleep(need, flow.is_in_need)

    def wake(self, flow: Flow) -> None:
        self._asleep.pop(flow, None)

    def settings_changed(self) -> None:
        self._has_new_settings = True

    def begin_retry(self, flow: Flow) -> bool:
        """False unless the flow is degraded or refused, and its next try is due."""
        retry, now = self._troubled.get(flow), self._context.now
        if retry is None or flow.awaits_switches or self._next_try(flow, retry) > now:
            return False
        retry.tried_at, retry.tries = now, retry.tries + 1
        return True

    def has_lasted(self, flow: Flow, is_broken: bool) -> bool:
        """Whether an active flow's limit has been broken for long enough to act on."""
        now = self._context.now
        if not is_broken:
            self._broken_since.pop(flow, None)
            return False
        return (
            now - self._broken_since.setdefault(flow, now) >= _PERSISTENCE * self._context.interval
        )

    def usage_changed(self) -> None:
        self._usage_changed_at, self._has_new_usage = self._context.now, True

    def forget(self, flow: Flow) -> None:
        """However little a flow gives up, it may be just what another lacks."""
        self._blocked.pop(flow, None)
        self.wake(flow)
        self._improved_at = self._context.now

    def _suspects(self) -> FlowSet:
        """The flows on links that got worse, and a few of the others in turn."""
        watched, since = self._flows.watched, self._broken_since
        self._broken_since = {flow: at for flow, at in since.items() if flow.stage is Stage.ACTIVE}
        self._unchecked = self._unchecked or list(watched)
        count = _FLOWS_CHECKED_IN_TURN if self._checking.is_due(self._context.now) else 0
        in_turn = [self._unchecked.pop() for _ in range(min(count, len(self._unchecked)))][::-1]
        suspects = dict.fromkeys([*since, *filter(self._may_need_a_step, in_turn)])
        for key in self._changes.worsened(self._flows.tightest_ms) if watched else ():
            suspects.update(self._on_link.get(key, {}))
        for flow in suspects:
            if flow.awaits_switches and flow in watched:
                self._broken_since[flow] = self._context.now  # to be looked at once it has settled
        return {flow: None for flow in suspects if flow.stage is Stage.ACTIVE and flow in watched}

    def _may_need_a_step(self, flow: Flow) -> bool:
        """Most that are only checked in their turn are well, and this is quicker than a step."""
        if flow.stage is not Stage.ACTIVE:
            return True
        if flow not in self._blocked and (flow.is_reservation or self._context.drained):
            return True
        return flow.awaits_switches or flow.is_idle or self._health.diagnose(flow) is not None

    def _due(self) -> list[Flow]:
        if not (self._troubled or self._blocked):
            self._context.bookings.eased.clear()
            return []
        self._wake_those_helped()
        now, asleep = self._context.now, self._asleep
        waiting = {
            flow: retry
            for flows in (self._blocked, self._troubled)
            for flow, retry in flows.items()
            if flow not in asleep
            and not flow.awaits_switches
            and self._next_try(flow, retry) <= now
        }
        due, left = [], self._patience.left(now)
        for flow in heapq.nsmallest(
            _RETRIES_PER_SWEEP, waiting, key=lambda flow: (-flow.priority, waiting[flow].tried_at)
        ):
            if left > 0:
                due.append(flow)
                left -= waiting[flow].cost
        return due

    def _wake_those_helped(self) -> None:
        gain = self._needs.gain(self._changes.improved(), self._has_new_settings)
        if gain:
            self._improved_at = gain.at
        if gain or self._has_new_usage:
            self._asleep = {
                flow: sleep
                for flow, sleep in self._asleep.items()
                if not (gain and gain.meets(sleep.need)) and flow.is_in_need == sleep.was_in_need
            }
        self._has_new_settings = self._has_new_usage = False

    def _next_try(self, flow: Flow, retry: Retry) -> float:
        if flow.is_in_need and self._usage_changed_at > retry.tried_at:
            wait = 0.0
        elif self._improved_at >= retry.tried_at:
            wait = min(_RETRY_STEP * (retry.tries + 1), _LONGEST_HOPEFUL_WAIT)
        else:
            wait = min(2.0 ** min(retry.tries, 10), _LONGEST_WAIT)
        wait = max(wait, retry.cost / _FAILURES_PER_SECOND)
        still_until = self._repair.still_until(flow)
        due = retry.tried_at + wait
        return min(due, still_until) if still_until > retry.tried_at else due
