"""Decides what to do for a flow that is upset, degraded or refused.

A flow whose packets do not arrive moves at once. Any other move is damped two ways: a flow that has
moved holds still for ever longer, and in one sweep a link takes only so much, so that measurements
show the effect before more flows follow.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from qos_app.control.common.settings import Demands
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.choice import query_of
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.health import Ailment, Trouble
from qos_app.control.flows.idle import IdleBookings
from qos_app.control.flows.lifecycle import Change
from qos_app.control.network.context import Context
from qos_app.control.network.topology import LinkKey
from qos_app.control.paths.planner import Plan, Refusal
from qos_app.control.pipeline.placement import Placement

_FIRST_HOLD_DOWN, _LONGEST_HOLD_DOWN = 1.0, 30.0
_UNBOOKED_MOVES_PER_LINK = 4


class _HoldDown(NamedTuple):
    since: float
    seconds: float


class Repair:
    def __init__(self, context: Context, admission: Admission) -> None:
        self._context = context
        self._admission = admission
        self._lifecycle = admission.lifecycle
        self._chooser = admission.chooser
        self._idle_bookings = IdleBookings(context, admission)
        self._hold_downs: dict[Flow, _HoldDown] = {}
        self._chosen: dict[Flow, Placement] = {}
        """The last move that each flow made by choice. It holds still once that is confirmed."""
        self._detours: dict[tuple[object, ...], Plan] = {}
        """Found lately. The next flow that asks the same tries that first."""
        self._percent_taken: Counter[LinkKey] = Counter()
        admission.ledger.listen(self._start_hold_down)
        self._lifecycle.listen(Stage.ENDED, lambda flow, *_: self._forget(flow))

    def new_sweep(self, keep_detours: bool) -> None:
        self._percent_taken.clear()
        if not keep_detours:
            self._detours.clear()

    def still_until(self, flow: Flow) -> float:
        hold = self._hold_downs.get(flow)
        return hold.since + hold.seconds if hold else float("-inf")

    def mend(self, flow: Flow) -> bool:
        """False if it must wait for the next sweep."""
        trouble = self._admission.health.diagnose(flow)
        if trouble and trouble.ailment is Ailment.NO_ENDS:
            self._report(flow, trouble.text)
        elif flow.stage is Stage.REFUSED:
            self._ask_again(flow, trouble)
        elif trouble is None:
            if not flow.awaits_switches:
                self._chooser.forgive(flow)
                self._lifecycle.apply(flow, Change.SATISFY)
        elif self._reinstall(flow, trouble):
            pass
        elif flow.demands:
            return self._mend_admitted(flow, flow.demands, trouble)
        else:
            self._mend_best_effort(flow, trouble)
        return True

    def _mend_best_effort(self, flow: Flow, trouble: Trouble) -> None:
        self._fall_back(flow, trouble)
        if flow.stage is not Stage.ACTIVE and not flow.awaits_switches:
            setbacks = self._chooser.setbacks.get(flow)
            self._report(flow, setbacks.cause if setbacks else f"{trouble.text}; it has no other")

    def _report(self, flow: Flow, reason: str) -> None:
        self._lifecycle.apply(flow, Change.FALL_SHORT, reason)

    def _reinstall(self, flow: Flow, trouble: Trouble) -> bool:
        """Rules that are only in doubt are tried as they were, before anything else."""
        is_in_doubt = trouble.ailment is Ailment.NOT_INSTALLED
        if not (is_in_doubt and flow.wanted) or flow in self._chooser.setbacks:
            return False
        if self._context.topology.first_gap(flow.wanted.links):
            return False
        return self._admission.place(flow, flow.wanted._replace(traffic=flow.traffic))

    def _ask_again(self, flow: Flow, trouble: Trouble | None) -> None:
        plan = self._chooser.plan(flow, query_of(flow))
        if isinstance(plan, Plan):
            self._admission.admit(flow, plan)
            return
        self._report(flow, plan.reason)
        self._idle_bookings.free_for(flow)
        if trouble:
            self._fall_back(flow, trouble)

    def _mend_admitted(self, flow: Flow, demands: Demands, trouble: Trouble) -> bool:
        if trouble.ailment.can_wait and self._context.now < self.still_until(flow):
            self._report(flow, f"{trouble.text}; it has just moved, so it holds still for now")
            return True
        is_cut = trouble.ailment is Ailment.NO_PATH
        plan = self._plan_detour(flow, demands) if is_cut else self._plan(flow, demands)
        if isinstance(plan, Refusal):
            self._report(flow, f"{trouble.text}; {plan.reason}")
            if flow.stage is Stage.DEGRADED:
                self._make_do(flow, demands, trouble)
                self._idle_bookings.free_for(flow)
            return True
        if trouble.ailment is Ailment.OVER_LIMIT:
            if (turn := self._take_turn(flow, demands, plan)) is None:
                return False
            plan = turn
        if not self._move(flow, plan, trouble) and not flow.awaits_switches:
            self._report(flow, trouble.text)
        return True

    def _make_do(self, flow: Flow, demands: Demands, trouble: Trouble) -> None:
        """With no path that meets every demand, give up as few as possible and keep forwarding."""
        if trouble.ailment in (Ailment.NOT_PROTECTED, Ailment.NOT_UNDERSTOOD):
            return
        unprotected = replace(demands, protect=False)
        lesser = [unprotected] if demands.protect else []
        if trouble.ailment is not Ailment.OVER_LIMIT:
            lesser.append(unprotected.quickest())
        for asked in lesser:
            if isinstance(plan := self._plan(flow, asked), Plan):
                self._move(flow, plan, trouble)
                return
        if not trouble.ailment.can_wait:
            self._fall_back(flow, trouble)

    def _fall_back(self, flow: Flow, trouble: Trouble) -> None:
        """Go as best effort, if even that has a way."""
        wanted = flow.wanted
        stay = wanted.path if wanted and trouble.ailment is not Ailment.NO_PATH else None
        if self._admission.place_unbooked(flow, stay, trouble.text):
            return
        # With no rules, its packets come to the controller, which can still deliver them.
        has_moved = wanted and wanted.traffic.place != flow.traffic.place
        if has_moved or (flow in self._chooser.setbacks and (wanted or flow.held)):
            self._admission.ledger.withdraw(flow)

    def _move(self, flow: Flow, plan: Plan, trouble: Trouble) -> bool:
        assert flow.demands
        placement = Placement(flow.traffic, plan.path, plan.backup, flow.demands.bandwidth_bps)
        if trouble.ailment.can_wait:
            self._chosen[flow] = placement
        return self._admission.place(flow, placement, trouble.text)

    def _start_hold_down(self, flow: Flow) -> None:
        if flow in self._chosen and self._chosen.pop(flow) is flow.confirmed:
            now, last = self._context.now, self._hold_downs.get(flow)
            if last and now - last.since < 2 * _LONGEST_HOLD_DOWN:
                self._hold_downs[flow] = _HoldDown(now, min(2 * last.seconds, _LONGEST_HOLD_DOWN))
            else:
                self._hold_downs[flow] = _HoldDown(now, _FIRST_HOLD_DOWN)

    def _forget(self, flow: Flow) -> None:
        self._chosen.pop(flow, None)
        self._hold_downs.pop(flow, None)

    def _plan_detour(self, flow: Flow, demands: Demands) -> Plan | Refusal:
        request = flow.traffic.src.dpid, flow.traffic.dst.dpid, flow.traffic.routers, demands
        plan = self._plan(flow, demands, self._detours.get(request))
        if isinstance(plan, Plan):
            self._detours[request] = plan
        return plan

    def _plan(
        self,
        flow: Flow,
        demands: Demands,
        prefer: Plan | None = None,
        avoid: frozenset[LinkKey] = frozenset(),
    ) -> Plan | Refusal:
        """An admitted flow looks for free bandwidth first, then for what best effort is using."""
        wanted, query = flow.wanted, query_of(flow, demands)._replace(avoid=avoid)
        if (
            prefer is None
            and wanted
            and wanted.path is not None
            and wanted.traffic.place == flow.traffic.place
        ):
            prefer = Plan(wanted.path, wanted.backup)
        plan = self._chooser.plan(flow, query, prefer)
        if isinstance(plan, Refusal) and demands.bandwidth_mbps:
            return self._chooser.plan(flow, query._replace(displace=True), prefer)
        return plan

    def _take_turn(self, flow: Flow, demands: Demands, plan: Plan) -> Plan | None:
        """The plan, or another, that uses no link which has had its share of this sweep's moves."""
        assert flow.wanted
        taken = frozenset(key for key, percent in self._percent_taken.items() if percent >= 100)
        taken -= set(flow.wanted.links)
        if not taken.isdisjoint(plan.path):
            other = self._plan(flow, demands, avoid=taken)
            if isinstance(other, Refusal):
                return None
            plan = other
        for key in plan.path:
            half = self._context.topology.links[key].capacity_mbps / 2
            share = demands.bandwidth_mbps / half or 1 / _UNBOOKED_MOVES_PER_LINK
            self._percent_taken[key] += max(1, round(100 * share))
        return plan
