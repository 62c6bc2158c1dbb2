"""Chooses a way for one flow, from what it holds already and what switches have refused it.

Each refusal rules something out for that flow, until it is active or its next try is due. So a flow
goes from one option to the next without a pause, and runs out of options in a few steps. Other
flows only try such a switch last, since its table may have room again at any moment.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from qos_app.control.common.failure import Failure, Part
from qos_app.control.common.settings import Demands
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.ledger import Ledger, bookings_of
from qos_app.control.flows.table import FlowTable
from qos_app.control.network.context import Context
from qos_app.control.network.linkview import LinkView
from qos_app.control.network.places import links_in
from qos_app.control.network.topology import LinkKey, Path
from qos_app.control.paths.best_effort import BestEffort
from qos_app.control.paths.planner import Planner
from qos_app.control.paths.query import Amounts, Plan, Query, Refusal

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


def query_of(flow: Flow, demands: Demands | None = None) -> Query:
    """For these demands, or else its own."""
    demands = demands or flow.demands
    assert demands
    span = flow.span
    if span.has_start and flow.stage not in (Stage.NEW, Stage.SCHEDULED):
        span = span.begun
    return Query(flow.traffic, demands, span)


def present_plan(flow: Flow) -> Plan | None:
    """Where the flow is, or is to be, if that still leads between its hosts."""
    placement = flow.wanted or flow.planned
    if placement is None or placement.path is None:
        return None
    before, now = placement.traffic, flow.traffic
    is_same = (before.ends, before.routers) == (now.ends, now.routers)
    return Plan(placement.path, placement.backup) if is_same else None


class Chooser:
    def __init__(self, context: Context, view: LinkView, flows: FlowTable, ledger: Ledger) -> None:
        self._context = context
        self._first_gap = context.topology.first_gap
        self._flows = flows
        self._ledger = ledger
        self._planner = Planner(context, view)
        self.room = self._planner.room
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
        setbacks = self.setbacks.get(flow)
        if setbacks and setbacks.rule_out(query.demands):
            return Refusal("not_found", setbacks.cause, is_proved=False)
        if self._context.drained and (refusal := self._check_drained_ends(flow)):
            return refusal
        query = self._with_its_own(flow, query)
        if others := self._flows.overriding(query.traffic, query.demands.bandwidth_bps > 0):
            # It must go all the way with them, or else share no link with them.
            together = Plan(others[0].path or (), others[0].backup)
            if all(other.path == together.path for other in others) and self._planner.fits(
                together, query
            ):
                return self._plan_warily(query, together)
            query = query.avoiding({key for other in others for key in other.links})
        plan = self._plan_warily(query, prefer)
        if isinstance(plan, Refusal) and setbacks:
            return plan._replace(reason=f"{setbacks.cause}; {plan.reason}")
        if isinstance(plan, Refusal) and self._context.drained:
            return plan._replace(reason=f"{plan.reason} (drained links were left out)")
        return plan

    def best_effort(
        self, flow: Flow, prefer: Path | None = None, avoid: frozenset[LinkKey] = _NO_LINKS
    ) -> Path | None:
        """It crosses what is drained only if it must. A reservation keeps to its steering."""
        closed = self._refused_links(flow) | avoid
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
        query = self._with_its_own(flow, query._replace(freed=self._ledger.leaving()))

        def lack(key: LinkKey, needed: int) -> int:
            more = needed - query.own.get(key, 0)
            return int(max(0, more - self.room.free_bps(key, query))) if more > 0 else 0

        return lack

    def promised(self, flow: Flow, query: Query, priority: int = 0) -> Amounts:
        """To other reservations of this priority or a higher. What the flow has, it may keep."""
        claims = self._ledger.claims
        with claims.without(flow):
            promised = claims.promised(query.span, priority)
        claim = claims.of.get(flow)
        if claim and flow.wanted and (claim.span or flow.span.begun).covers(query.span):
            for key, bps in claim.amounts.items():
                if bps >= query.demands.bandwidth_bps:
                    promised.pop(key, None)
        return promised

    def _plan_warily(self, query: Query, prefer: Plan | None) -> Plan | Refusal:
        """Keeps clear of switches that lately failed us, unless there is no other way."""
        if shunned := self._shunned_links(query):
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

    def _unsteered(
        self, flow: Flow, prefer: Path | None, closed: frozenset[LinkKey]
    ) -> Path | None:
        if flow.traffic.is_two_way:
            links = self._context.topology.links
            closed |= {key for key in links if key.reverse in closed or key.reverse not in links}
        led_along = [other.path for other in self._flows.overriding(flow.traffic, is_booked=False)]
        for path in (*led_along, prefer):
            if path is not None and closed.isdisjoint(path) and not self._first_gap(path):
                return path
        whole: Path = ()
        for leg in flow.traffic.legs():
            if (path := self._best_effort.path(leg.src.dpid, leg.dst.dpid, closed)) is None:
                return None
            whole += path
        return whole

    def _check_drained_ends(self, flow: Flow) -> Refusal | None:
        for at in () if flow.is_admitted else flow.traffic.ports:
            if at.dpid in self._context.drained:
                return Refusal("drain", f"switch {at.dpid}, which it cannot do without, is drained")
        return None

    def _with_its_own(self, flow: Flow, query: Query) -> Query:
        ledger = self._ledger
        may_clash = query.span.has_start or ledger.claims.has_any_to_come
        if may_clash and query.promised is None and flow.is_reservation:
            query = query._replace(promised=self.promised(flow, query))
        if self._context.drained:
            query = query.avoiding(self.drained_for(flow).difference(_links_of(flow)))
        if not (flow.held or flow in self.setbacks):
            return query
        booked = bookings_of(ledger.in_force(flow))
        own = dict.fromkeys(_links_of(flow), 0) | booked
        for key in ledger.overbooked(own):
            del own[key]
        if ledger.waits(flow):  # what it has booked for that is not in its own way
            freed = dict(query.freed)
            for key, bps in bookings_of(flow.held).items():
                freed[key] = freed.get(key, 0) + bps - booked.get(key, 0)
            query = query._replace(freed=freed)
        load = 0.0 if flow.booked_bps else flow.measured_mbps or 0.0
        return query._replace(own=own, own_load_mbps=load).avoiding(self._refused_links(flow))

    def _refused_links(self, flow: Flow) -> frozenset[LinkKey]:
        """The links that would need a new rule on a switch that has refused this flow one."""
        if (setbacks := self.setbacks.get(flow)) is None:
            return _NO_LINKS
        in_place = flow.confirmed.links if flow.confirmed and not flow.doubt else ()
        return self._links_into(setbacks.switches).difference(in_place)

    def _shunned_links(self, query: Query) -> frozenset[LinkKey]:
        if not self._shunned_until:
            return _NO_LINKS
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
