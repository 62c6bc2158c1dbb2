"""Keeps promises: moves flows off links that failed or broke their limits, and retries the rest.

A lost link is acted on at once, most important flows first. A broken limit is damped three ways:
it must last, a flow that has moved holds still for ever longer, and in one sweep a link takes only
so much, so that measurements show the effect before more flows follow.
"""

import heapq
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from operator import attrgetter

from qos_app.control.common.settings import Demands
from qos_app.control.flows.admission import Admission, describe
from qos_app.control.flows.flow import Flow, FlowSet, State
from qos_app.control.flows.health import Ailment, Trouble, diagnose
from qos_app.control.network.context import Context
from qos_app.control.network.linkview import LinkView
from qos_app.control.network.topology import Link, LinkKey, Path
from qos_app.control.paths.planner import Plan, Query, Refusal

_SWEEPS_PER_INTERVAL = 4
_PERSISTENCE = 0.2  # intervals
_FIRST_HOLD_DOWN, _LONGEST_HOLD_DOWN = 1.0, 30.0
_LONGEST_RETRY = 2.0
_FLOWS_PER_STEP = 200
_FLOWS_CHECKED_IN_TURN = 200
# A smaller rise than both of these waits for its flows' turn.
_NOTICED_MS, _NOTICED_SHARE = 1.0, 0.05
_UNBOOKED_MOVES_PER_LINK = 4


class Watch:
    def __init__(self, context: Context, view: LinkView, admission: Admission) -> None:
        self._context = context
        self._flows = context.flows
        self._view = view
        self._admission = admission
        self._urgent: list[tuple[int, int, Flow]] = []
        self._order = itertools.count()
        self._detours: dict[tuple[int, int, Demands], Path] = {}
        """Found since the last sweep. The next flow that asks the same tries that first."""
        self._unchecked: list[Flow] = []
        self._suspects: FlowSet = {}
        self._is_sweeping: Callable[[], bool] = lambda: False
        self._share_taken: Counter[LinkKey] = Counter()
        context.schedule.every(lambda: context.interval / _SWEEPS_PER_INTERVAL, self._sweep)

    def rescue(self, flows: Iterable[Flow]) -> None:
        """Mend these flows as soon as the event at hand is over."""
        was_idle = not self._urgent
        for flow in flows:
            heapq.heappush(self._urgent, (flow.rank, next(self._order), flow))
        if was_idle and self._urgent:
            self._context.schedule.after(0, self._rescue_some)

    def link_resized(self, link: Link) -> None:
        """Take bookings back, least important and newest first, until the rest fit."""
        newest_first = reversed(self._flows.on_link.get(link.key, {}))
        for flow in sorted(newest_first, key=lambda flow: -flow.rank):
            if self._view.unreserved_mbps(link) >= 0:
                return
            if flow.booked_bps:
                self._admission.book(flow, flow.path, flow.backup, 0)
                flow.install_failure = f"{link.key} no longer has the capacity for it"
                self.rescue([flow])

    def _rescue_some(self) -> None:
        batch = [heapq.heappop(self._urgent) for _ in self._urgent[:_FLOWS_PER_STEP]]
        if self._urgent:
            self._context.schedule.after(0, self._rescue_some)
        with self._view.sampling_once():
            for _, _, flow in batch:
                if flow in self._flows:
                    self._mend(flow)

    def _sweep(self) -> None:
        """Check the flows on links that got worse, and a few of the others in turn."""
        now, flows = self._context.now, self._flows
        if self._is_sweeping():
            return
        self._share_taken.clear()
        if not self._urgent:
            self._detours.clear()
        self._unchecked = self._unchecked or list(flows.watched)
        batch, self._suspects = self._suspects, {}
        batch.update(dict.fromkeys(self._unchecked[-_FLOWS_CHECKED_IN_TURN:]))
        del self._unchecked[-_FLOWS_CHECKED_IN_TURN:]
        for key in self._worsened_links() if flows.watched else ():
            batch.update(flows.on_link.get(key, {}))
        due = [flow for flow in flows.troubled if flow.next_try <= now]
        due = heapq.nsmallest(_FLOWS_PER_STEP, due, key=lambda flow: flow.next_try)
        ranked = sorted([*batch, *due], key=attrgetter("rank"))
        self._is_sweeping = self._context.schedule.spread(ranked, self._check, slices=20)

    def _worsened_links(self) -> Iterator[LinkKey]:
        topology = self._context.topology
        noticed = max(_NOTICED_MS, _NOTICED_SHARE * self._flows.tightest_ms)
        yield from topology.late
        for link in topology.links.values():
            delay, jitter, loss = link.checked_at
            latest = link.delay_ms, link.timing.jitter, link.admitted_losses.loss
            if latest[0] > delay + noticed or latest[1] > jitter + noticed or latest[2] > loss:
                link.checked_at = latest
                yield link.key
            elif latest[0] < delay or latest[1] < jitter or latest[2] < loss:
                link.checked_at = min(delay, latest[0]), min(jitter, latest[1]), latest[2]

    def _check(self, flow: Flow) -> None:
        now = self._context.now
        if flow not in self._flows:
            return
        if flow.is_installing:
            self._suspects[flow] = None
        elif flow in self._flows.troubled:
            if flow.next_try <= now:
                self._mend(flow)
        elif flow not in self._flows.watched or diagnose(flow, self._context.topology) is None:
            flow.broken_since = None
        else:
            self._suspects[flow] = None
            if flow.broken_since is None:
                flow.broken_since = now
            elif now - flow.broken_since >= _PERSISTENCE * self._context.interval:
                self._mend(flow)

    def _mend(self, flow: Flow) -> None:
        if flow.is_restoring:
            return
        now, admission = self._context.now, self._admission
        flow.tries += 1
        flow.next_try = now + min(_LONGEST_RETRY, flow.tries / _SWEEPS_PER_INTERVAL)
        flow.broken_since = None
        trouble = diagnose(flow, self._context.topology)
        if flow.install_failure and flow.asked_at is not None:
            # With no rule to expire, nothing would ever end it. Its next packet starts afresh.
            admission.remove(flow, flow.install_failure)
        elif trouble and trouble.ailment is Ailment.NO_ENDS:
            self._report(flow, trouble.text)
        elif flow.is_admitted and trouble:
            self._mend_admitted(flow, trouble)
        elif flow.service and not flow.is_admitted:
            self._ask_again(flow, trouble)
        elif trouble is None:
            admission.set_state(flow, State.ACTIVE)
        elif admission.route_best_effort(flow) is None:
            self._report(flow, f"{trouble.text}, and there is no other path")

    def _report(self, flow: Flow, reason: str) -> None:
        state = State.REFUSED if flow.state is State.REFUSED else State.DEGRADED
        self._admission.set_state(flow, state, reason)

    def _ask_again(self, flow: Flow, trouble: Trouble | None) -> None:
        assert flow.service
        plan = self._admission.plan(Query(flow.src.dpid, flow.dst.dpid, flow.service.demands, flow))
        if isinstance(plan, Plan):
            self._admission.accept(flow, plan)
            return
        self._report(flow, plan.reason)
        if trouble and not flow.service.drop_when_refused:
            self._admission.route_best_effort(flow)

    def _mend_admitted(self, flow: Flow, trouble: Trouble) -> None:
        assert flow.demands
        now = self._context.now
        is_planned = trouble.ailment is Ailment.OVER_LIMIT
        if is_planned and now < flow.moved_at + flow.hold_down:
            self._report(flow, f"{trouble.text}; it has just moved, so it holds still for now")
            flow.next_try = min(flow.next_try, flow.moved_at + flow.hold_down)
            return
        query = Query(flow.src.dpid, flow.dst.dpid, flow.demands, flow)
        is_cut = trouble.ailment is Ailment.NO_PATH
        plan = self._plan_detour(query) if is_cut else self._plan(query)
        if isinstance(plan, Refusal):
            self._report(flow, f"{trouble.text}; {plan.reason}")
            self._make_do(flow, query, trouble)
            return
        if is_planned:
            if (turn := self._take_turn(flow, query, plan)) is None:
                flow.broken_since = flow.next_try = float("-inf")
                return
            plan = turn
            is_flapping = now - flow.moved_at < 2 * _LONGEST_HOLD_DOWN
            doubled = min(2 * flow.hold_down, _LONGEST_HOLD_DOWN)
            flow.hold_down, flow.moved_at = doubled if is_flapping else _FIRST_HOLD_DOWN, now
        self._move(flow, plan, flow.demands.bandwidth_bps, trouble)

    def _plan_detour(self, query: Query) -> Plan | Refusal:
        request = query.src, query.dst, query.demands
        plan = self._plan(query, self._detours.get(request))
        if isinstance(plan, Plan):
            self._detours[request] = plan.path
        return plan

    def _plan(self, query: Query, prefer: Path | None = None) -> Plan | Refusal:
        """An admitted flow looks for free bandwidth first, then for what best effort is using."""
        if prefer is None and query.flow:
            prefer = query.flow.path
        plan = self._admission.plan(query, prefer)
        if isinstance(plan, Refusal) and query.demands.bandwidth_mbps:
            return self._admission.plan(query._replace(displace=True), prefer)
        return plan

    def _take_turn(self, flow: Flow, query: Query, plan: Plan) -> Plan | None:
        """The plan, or another, that uses no link which has had its share of this sweep's moves."""
        taken = frozenset(key for key, share in self._share_taken.items() if share >= 100)
        taken -= set(flow.links)
        if not taken.isdisjoint(plan.path):
            other = self._plan(query._replace(avoid=taken))
            if isinstance(other, Refusal):
                return None
            plan = other
        for key in plan.path:
            half = self._context.topology.links[key].capacity_mbps / 2
            share = query.demands.bandwidth_mbps / half or 1 / _UNBOOKED_MOVES_PER_LINK
            self._share_taken[key] += max(1, round(100 * share))
        return plan

    def _make_do(self, flow: Flow, query: Query, trouble: Trouble) -> None:
        """With no path that meets every demand, give up as few as possible and keep forwarding."""
        demands = query.demands
        if trouble.ailment is Ailment.NOT_PROTECTED:
            return
        unprotected = replace(demands, protect=False)
        lesser = [unprotected] if demands.protect else []
        if trouble.ailment is not Ailment.OVER_LIMIT:
            lesser.append(unprotected.quickest())
        for asked in lesser:
            plan = self._plan(query._replace(demands=asked))
            if isinstance(plan, Plan):
                self._move(flow, plan, demands.bandwidth_bps, trouble)
                return
        if trouble.ailment in (Ailment.NO_PATH, Ailment.NOT_INSTALLED):
            path = self._admission.best_effort.path(flow.src.dpid, flow.dst.dpid)
            if path is not None:
                self._move(flow, Plan(path), 0, trouble)

    def _move(self, flow: Flow, plan: Plan, booked_bps: int, trouble: Trouble) -> None:
        if plan != (flow.path, flow.backup):
            self._context.journal.counts["moves"] += 1
            self._admission.note(flow, "moved", f"{trouble.text}; now {describe(flow, plan)}")
        elif booked_bps == flow.booked_bps and not flow.install_failure:
            return
        self._admission.place(flow, plan, booked_bps)
