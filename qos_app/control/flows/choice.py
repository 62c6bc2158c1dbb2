"""Chooses a way for one flow, from what it holds already and what switches have refused it.

Each refusal rules something out for that flow, until it is active or its next try is due. So a flow
goes from one option to the next without a pause, and runs out of options in a few steps. Other
flows only try such a switch last, since its table may have room again at any moment.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial

from qos_app.control.common import costs
from qos_app.control.common.failure import Failure, Part
from qos_app.control.common.settings import Demands
from qos_app.control.common.timeline import ALWAYS
from qos_app.control.common.words import joined
from qos_app.control.flows.calendar import Calendar
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.ledger import Ledger
from qos_app.control.flows.strictness import Strictness
from qos_app.control.flows.table import FlowTable
from qos_app.control.network.context import Context
from qos_app.control.network.linkview import LinkView
from qos_app.control.network.places import links_in
from qos_app.control.network.topology import LinkKey, Path
from qos_app.control.paths.best_effort import BestEffort
from qos_app.control.paths.planner import Planner
from qos_app.control.paths.query import Amounts, Plan, Query, Refusal
from qos_app.control.pipeline.ends import Prefixes
from qos_app.control.pipeline.mesh import NO_ROUTES, Mesh, mesh_of
from qos_app.control.pipeline.placement import Placement, bookings_of
from qos_app.routing.questions import Reason

_SHUN_TIME = 10.0
_NO_LINKS: frozenset[LinkKey] = frozenset()


@dataclass(slots=True)
class Setbacks:
    cause: str
    switches: set[int] = field(default_factory=set)
    parts: set[Part] = field(default_factory=set)
    is_lasting: bool = True

    @property
    def is_final(self) -> bool:
        return Part.ENTRY_RULE in self.parts

    def rule_out(self, demands: Demands) -> bool:
        return (
            self.is_final
            or (demands.bandwidth_bps > 0 and Part.METER in self.parts)
            or (demands.protect and Part.GROUP in self.parts)
        )


def query_of(flow: Flow, demands: Demands | None = None, is_counted: bool = False) -> Query:
    """For these demands, or else its own."""
    demands = demands or flow.demands
    assert demands
    reason: Reason = "reroute" if flow.is_admitted else "new"
    return Query(
        flow.traffic,
        demands,
        flow.aim.claimed_span if flow.is_reservation else ALWAYS,
        is_counted=is_counted,
        flow_id=flow.id,
        reason=reason,
    )


def plan_of(placement: Placement | None, flow: Flow) -> Plan | None:
    """The placement's way, if that leads between the flow's hosts as they are now."""
    if placement is None or placement.path is None:
        return None
    if placement.traffic.anchors != flow.traffic.anchors:
        return None
    if flow.traffic.has_mesh:
        return Plan(mesh_of(placement.path).only(flow.traffic.pairs))
    return Plan(placement.path, placement.backup)


def present_plan(flow: Flow) -> Plan | None:
    """Where the flow is, or is to be."""
    return plan_of(flow.wanted or flow.aim.claim, flow)


def asks_for_more(flow: Flow, query: Query) -> bool:
    """Whether it would be a new booking, in whole or in part."""
    had, asked = flow.demands, query.demands
    if had is None or not flow.is_admitted:
        return True
    return (
        asked.bandwidth_bps > had.bandwidth_bps
        or (asked.protect and not had.protect)
        or len(query.traffic.directions()) > len(flow.traffic.directions())
        or not flow.aim.claimed_span.covers(query.span)
    )


def with_its_routes(flow: Flow, query: Query) -> Query:
    """A mesh must go on serving the pairs that it serves. A new one between prefixes serves all."""
    wanted, claim = (mesh_of(each and each.path) for each in (flow.wanted, flow.aim.claim))
    if flow.stage is Stage.SCHEDULED:
        served = claim
    else:
        served = wanted if flow.wanted_bps or not query.demands.bandwidth_bps else NO_ROUTES
    if query.held is None:
        query = query._replace(held=served.over(claim).over(wanted))
    if query.optional is not None:
        return query
    if flow.stage is Stage.NEW and isinstance(query.traffic, Prefixes):
        return query._replace(optional=())
    return query._replace(optional=set(query.traffic.pairs).difference(served.routes))


class Chooser:
    def __init__(
        self, context: Context, view: LinkView, flows: FlowTable, ledger: Ledger, calendar: Calendar
    ) -> None:
        self._context = context
        self._first_gap = context.topology.first_gap
        self._flows = flows
        self._ledger = ledger
        self._calendar = calendar
        self._planner = Planner(context, view)
        self.room = self._planner.room
        self.strictness = Strictness(context, calendar)
        self._best_effort = BestEffort(context, view, ledger.on_link)
        self.reaches = self._best_effort.reaches
        self.setbacks: dict[Flow, Setbacks] = {}
        self._shunned_until: dict[int, float] = {}

    def failed(self, flow: Flow, failure: Failure) -> None:
        setbacks = self.setbacks.setdefault(flow, Setbacks(failure.cause))
        setbacks.cause = failure.cause
        setbacks.is_lasting &= failure.is_lasting
        if failure.refused in (None, Part.TRANSIT_RULE) and failure.dpid is not None:
            if not failure.is_lasting:
                self._shunned_until[failure.dpid] = self._context.now + _SHUN_TIME
            is_news = failure.dpid not in setbacks.switches
            setbacks.switches.add(failure.dpid)
        else:
            is_news = failure.refused not in setbacks.parts
            setbacks.parts.add(failure.refused or Part.ENTRY_RULE)
        if not is_news:  # going round it did not help, so nothing will
            setbacks.parts.add(Part.ENTRY_RULE)

    def forgive(self, flow: Flow) -> None:
        self.setbacks.pop(flow, None)

    def plan(self, flow: Flow, query: Query, prefer: Plan | None = None) -> Plan | Refusal:
        if self.strictness.checks(query):
            return self.strictness.plan(flow, query, partial(self._plan, flow, prefer=prefer))
        return self._plan(flow, query, prefer)

    def with_fitting_burst(self, flow: Flow, query: Query, refusal: Refusal) -> Refusal:
        search = partial(self._plan, flow, prefer=present_plan(flow))
        return self.strictness.with_fitting_burst(flow, query, refusal, search)

    def _plan(self, flow: Flow, query: Query, prefer: Plan | None) -> Plan | Refusal:
        setbacks = self.setbacks.get(flow)
        if setbacks and setbacks.rule_out(query.demands):
            return Refusal("not_found", setbacks.cause, is_proved=False)
        if self._context.drained and (refusal := self._check_drained_ends(flow, query)):
            return refusal
        query = self._as_seen_by(flow, query)
        if self._flows.may_override and (
            others := self._flows.overriding(query.traffic, query.mark)
        ):
            # It must go all the way with them, or else share no link with them.
            together = Plan(others[0].path or (), others[0].backup)
            if all(other.path == together.path for other in others) and self._planner.fits(
                together, query
            ):
                return self._plan_warily(query, together)
            query = query.avoiding({key for other in others for key in other.links})
        plan = self._plan_warily(query, prefer)
        if isinstance(plan, Refusal) and setbacks:
            return plan._replace(reason=joined(setbacks.cause, plan.reason))
        if isinstance(plan, Refusal) and self._context.drained:
            return plan._replace(reason=joined(plan.reason, "what is drained was left out"))
        return plan

    def fits(self, flow: Flow, query: Query, plan: Plan) -> bool:
        """Whether `plan` would keep this plan, without any search."""
        setbacks = self.setbacks.get(flow)
        if setbacks and setbacks.rule_out(query.demands):
            return False
        if self._context.drained and self._check_drained_ends(flow, query):
            return False
        if self._flows.overriding(query.traffic, query.mark):
            return self.plan(flow, query, plan) == plan
        if not self.has_room(flow, query, plan):
            return False
        return not self.strictness.checks(query) or self.strictness.allows(flow, query, plan)

    def has_room(self, flow: Flow, query: Query, plan: Plan) -> bool:
        """Whether its links would do, if bursts did not count."""
        query = self._as_seen_by(flow, query)
        has_host_links = query.traffic.has_mesh or not self.room.check_host_links(query)
        return has_host_links and self._planner.fits(plan, query)

    def best_effort(
        self, flow: Flow, prefer: Path | None = None, avoid: frozenset[LinkKey] = _NO_LINKS
    ) -> Path | None:
        """It crosses what is drained only if it must. A reservation keeps to its steering."""
        closed = self._refused_links(flow) | avoid
        if flow.traffic.has_mesh:
            return self._unbooked_mesh(flow, closed, must_keep_all=bool(avoid))
        for each in (
            (closed | self.drained_for(flow), closed) if self._context.drained else [closed]
        ):
            if flow.demands and flow.demands.is_steered:
                path = self._steered(flow, flow.demands, prefer, each)
                if path is None and flow.service:
                    path = self._unsteered(flow, prefer, each)
            else:
                path = self._unsteered(flow, prefer, each)
            if path is not None:
                return path
        return None

    def drained_for(self, flow: Flow) -> frozenset[LinkKey]:
        """A flow cannot keep off the switches of its own hosts and routers."""
        places = self._context.drained - {at.dpid for at in flow.traffic.ports}
        return links_in(places, self._context)

    def lack_for(self, flow: Flow, query: Query) -> Callable[[LinkKey, int], int]:
        """How much others must still give up on a link, before the flow can book so much there."""
        query = self._as_seen_by(flow, query._replace(freed=self._ledger.leaving_but_for(flow)))

        def lack(key: LinkKey, needed: int) -> int:
            more = needed - query.own.get(key, 0)
            return int(max(0, more - self.room.free_bps(key, query))) if more > 0 else 0

        return lack

    def promised(
        self, flow: Flow, query: Query, priority: int = 0, links: Iterable[LinkKey] | None = None
    ) -> Amounts:
        """To other reservations of this priority or a higher, on these links or else on all.

        What the flow is owed already, it may keep. A new booking must also leave alone what its
        equals and betters would get back if their takers were released.
        """
        calendar, aim = self._calendar, flow.aim
        if not flow.is_reservation:
            return {}
        links = list(calendar.timelines(priority)) if links is None else links
        promised = calendar.promised(flow, query.span, priority, links)
        self._context.work.spend(costs.LINK_READ * len(promised))
        lapsing = calendar.lapsing(flow, query.span, query.demands.priority)
        if lapsing and asks_for_more(flow, query):
            for key, bps in lapsing.items():
                promised[key] = promised.get(key, 0) + bps
        if aim.claim and aim.has_begun and aim.claimed_span.covers(query.span):
            lapsed = {key for lapse in aim.lapses for key in lapse.links}
            for key, bps in bookings_of([aim.claim]).items():
                if bps >= query.demands.bandwidth_bps and key not in lapsed:
                    promised.pop(key, None)
        return promised

    def _plan_warily(self, query: Query, prefer: Plan | None) -> Plan | Refusal:
        """Keeps clear of switches that lately failed us, unless there is no other way."""
        if self._shunned_until and (shunned := self._shunned_links(query)):
            plan = self._planner.plan(query.avoiding(shunned), prefer)
            if isinstance(plan, Plan):
                return plan
        return self._planner.plan(query, prefer)

    def _steered(
        self, flow: Flow, demands: Demands, prefer: Path | None, closed: frozenset[LinkKey]
    ) -> Path | None:
        query = Query(flow.traffic, replace(demands.quickest(), bandwidth_mbps=0.0), avoid=closed)
        plan = self._planner.plan(query, None if prefer is None else Plan(prefer))
        return plan.path if isinstance(plan, Plan) else None

    def _unbooked_mesh(
        self, flow: Flow, closed: frozenset[LinkKey], must_keep_all: bool
    ) -> Mesh | None:
        """It reaches whom it can."""
        assert flow.demands
        held = mesh_of(flow.wanted and flow.wanted.path).only(flow.traffic.pairs)
        demands = replace(flow.demands.quickest(), bandwidth_mbps=0.0)
        query, reach = (
            Query(flow.traffic, demands, avoid=closed, held=held),
            self._planner.meshes.reach,
        )
        mesh = reach(query.avoiding(self.drained_for(flow)))
        if mesh.gaps and self._context.drained:
            mesh = reach(query._replace(held=mesh.over(held)))
        return None if must_keep_all and not mesh.gaps.keys().isdisjoint(held.routes) else mesh

    def _unsteered(
        self, flow: Flow, prefer: Path | None, closed: frozenset[LinkKey]
    ) -> Path | None:
        closed = flow.traffic.closed_by(closed, self._context.topology.links)
        mark = flow.traffic.mark(is_booked=False)
        led_along = [other.path for other in self._flows.overriding(flow.traffic, mark)]
        for path in (*led_along, prefer):
            if path is not None and closed.isdisjoint(path) and not self._first_gap(path):
                return path
        whole: Path = ()
        for leg in flow.traffic.legs():
            if (path := self._best_effort.path(leg.src.dpid, leg.dst.dpid, closed)) is None:
                return None
            whole += path
        return whole

    def _check_drained_ends(self, flow: Flow, query: Query) -> Refusal | None:
        for at in flow.traffic.ports if flow.is_admitted else flow.traffic.anchors:
            if at.dpid in self._context.drained and asks_for_more(flow, query):
                switch = self._context.names.switch(at.dpid)
                return Refusal("drain", f"{switch}, which it cannot do without, is drained")
        return None

    def _as_seen_by(self, flow: Flow, query: Query) -> Query:
        """The query, with all that makes the network look different to this one flow."""
        ledger, calendar = self._ledger, self._calendar
        if query.traffic.has_mesh:
            query = with_its_routes(flow, query)
        if query.promised is None and flow.is_reservation:
            if query.span.has_start or any(bps > 0 for bps in query.freed.values()):
                query = query._replace(promised=self.promised(flow, query))
            elif calendar.unused:
                query = query._replace(promised=self.promised(flow, query, links=calendar.unused))
        if self._context.drained:
            may_stay_on = () if asks_for_more(flow, query) else _links_of(flow)
            query = query.avoiding(self.drained_for(flow).difference(may_stay_on))
        if not (flow.held or flow in self.setbacks):
            return query
        own = dict.fromkeys(_links_of(flow), 0) | ledger.may_keep(flow)
        for key in ledger.overbooked(own) if ledger.may_be_overbooked else ():
            del own[key]
        if ledger.waits(flow):  # what it has booked for that is not in its own way
            freed, in_force = dict(query.freed), bookings_of(ledger.in_force(flow))
            for key, bps in bookings_of(flow.held).items():
                freed[key] = freed.get(key, 0) + bps - in_force.get(key, 0)
            query = query._replace(freed=freed)
        load = 0.0 if flow.booked_bps else flow.measured_mbps or 0.0
        query = query._replace(own=own, own_load_mbps=load)
        return query.avoiding(self._refused_links(flow)) if flow in self.setbacks else query

    def _refused_links(self, flow: Flow) -> frozenset[LinkKey]:
        """The links that would need a new rule on a switch that has refused this flow one."""
        if (setbacks := self.setbacks.get(flow)) is None:
            return _NO_LINKS
        in_place = flow.confirmed.links if flow.confirmed and not flow.doubt else ()
        return self._links_into(setbacks.switches).difference(in_place)

    def _shunned_links(self, query: Query) -> frozenset[LinkKey]:
        now = self._context.now
        self._shunned_until = {d: until for d, until in self._shunned_until.items() if until > now}
        shunned = self._shunned_until.keys() - {at.dpid for at in query.traffic.ends}
        return self._links_into(shunned).difference(query.own)

    def _links_into(self, dpids: set[int]) -> frozenset[LinkKey]:
        topology = self._context.topology
        switches = [topology.switches[dpid] for dpid in dpids if dpid in topology.switches]
        ports = (port.at for switch in switches for port in switch.ports.values())
        return frozenset(topology.arriving[at].key for at in ports if at in topology.arriving)


def _links_of(flow: Flow) -> Path:
    return flow.wanted.links if flow.wanted else ()
