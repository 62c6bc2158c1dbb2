"""Whether a flow gets what it asked for, if its wanted placement is in force."""

from enum import IntEnum, auto
from typing import NamedTuple

from qos_app.control.common.settings import Demands
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.ledger import Ledger
from qos_app.control.flows.table import FlowTable
from qos_app.control.flows.usage import LossSite
from qos_app.control.flows.worst_case import WorstCases
from qos_app.control.network.context import Context
from qos_app.control.network.names import Names
from qos_app.control.network.places import risks_of, why_lost
from qos_app.control.network.topology import Path
from qos_app.control.paths.limits import TOO_OFTEN_LATE, broken_limit
from qos_app.control.paths.steering import why_astray
from qos_app.control.pipeline.ends import Spread, explain_gaps
from qos_app.control.pipeline.mesh import mesh_of, routes_in
from qos_app.control.pipeline.placement import Placement, Traffic
from qos_app.units import format_ratio


class Ailment(IntEnum):
    """The worst comes first."""

    NO_ENDS = auto()
    """A host's port or switch is gone, which no other path can mend."""
    NO_PATH = auto()
    NOT_INSTALLED = auto()
    CROWDED_OUT = auto()
    """It cannot keep its place on a link."""
    NOT_AS_AGREED = auto()
    """It has all that it asks for, but not where or how its contract says."""
    NOT_DELIVERED = auto()
    """Its rules are in place, yet none of its packets arrives."""
    NOT_BOOKED = auto()
    NOT_SERVED = auto()
    """Some of its pairs have no route."""
    OVER_LIMIT = auto()
    NOT_PROTECTED = auto()
    NOT_UNDERSTOOD = auto()
    """It was stored with an algorithm or a parameter that this controller lacks."""

    @property
    def can_wait(self) -> bool:
        """Its rules stand, and harm nobody, so a move is a choice."""
        return self >= Ailment.NOT_DELIVERED


class Trouble(NamedTuple):
    ailment: Ailment
    text: str
    lost_at: LossSite | None = None


class Health:
    def __init__(
        self, context: Context, flows: FlowTable, ledger: Ledger, worst_cases: WorstCases
    ) -> None:
        self._context = context
        self._topology = context.topology
        self._names = context.names
        self._flows = flows
        self._ledger = ledger
        self._worst_cases = worst_cases

    def diagnose(self, flow: Flow) -> Trouble | None:
        """The worst thing that is wrong with a flow."""
        trouble, wanted, demands = self.of_placement(flow), flow.wanted, flow.demands
        if trouble and trouble.ailment < Ailment.OVER_LIMIT:
            return trouble
        if wanted and (broken := self._worst_cases.broken_limit(flow, wanted)):
            return Trouble(Ailment.OVER_LIMIT, broken)
        if wanted and wanted.path and demands and flow.is_admitted:
            if broken := self._broken_limit(wanted.path, flow, wanted, demands):
                return Trouble(Ailment.OVER_LIMIT, broken)
            if vanishing := _vanishing(flow, demands, self._names):
                return vanishing
            backup = wanted.backup if trouble is None else None
            if backup and (broken := self._broken_limit(backup, flow, wanted, demands)):
                return Trouble(Ailment.OVER_LIMIT, f"on its backup path, {broken}")
            if backup and (broken := self._worst_cases.broken_limit(flow, wanted, of_backup=True)):
                return Trouble(Ailment.OVER_LIMIT, f"on its backup path, {broken}")
        return trouble

    def of_placement(self, flow: Flow) -> Trouble | None:
        """The worst of what is wrong for certain, which leaves out the limits."""
        wanted = flow.wanted
        if why := self.lost_end(flow.traffic):
            return Trouble(Ailment.NO_ENDS, why)
        if wanted is None or not wanted.branches:
            return Trouble(Ailment.NO_PATH, "it has no path")
        if wanted.traffic is not flow.traffic and wanted.traffic.place != flow.traffic.place:
            return Trouble(Ailment.NO_PATH, _what_changed(wanted.traffic, flow.traffic))
        if flow.traffic.has_mesh and (why := self._members_changed(wanted, flow.traffic)):
            return Trouble(Ailment.NO_PATH, why)
        for branch in wanted.branches:
            if not branch.is_backup and (gap := self._topology.first_gap(branch.links)):
                return Trouble(Ailment.NO_PATH, f"{self._names.link(gap)} is down")
        if flow.doubt and not flow.awaits_switches:
            return Trouble(Ailment.NOT_INSTALLED, flow.doubt)
        if why := self._crowded_out(wanted):
            return Trouble(Ailment.CROWDED_OUT, why)
        if flow.usage and (cut_off := _cut_off(flow, self._names)):
            return cut_off
        return (
            self._unmet(flow, wanted, flow.demands) if flow.demands and flow.is_admitted else None
        )

    def _broken_limit(
        self, path: Path, flow: Flow, placement: Placement, demands: Demands
    ) -> str | None:
        # One that is late recovers only when it seldom is, or it would recover every few seconds.
        percent = 1 if flow.stage is Stage.DEGRADED else TOO_OFTEN_LATE
        judged = demands, placement.traffic_class, self._context, percent
        for route in routes_in(path):
            for is_back, way in enumerate(flow.traffic.ways(route)):
                if broken := broken_limit(way, *judged):
                    broken = f"on its way back, {broken}" if is_back else broken
                    whose = (pair for pair, own in mesh_of(path).routes.items() if own == route)
                    return next((f"for {flow.traffic.name_of(p)}, {broken}" for p in whose), broken)
        return None

    def _members_changed(self, wanted: Placement, traffic: Traffic) -> str | None:
        if wanted.traffic.pairs != traffic.pairs:
            return _who_changed(wanted.traffic, traffic)
        places = {(m.at, m.vlan) for pair in mesh_of(wanted.path).routes for m in pair}
        lost = (why_lost(at, self._context, vlan) for at, vlan in sorted(places))
        return next(filter(None, lost), None)

    def lost_end(self, traffic: Traffic) -> str | None:
        for end in traffic.anchors:
            if why := why_lost(end, self._context):
                return why
        return traffic.why_unswitched()

    def _crowded_out(self, placement: Placement) -> str | None:
        if self._ledger.may_be_overbooked and (
            overbooked := self._ledger.overbooked(placement.booked_links)
        ):
            return f"{self._names.link(overbooked[0])} no longer has the capacity for it"
        if not self._flows.may_override:
            return None
        for other in self._flows.overriding(placement.traffic, placement.mark):
            if other.path != placement.path and not set(other.links).isdisjoint(placement.links):
                return "a flow that differs only by DSCP would lead its packets astray"
        return None

    def _unmet(self, flow: Flow, placement: Placement, demands: Demands) -> Trouble | None:
        if demands.is_steered and (why := self._astray(placement, flow.traffic, demands)):
            return Trouble(Ailment.CROWDED_OUT, why)
        taker = flow.contract.preempted_by
        taken = taker and f"{self._names.flow(taker)} took its place"
        if placement.booked_bps != demands.bandwidth_bps:
            return Trouble(Ailment.NOT_BOOKED, taken or "its bandwidth is not booked")
        # A request is answered with the pairs that it was offered, and is degraded after that.
        if flow.traffic.has_mesh and not flow.draft and (left_out := placement.left_out):
            return Trouble(Ailment.NOT_SERVED, explain_gaps(flow.traffic, placement.path, left_out))
        if demands.protect and (path := placement.path):
            backup, topology = placement.backup, self._topology
            if not backup:
                why = "it has no backup path" + (f", since {taken}" if taken else "")
                return Trouble(Ailment.NOT_PROTECTED, why)
            if gap := topology.first_gap(placement.links):
                why = f"on its backup path, {self._names.link(gap)} is down"
                return Trouble(Ailment.NOT_PROTECTED, why)
            settings = self._context.settings
            if settings.risks and (shared := risks_of(path, settings) & risks_of(backup, settings)):
                why = f"its backup path shares the risk {min(shared)!r}"
                return Trouble(Ailment.NOT_PROTECTED, why)
        claim = flow.aim.claim
        if claim and not flow.awaits_switches and not placement.books_as(claim):
            return Trouble(Ailment.NOT_AS_AGREED, "its rules were for a change that was not made")
        if placement.traffic.selector and (why := demands.flaw()):
            return Trouble(Ailment.NOT_UNDERSTOOD, why)
        return None

    def _astray(self, placement: Placement, traffic: Traffic, demands: Demands) -> str | None:
        if not isinstance(traffic, Spread):
            return why_astray(placement.path or (), traffic, demands, self._context)
        routes = {route: pair for pair, route in mesh_of(placement.path).routes.items()}
        whys = (
            why_astray(r, traffic.of_pair(p), demands, self._context) for r, p in routes.items()
        )
        return next(filter(None, whys), None)


def _cut_off(flow: Flow, names: Names) -> Trouble | None:
    if flow.draft:  # the change may be the cure
        return None
    for usage in flow.usages:
        if usage.is_cut_off and usage.lost_at:
            site = names.switch(usage.lost_at.dpid)
            why = f"none of its packets arrives: they are missing at {site}"
            return Trouble(Ailment.NOT_DELIVERED, why, usage.lost_at)
        if usage.is_cut_off:
            return Trouble(Ailment.NOT_DELIVERED, "none of its packets has arrived since it moved")
    return None


def _vanishing(flow: Flow, demands: Demands, names: Names) -> Trouble | None:
    for usage in flow.usages:
        if usage.lost_at and usage.gauge and demands.max_loss is not None:
            share, limit = usage.gauge.vanished_share, demands.max_loss
            missing = (
                f"{share:.0%} of its packets are missing at {names.switch(usage.lost_at.dpid)}"
            )
            why = f"{missing}, over the loss limit of {format_ratio(limit)}"
            return Trouble(Ailment.OVER_LIMIT, why, usage.lost_at)
    return None


def _who_changed(before: Traffic, after: Traffic) -> str:
    """A receiver is named first, since a sender comes and goes with its only one."""
    for side in (1, 0):
        old, new = ({pair[side] for pair in each.pairs} for each in (before, after))
        if changed := new - old or old - new:
            return f"{min(map(str, changed))} has {'come' if new - old else 'left'}"
    return "its hosts changed"


def _what_changed(before: Traffic, after: Traffic) -> str:
    if len(before.directions()) != len(after.directions()):
        return "its directions changed"
    return (
        "its host moved" if before.anchors[1:-1] == after.anchors[1:-1] else "its routers changed"
    )
