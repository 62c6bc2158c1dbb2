"""Chooses a way for one flow, from what it holds already and what switches have refused it.

Each refusal rules something out for that flow, until it is active or its next try is due. So a flow
goes from one option to the next without a pause, and runs out of options in a few steps. Other
flows only try such a switch last, since its table may have room again at any moment.
"""

import math
from dataclasses import dataclass, field

from qos_app.control.common.failure import Failure, Part
from qos_app.control.common.settings import Demands
from qos_app.control.flows.flow import Flow
from qos_app.control.flows.ledger import Ledger, bookings_of
from qos_app.control.flows.table import FlowTable
from qos_app.control.network.context import Context
from qos_app.control.network.linkview import LinkView
from qos_app.control.network.topology import LinkKey, Path
from qos_app.control.paths.best_effort import BestEffort
from qos_app.control.paths.legs import Passage
from qos_app.control.paths.planner import Plan, Planner, Query, Refusal
from qos_app.control.pipeline.placement import Placement, Traffic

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


def query_of(flow: Flow, demands: Demands | None = None, *, is_counted: bool = False) -> Query:
    """For these demands, or else its own."""
    demands = demands or flow.demands
    assert demands
    return query_for(flow.traffic, demands, is_counted=is_counted)


def query_for(traffic: Traffic, demands: Demands, *, is_counted: bool = False) -> Query:
    via = tuple(Passage(router.enters.dpid, router.leaves.dpid) for router in traffic.routers)
    src, dst, packets = traffic.src.dpid, traffic.dst.dpid, traffic.selector or traffic.match
    return Query(src, dst, demands, via, is_counted=is_counted, flow=packets)


class Chooser:
    def __init__(self, context: Context, view: LinkView, flows: FlowTable, ledger: Ledger) -> None:
        self._context = context
        self._first_gap = context.topology.first_gap
        self._flows = flows
        self._ledger = ledger
        self._planner = Planner(context, view)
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

    def answer(self, traffic: Traffic, query: Query, prefer: Plan | None = None) -> Plan | Refusal:
        """Keeps clear of switches that lately failed us, unless there is no other way."""
        if query.demands.bandwidth_bps and (refusal := self._check_host_links(traffic, query)):
            return refusal
        if shunned := self._shunned_links(query):
            plan = self._planner.plan(query._replace(avoid=query.avoid | shunned), prefer)
            if isinstance(plan, Plan):
                return plan
        return self._planner.plan(query, prefer)

    def plan(self, flow: Flow, query: Query, prefer: Plan | None = None) -> Plan | Refusal:
        setbacks = self.setbacks.get(flow)
        if setbacks and setbacks.rule_out(query.demands):
            return Refusal("not_found", setbacks.cause, is_proved=False)
        if flow.held or setbacks:
            query = self._with_its_own(flow, query)
        if others := self._flows.overriding(flow.traffic, query.demands.bandwidth_bps > 0):
            # It must go all the way with them, or else share no link with them.
            together = Plan(others[0].path or (), others[0].backup)
            if all(other.path == together.path for other in others) and self._planner.fits(
                together, query
            ):
                return self.answer(flow.traffic, query, together)
            query = query._replace(avoid=query.avoid.union(*(other.links for other in others)))
        plan = self.answer(flow.traffic, query, prefer)
        if setbacks and isinstance(plan, Refusal):
            return plan._replace(reason=f"{setbacks.cause}; {plan.reason}")
        return plan

    def best_effort(self, flow: Flow, prefer: Path | None = None) -> Path | None:
        closed = self._closed_links(flow)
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

    def shortfalls(self, flow: Flow, placement: Placement) -> dict[LinkKey, int]:
        """How much more each link must have free before the flow can be placed so."""
        lacking, links = {}, self._context.topology.links
        for key, needed in bookings_of([placement]).items():
            if key in links:
                room = self._planner.room(key, self._with_its_own(flow, query_of(flow)))
            else:
                room = self._host_room(key, query_of(flow))
            if (lack := needed - room * 1e6) >= 1:
                lacking[key] = round(lack)
        return lacking

    def _with_its_own(self, flow: Flow, query: Query) -> Query:
        load = 0.0 if flow.booked_bps else flow.measured_mbps or 0.0
        avoid = query.avoid | self._closed_links(flow)
        return query._replace(own=self._own(flow), own_load_mbps=load, avoid=avoid)

    def _check_host_links(self, traffic: Traffic, query: Query) -> Refusal | None:
        needed = query.demands.bandwidth_mbps
        for key in traffic.host_links:
            if (free := self._host_room(key, query)) < needed:
                needs = f"{needed:g} Mbit/s of bandwidth do not fit"
                return Refusal("bandwidth", f"{needs}: {key} has {free:g} free")
        return None

    def _host_room(self, key: LinkKey, query: Query) -> float:
        if (bookable := self._context.bookable_mbps(key)) is None:
            return math.inf
        bookings = self._context.bookings
        freed = query.own.get(key, 0) + (bookings.idle.get(key, 0) if query.takes_idle else 0)
        return max(0, round(bookable * 1e6) - bookings.spoken_for(key) + freed) / 1e6

    def _own(self, flow: Flow) -> dict[LinkKey, int]:
        own = dict.fromkeys(flow.wanted.links if flow.wanted else (), 0) | bookings_of(flow.held)
        for key in self._ledger.overbooked(own):
            del own[key]
        return own

    def _closed_links(self, flow: Flow) -> frozenset[LinkKey]:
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
        shunned = self._shunned_until.keys() - {query.src, query.dst}
        return self._links_into(shunned).difference(query.own)

    def _links_into(self, dpids: set[int]) -> frozenset[LinkKey]:
        topology = self._context.topology
        switches = [topology.switches[dpid] for dpid in dpids if dpid in topology.switches]
        ports = (port.at for switch in switches for port in switch.ports.values())
        return frozenset(topology.arriving[at].key for at in ports if at in topology.arriving)
