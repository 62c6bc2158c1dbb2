"""Puts flows on paths: books the bandwidth, installs the rules and keeps each flow's state."""

import itertools
import logging
from collections.abc import Callable
from functools import partial

from qos_app.control.common.journal import Event
from qos_app.control.common.match import Match
from qos_app.control.common.rules import Rule
from qos_app.control.common.settings import Service
from qos_app.control.flows.flow import Flow, State
from qos_app.control.flows.health import Ailment, diagnose
from qos_app.control.network.context import Context
from qos_app.control.network.linkview import LinkView
from qos_app.control.network.outside import Failure
from qos_app.control.network.topology import Endpoint, LinkKey, Path, switches_of
from qos_app.control.paths.best_effort import BestEffort
from qos_app.control.paths.planner import Plan, Planner, Query, Refusal
from qos_app.control.pipeline.flow_rules import entry_rules, flow_rules

_HISTORY_KEPT = 20
_SHUN_TIME = 10.0
_RETRY_TIME = 1.0


class Admission:
    def __init__(self, context: Context, view: LinkView) -> None:
        self._context = context
        self._flows = context.flows
        self._view = view
        self.planner = Planner(context, view)
        self.best_effort = BestEffort(context, view)
        self.on_placed: Callable[[Flow], None] = lambda flow: None
        self.on_installed: Callable[[Flow, Failure | None], None] = lambda flow, failure: None
        self._ids = itertools.count(1)
        self._shunned_until: dict[int, float] = {}

    def new_flow(self, match: Match, src: Endpoint, dst: Endpoint, service: Service | None) -> Flow:
        demands = service.demands if service else None
        flow = Flow(
            str(next(self._ids)), match, src, dst, service, demands, rank=self.rank_of(service)
        )
        self._flows.add(flow)
        return flow

    def rank_of(self, service: Service | None) -> int:
        """Reservations come first, then services in their order, then best effort."""
        services = self._context.settings.services
        return 1 + (services.index(service) if service else len(services))

    def start(self, flow: Flow, prefer: Path | None = None) -> None:
        """Give a new flow what its service asks for, or else what its refusal leaves it.

        `prefer` is the path that the flow's traffic is on already.
        """
        if flow.service is None:
            self.route_best_effort(flow, prefer)
        elif refusal := self.admit(flow, prefer):
            self.refuse(flow, refusal.reason, prefer)

    def refuse(self, flow: Flow, reason: str, prefer: Path | None) -> None:
        assert flow.service
        self.set_state(flow, State.REFUSED, reason)
        if flow.service.drop_when_refused:
            self.place(flow, None)
        else:
            self.route_best_effort(flow, prefer)

    def admit(self, flow: Flow, prefer: Path | None = None) -> Refusal | None:
        """Answer a new request, and count the answer."""
        assert flow.demands
        self._view.learn_request(flow.demands)
        # A flow that is already running is part of the load that we measure.
        src, dst, is_running = flow.src.dpid, flow.dst.dpid, prefer is not None
        plan = self.plan(
            Query(src, dst, flow.demands, displace=is_running, is_counted=True), prefer
        )
        if isinstance(plan, Refusal):
            self._context.journal.refusals[plan.cause] += 1
            return plan
        self.accept(flow, plan)
        return None

    def accept(self, flow: Flow, plan: Plan) -> None:
        assert flow.demands
        flow.is_admitted = True
        self._context.journal.counts["admissions"] += 1
        self.note(flow, "admitted", describe(flow, plan))
        self.set_state(flow, State.INSTALLING)
        self.place(flow, plan, flow.demands.bandwidth_bps)

    def plan(self, query: Query, prefer: Path | None = None) -> Plan | Refusal:
        """Keeps clear of switches that lately failed us, unless there is no other way."""
        if shunned := self._shunned_links(query.src, query.dst):
            plan = self.planner.plan(query._replace(avoid=query.avoid | shunned), prefer)
            if isinstance(plan, Plan):
                return plan
        return self.planner.plan(query, prefer)

    def route_best_effort(self, flow: Flow, prefer: Path | None = None) -> Path | None:
        path = self.best_effort.path(flow.src.dpid, flow.dst.dpid) if prefer is None else prefer
        if path is not None or flow.path is None:
            self.place(flow, None if path is None else Plan(path))
        return path

    def place(self, flow: Flow, plan: Plan | None, booked_bps: int = 0) -> None:
        """Move the flow's booking and rules to these paths. With none, its packets are dropped."""
        path, backup = plan or (None, None)
        self.book(flow, path, backup, booked_bps)
        self.install(flow)

    def book(self, flow: Flow, path: Path | None, backup: Path | None, booked_bps: int) -> None:
        before = flow.booked_links
        self._flows.assign(flow, path, backup, booked_bps)
        after = flow.booked_links
        self._view.sample_bandwidth({*before, *after} if before else after)
        self.on_placed(flow)

    def install(self, flow: Flow) -> None:
        context = self._context
        flow.is_installing, flow.install_failure = True, None
        rules = flow_rules(flow, context.topology, context.settings)
        done, on_entered = partial(self._installed, flow), partial(self._release, flow, rules[-1])
        context.dataplane.install(flow, rules, done, on_entered)

    def forward(self, flow: Flow, frames: list[bytes]) -> None:
        """Send packets that reached the controller along the flow's path, or past a broken one."""
        context = self._context
        if flow.path is None:
            return
        if flow.install_failure:
            for frame in frames:
                context.dataplane.send(flow.dst.dpid, [flow.dst.port], frame)
        else:
            rule = entry_rules(flow, context.topology, context.settings)[0]
            for frame in frames:
                context.dataplane.send_by(rule, frame)

    def relocate(self, flow: Flow, match: Match, src: Endpoint, dst: Endpoint) -> None:
        """Give a flow new ends. It is left with no path, for the watch to find it one."""
        self._unlist(flow)
        self._context.dataplane.withdraw(flow)
        flow.match, flow.src, flow.dst, flow.is_installing = match, src, dst, False
        self._flows.add(flow)
        self.on_placed(flow)

    def remove(self, flow: Flow, why: str) -> None:
        self._unlist(flow)
        self._context.dataplane.withdraw(flow)
        self.note(flow, "ended", why)

    def set_state(self, flow: Flow, state: State, reason: str | None = None) -> None:
        before, flow.state, flow.reason = flow.state, state, reason
        if state in (State.DEGRADED, State.REFUSED):
            if flow not in self._flows.troubled:
                self._flows.troubled[flow] = None
                flow.next_try = self._context.now + _RETRY_TIME
            if state is not before:
                self.note(flow, state.value, reason or "")
        else:
            self._flows.troubled.pop(flow, None)
            flow.tries = 0
            if before is State.DEGRADED:
                self.note(flow, "recovered", "it gets all that it asked for again")

    def note(self, flow: Flow, kind: str, message: str) -> None:
        """Add to the flow's history. Best-effort flows are too many to tell the operator of."""
        if flow.demands is None:
            return
        level = logging.WARNING if kind in ("degraded", "refused") else logging.INFO
        name = flow.service.name if flow.service else "reservation"
        event = self._context.journal.record(kind, f"{name}: {message}", level, flow.id)
        flow.history.append(Event(event.number, event.at, kind, message, flow.id))
        if len(flow.history) > _HISTORY_KEPT:
            del flow.history[1]  # how it began stays

    def _unlist(self, flow: Flow) -> None:
        before = flow.booked_links
        self._flows.remove(flow)
        self._view.sample_bandwidth(before)

    def _release(self, flow: Flow, entry: Rule) -> None:
        frames, flow.waiting = flow.waiting, None
        if frames and entry.out_ports:
            for frame in frames:
                self._context.dataplane.send_by(entry, frame)

    def _installed(self, flow: Flow, failure: Failure | None) -> None:
        context = self._context
        flow.is_installing, flow.installed_at = False, context.now
        frames, flow.waiting = flow.waiting or [], None
        if failure:
            flow.install_failure = failure.cause
            context.journal.fault("failed_installs", f"flow {flow.id}: {failure.cause}")
            if failure.dpid is not None:
                self._shunned_until[failure.dpid] = context.now + _SHUN_TIME
        elif flow.asked_at is not None:
            context.journal.setup_times.append(context.now - flow.asked_at)
            flow.asked_at = None
        if frames:
            self.forward(flow, frames)
        if flow.state is not State.REFUSED:
            trouble = diagnose(flow, context.topology)
            # A limit is not judged on one measurement; the watch sees whether it lasts.
            if trouble and (flow.reason or trouble.ailment is not Ailment.OVER_LIMIT):
                self.set_state(flow, State.DEGRADED, flow.reason or trouble.text)
            else:
                self.set_state(flow, State.ACTIVE)
        self.on_installed(flow, failure)

    def _shunned_links(self, *ends: int) -> frozenset[LinkKey]:
        if not self._shunned_until:
            return frozenset()
        now = self._context.now
        self._shunned_until = {d: until for d, until in self._shunned_until.items() if until > now}
        shunned = self._shunned_until.keys() - set(ends)
        return frozenset(key for key in self._context.topology.links if key.dst.dpid in shunned)


def describe(flow: Flow, plan: Plan) -> str:
    def switches(path: Path) -> str:
        return "-".join(map(str, switches_of(flow.src, path)))

    backup = f", backup {switches(plan.backup)}" if plan.backup else ""
    return f"path {switches(plan.path)}{backup}"
