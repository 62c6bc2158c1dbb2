"""Turns a flow's placement into rules.

A flow's rules match the input port too, so each belongs to one link of one path, and its old and
new paths can stand side by side while it moves.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import chain

from qos_app.control.common.match import Match
from qos_app.control.common.rules import CONTROLLER, ENTRIES, Kind, Rule
from qos_app.control.common.words import listed
from qos_app.control.network.context import Context
from qos_app.control.network.isolation import isolation_of
from qos_app.control.network.topology import Endpoint, switches_of
from qos_app.control.pipeline import priorities
from qos_app.control.pipeline.bond_rules import bond_gaps
from qos_app.control.pipeline.circuit_rules import circuit_rules
from qos_app.control.pipeline.ends import MOST_PAIRS, Circuit, Group, Prefixes
from qos_app.control.pipeline.hops import policer, share_of, transit_hops
from qos_app.control.pipeline.mesh_rules import group_rules, policing_switches, prefix_rules
from qos_app.control.pipeline.placement import Placement, Traffic

_RULES_OF: dict[type[Traffic], Callable[[Placement, Context], list[Rule]]] = {
    Circuit: circuit_rules,
    Group: group_rules,
    Prefixes: prefix_rules,
}


def flow_rules(placement: Placement, context: Context) -> list[Rule]:
    """Each rule comes after those that it sends packets to; the entry rules come last."""
    if rules_of := _RULES_OF.get(type(placement.traffic)):
        return rules_of(placement, context)
    if not placement.traffic.is_two_way:
        return _rules_one_way(placement, context)
    rules: list[Rule] = []
    for direction in placement.directions():
        rules += _rules_one_way(direction, context)
    return rules


def _rules_one_way(placement: Placement, context: Context) -> list[Rule]:
    first, *later = placement.legs()
    rules: list[Rule] = []
    for leg in reversed(later):
        rules += _after_router(leg, leg is later[-1], context)
    entries, traffic = entry_rules(first, context), placement.traffic
    rules += _transit_rules(first, entries, not later, context)
    if traffic.other_dscps or traffic.more:
        rules += [
            Rule(traffic.src.dpid, Kind.PUNT, priorities.Priority.OTHER_SERVICES_DSCP,
                 traffic.src.port, match._replace(dscp=dscp), (CONTROLLER,))
            for match, other_dscps in traffic.conversations
            for dscp in other_dscps
        ]  # fmt: skip
    return rules + entries


def _after_router(leg: Placement, is_last: bool, context: Context) -> list[Rule]:
    """Its packets have been policed already, and the flow ends when its first entry is idle."""
    entries = entry_rules(leg, context)
    returns = [
        entry._replace(
            kind=Kind.ROUTED,
            match=match,
            meter=None if leg.booked_bps else entry.meter,
            idle_timeout=0,
        )
        for entry, match in zip(entries, _marked(leg, entries, context), strict=True)
    ]
    return _transit_rules(leg, entries, is_last, context) + returns


def _marked(placement: Placement, entries: list[Rule], context: Context) -> list[Match]:
    """What the entries' packets look like once they have passed them."""
    if placement.traffic.dscp is None or context.mark(placement.mark) is None:
        return [entry.match for entry in entries]
    return [entry.match._replace(dscp=placement.mark) for entry in entries]


def _transit_rules(
    placement: Placement, entries: list[Rule], is_last_leg: bool, context: Context
) -> list[Rule]:
    priority, is_booked = priorities.of_transit(entries[0].priority), placement.booked_bps > 0
    marked = _marked(placement, entries, context)
    host = placement.traffic.dst if is_last_leg else None
    exit_kind = Kind.BOOKED_EXIT if is_booked else Kind.EXIT
    return [
        Rule(dpid, exit_kind if (dpid, out) == host else Kind.TRANSIT, priority, in_port, match,
             (out,), fallback, None,
             context.priority_queue(dpid, out) if is_booked else None,
             None if is_booked else share_of(dpid, out, context))
        for (dpid, in_port), out, fallback in transit_hops(placement, context.topology)
        for match in marked
    ]  # fmt: skip


def entry_rules(placement: Placement, context: Context) -> list[Rule]:
    """Of a placement's first leg, or of any one leg."""
    traffic, _, booked_bps, is_refused, burst_bytes, _ = placement
    if type(traffic) is not Traffic:
        return [rule for rule in flow_rules(placement, context) if rule.kind in ENTRIES]
    path, backup = placement.path, placement.backup
    dpid, in_port = traffic.src
    kind = Kind.BOOKED_ENTRY if booked_bps else Kind.REFUSED_ENTRY if is_refused else Kind.ENTRY
    priority = priorities.of_entry(traffic.match, traffic.selector)
    timeout = context.settings.flow_idle_timeout
    if path is None:
        return [
            Rule(dpid, kind, priority, in_port, match,
                 idle_timeout=timeout if traffic.can_go_idle(match) else 0)
            for match in traffic.matches()
        ]  # fmt: skip
    features = context.topology.features(dpid)
    out = path[0].src.port if path else traffic.dst.port
    fallback = backup[0].src.port if backup and features.groups else None
    meter = (
        policer(booked_bps, burst_bytes, features) if booked_bps else share_of(dpid, out, context)
    )
    queue = context.priority_queue(dpid, out) if booked_bps else None
    mark = context.mark(placement.mark)
    return [
        Rule(dpid, kind, priority, in_port, match, _only(out), fallback, mark, queue, meter,
             timeout if traffic.can_go_idle(match) else 0)
        for match in traffic.matches()
    ]  # fmt: skip


def unenforced(placement: Placement, context: Context) -> list[str]:
    """The parts of a guarantee that the placement's switches cannot carry out."""
    directions, features = placement.directions(), context.topology.features
    switch, gaps = context.names.switch, []
    if placement.booked_bps:
        entries = dict.fromkeys([*placement.traffic.entry_switches, *policing_switches(placement)])
        gaps += [f"policing: {switch(d)} has no meters" for d in entries if not features(d).meters]
        gaps += _isolation_gaps([k.src for each in directions for k in each.path or ()], context)
        gaps += bond_gaps(placement.traffic, context)
    selector = placement.traffic.selector
    if selector and not placement.traffic.has_fragments and selector.misses_fragments:
        gaps.append("fragments: they go with an older reservation between the same hosts")
    if len(placement.traffic.pairs) >= MOST_PAIRS and isinstance(placement.traffic, Prefixes):
        gaps.append(f"hosts: it has {MOST_PAIRS:,} pairs of them, and any others are best effort")
    if placement.backup:
        watching = (switches_of(each.traffic.src, each.path or ())[:-1] for each in directions)
        gaps += [
            f"fast failover: {switch(dpid)} has no fast-failover groups"
            for dpid in dict.fromkeys(chain.from_iterable(watching))
            if not features(dpid).groups
        ]
    return gaps


def _isolation_gaps(ports: list[Endpoint], context: Context) -> list[str]:
    """Links that are said to honour marks leave no gap."""
    bare = [context.names.port(at) for at in ports if isolation_of(at, context) == "none"]
    if not bare:
        return []
    is_off = context.settings.isolation == "none"
    why = "links.isolation is none" if is_off else "no queue or meter"
    return [f"priority: nothing keeps other traffic out of its way at {listed(bare)} ({why})"]


@lru_cache(1024)
def _only(port: int) -> tuple[int]:
    """Entry rules share this and their meters, which saves memory."""
    return (port,)
