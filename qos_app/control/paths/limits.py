"""Whether a path is within some limits, judged by the latest measurements."""

from collections.abc import Set
from math import inf

from qos_app.control.common.classes import TrafficClass
from qos_app.control.common.settings import Demands
from qos_app.control.network.context import Context
from qos_app.control.network.topology import Endpoint, LinkKey, Path, Topology
from qos_app.control.pipeline.mesh import Mesh
from qos_app.control.pipeline.placement import Placement
from qos_app.linkstate import tail
from qos_app.routing.wording import NOUNS, amount, rounded_to_work

TOO_OFTEN_LATE = 3
"""Percent. It lies between the 1% that is let be and the 10% that must not be missed."""
_TAIL_PERCENT = 10


def totals(path: Path, topology: Topology) -> dict[str, float]:
    """What the first class meets on a path whose links are all up."""
    delay = jitter = 0.0
    delivered = 1.0
    for key in path:
        link = topology.links[key]
        delay += link.delay_ms
        jitter += link.jitter_ms
        delivered *= 1 - link.losses.admitted
    return {"delay_ms": delay, "jitter_ms": jitter, "loss": 1 - delivered, "hops": len(path)}


def totals_in(traffic_class: TrafficClass, path: Path, context: Context) -> dict[str, float]:
    """Likewise for any class, and with the tail of its delay."""
    found = totals(path, context.topology)
    waits = waits_in(traffic_class, path, context)
    standing_ms = sum(
        queue.standing_ms(context.now) for _, queue in _queues(traffic_class, path, context)
    )
    tail_ms = found["delay_ms"] + max(standing_ms, tail.wait_of(waits, _TAIL_PERCENT))
    return found | {"delay_ms": found["delay_ms"] + standing_ms, "delay_tail_ms": tail_ms}


def delay_of(path: Path, topology: Topology) -> float:
    """Infinite if one of its links is down."""
    return sum(link.delay_ms if (link := topology.links.get(key)) else inf for key in path)


def slowest_way(placement: Placement, topology: Topology) -> tuple[Endpoint, Path]:
    """Its path and where that begins. Of a mesh, the route that takes longest."""

    path, src = placement.path or (), placement.traffic.src
    if not isinstance(path, Mesh):
        return src, path
    ways = dict.fromkeys((pair.src.at, route) for pair, route in path.routes.items())
    return max(ways, key=lambda way: delay_of(way[1], topology), default=(src, ()))


def waits_in(
    traffic_class: TrafficClass, path: Path, context: Context, beyond_chance: bool = False
) -> tail.Profile:
    links = context.topology.links
    return tail.in_series(
        [
            queue.profile(links[key].delay_ms, context.now, beyond_chance)
            for key, queue in _queues(traffic_class, path, context)
        ]
    )


def unmeasured_links(demands: Demands, topology: Topology) -> Set[LinkKey]:
    """The links on which probes do not tell whether these demands are met."""
    if not demands.limits:
        return frozenset()
    waits_behind_probes = not demands.bandwidth_bps and demands.limits.keys() - {"hops"}
    return topology.late | topology.crowded if waits_behind_probes else topology.late


def broken_limit(
    path: Path,
    demands: Demands,
    traffic_class: TrafficClass,
    context: Context,
    late_percent: int = TOO_OFTEN_LATE,
) -> str | None:
    if not demands.limits:
        return None
    topology = context.topology
    measured = totals(path, topology)
    for metric, limit in demands.limits.items():
        if measured[metric] > limit * (1 + 1e-9):
            shown = amount(metric, rounded_to_work(metric, measured[metric], 3))
            return f"its {NOUNS[metric]} is {shown}, over the limit of {amount(metric, limit)}"
    unmeasured = unmeasured_links(demands, topology)
    if unmeasured and (key := next((k for k in path if k in unmeasured), None)):
        if key in topology.late:
            return f"probes no longer cross {context.names.link(key)}"
        full = context.names.link(key)
        return f"{full} is full, and a flow that asks for no bandwidth has no priority"
    if topology.queueing and (most_ms := demands.max_delay_ms) is not None:
        slack_ms = max(0.0, most_ms - measured["delay_ms"])
        if topology.longest_wait_ms * len(path) <= slack_ms:
            return None
        queues = _queues(traffic_class, path, context)
        if sum(queue.longest_ms for _, queue in queues) > slack_ms:
            waits = waits_in(traffic_class, path, context, beyond_chance=True)
            if tail.wait_of(waits, late_percent) > slack_ms:
                worst, _ = max(queues, key=lambda each: each[1].longest_ms)
                where = context.names.link(worst)
                return f"queueing on {where} often takes its delay over the limit of {most_ms:g} ms"
    return None


def why_unmeasurable(path: Path, demands: Demands, context: Context) -> list[str]:
    """The limits that may be broken unnoticed, since the control channel varies too much."""
    doubts = {
        end.dpid: switch.round_trip.noise_ms
        for key in path
        for end in key
        if (switch := context.topology.switches.get(end.dpid)) and switch.round_trip.doubt_ms
    }
    if not doubts:
        return []
    dpid = max(doubts, key=doubts.__getitem__)
    limits = {"delay": demands.max_delay_ms, "jitter": demands.max_jitter_ms}
    return [
        f"{name}: its limit cannot be measured closely, since the control channel to "
        f"{context.names.of(dpid)} varies by {doubts[dpid]:.0f} ms"
        for name, most_ms in limits.items()
        if most_ms is not None and doubts[dpid] * len(path) > most_ms / 4
    ]


def _queues(
    traffic_class: TrafficClass, path: Path, context: Context
) -> list[tuple[LinkKey, tail.Queueing]]:
    queueing = context.topology.queueing
    return [
        (key, queue)
        for key in path
        if key in queueing
        and (queue := queueing[key].get(context.class_at(key.src, traffic_class)))
    ]
