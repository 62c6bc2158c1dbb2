"""Turns a flow and its path into rules.

A protected flow's switches each watch their output port. When it goes down, packets turn round,
run back to the first switch and take the backup from there, so any one link may fail.
"""

from math import ceil

from qos_app.control.common.match import Match
from qos_app.control.common.rules import Kind, Meter, Priority, Rule
from qos_app.control.common.settings import Settings
from qos_app.control.flows.flow import Flow
from qos_app.control.network.topology import Endpoint, Path, Topology, switches_of

# RFC 5865's code point for traffic that was admitted against capacity.
ADMITTED_DSCP = 44
_DSCP_VALUES = 64


def mark_of(flow: Flow) -> int | None:
    """The DSCP that the flow carries inside the network. Only admitted traffic has one above 0."""
    if not _has_priority(flow):
        return 0 if flow.match.is_ip else None
    selector = flow.service.selector if flow.service else flow.selector
    return (selector and selector.dscp) or ADMITTED_DSCP


def priority_queue(dpid: int, port: int, topology: Topology, settings: Settings) -> int | None:
    queue = settings.priority_queue
    return queue if (port, queue) in topology.features(dpid).queues else None


def flow_rules(flow: Flow, topology: Topology, settings: Settings) -> list[Rule]:
    """The flow's rules, each after those that it sends packets to; the entry rules come last."""
    priority, has_priority = _priorities(flow)[1], _has_priority(flow)
    marked = [m if m.dscp is None else m._replace(dscp=mark_of(flow)) for m in _matches(flow)]
    transit = [
        Rule(dpid, Kind.TRANSIT, priority, in_port, match, (out,), fallback, None,
             priority_queue(dpid, out, topology, settings) if has_priority else None)
        for (dpid, in_port), out, fallback in _transit_hops(flow, topology)
        for match in marked
    ]  # fmt: skip
    return transit + entry_rules(flow, topology, settings)


def entry_rules(flow: Flow, topology: Topology, settings: Settings) -> list[Rule]:
    dpid, in_port = flow.src
    kind, priority = _entry_kind(flow), _priorities(flow)[0]
    timeout = 0 if flow.is_reservation else settings.flow_idle_timeout
    if flow.path is None:
        return [
            Rule(dpid, kind, priority, in_port, match, idle_timeout=timeout)
            for match in _matches(flow)
        ]
    out = flow.path[0].src.port if flow.path else flow.dst.port
    fallback = flow.backup[0].src.port if flow.backup and topology.features(dpid).groups else None
    is_metered = flow.booked_bps and topology.features(dpid).meters
    meter = Meter(ceil(flow.booked_bps / 1000)) if is_metered else None
    queue = priority_queue(dpid, out, topology, settings) if _has_priority(flow) else None
    return [
        Rule(dpid, kind, priority, in_port, match, (out,), fallback, mark_of(flow), queue, meter,
             timeout)
        for match in _matches(flow)
    ]  # fmt: skip


def unenforced(flow: Flow, topology: Topology, settings: Settings) -> list[str]:
    """The parts of an admitted flow's guarantee that its switches cannot carry out."""
    if not flow.is_admitted or flow.path is None:
        return []
    gaps = []
    if flow.booked_bps and not topology.features(flow.src.dpid).meters:
        gaps.append(f"policing: switch {flow.src.dpid} has no meters")
    bare = [k.src for k in flow.path if priority_queue(*k.src, topology, settings) is None]
    if bare:
        gaps.append(
            "priority: left to links that honour its DSCP (as emulated ones do), since there is "
            f"no queue {settings.priority_queue} on " + ", ".join(map(str, bare))
        )
    if flow.backup:
        gaps += [
            f"fast failover: switch {dpid} has no fast-failover groups"
            for dpid in switches_of(flow.src, flow.path)[:-1]
            if not topology.features(dpid).groups
        ]
    return gaps


def _entry_kind(flow: Flow) -> Kind:
    if flow.booked_bps:
        return Kind.BOOKED_ENTRY
    return Kind.REFUSED_ENTRY if flow.service and not flow.is_admitted else Kind.ENTRY


def _matches(flow: Flow) -> list[Match]:
    if flow.selector is None:
        return [flow.match]
    src_mac, dst_mac = flow.macs
    return [m._replace(eth_src=src_mac, eth_dst=dst_mac) for m in flow.selector.matches()]


def _has_priority(flow: Flow) -> bool:
    """Not while it lacks its booking: with no meter, it could crowd out those that have one."""
    demands = flow.demands
    return flow.is_admitted and demands is not None and flow.booked_bps >= demands.bandwidth_bps


def _priorities(flow: Flow) -> tuple[int, int]:
    # Marking can make two flows look alike in transit; the DSCP that they came with parts them.
    if flow.selector:
        rank = flow.selector.specificity * _DSCP_VALUES + (flow.selector.dscp or 0)
        return Priority.RESERVATION + rank, Priority.RESERVATION + rank
    if flow.match.protocol is None:
        return Priority.BEST_EFFORT_ENTRY, Priority.BEST_EFFORT_TRANSIT
    priority = Priority.FLOW + (flow.match.dscp or 0)
    return priority, priority


def _transit_hops(flow: Flow, topology: Topology) -> list[tuple[Endpoint, int, int | None]]:
    """(where packets arrive, output port, fallback port), from the far end back."""
    if not flow.path:
        return []
    if not flow.backup:
        return [(at, out, None) for at, out in _hops(flow.path, flow.dst.port)]
    way_back = tuple(key.reverse for key in reversed(flow.path[:-1]))
    last, *earlier = _hops(flow.path, flow.dst.port)
    escape = _hops(flow.backup, flow.dst.port) + _hops(way_back, flow.backup[0].src.port)
    return [(at, out, None) for at, out in [*escape, last]] + [
        (at, out, at.port if topology.features(at.dpid).groups else None) for at, out in earlier
    ]


def _hops(path: Path, last_port: int) -> list[tuple[Endpoint, int]]:
    hops, out = [], last_port
    for key in reversed(path):
        hops.append((key.dst, out))
        out = key.src.port
    return hops
