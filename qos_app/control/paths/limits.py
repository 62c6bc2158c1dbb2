"""Whether a path is within some limits, judged by the latest measurements."""

from collections.abc import Set

from qos_app.control.common.settings import Demands
from qos_app.control.network.topology import LinkKey, Path, Topology


def totals(path: Path, topology: Topology) -> dict[str, float]:
    """What admitted traffic meets on a path whose links are all up."""
    delay = jitter = 0.0
    delivered = 1.0
    for key in path:
        link = topology.links[key]
        delay += link.delay_ms
        jitter += link.timing.jitter
        delivered *= 1 - link.losses.admitted
    return {"delay_ms": delay, "jitter_ms": jitter, "loss": 1 - delivered, "hops": len(path)}


def unmeasured_links(demands: Demands, topology: Topology) -> Set[LinkKey]:
    """The links on which probes do not tell whether these demands are met."""
    if not demands.limits:
        return frozenset()
    waits_behind_probes = not demands.bandwidth_bps and demands.limits.keys() - {"hops"}
    return topology.late | topology.crowded if waits_behind_probes else topology.late


def broken_limit(path: Path, demands: Demands, topology: Topology) -> str | None:
    if not demands.limits:
        return None
    measured = totals(path, topology)
    for metric, limit in demands.limits.items():
        if measured[metric] > limit * (1 + 1e-9):
            return f"{metric} is {measured[metric]:.3g}, over the limit of {limit:g}"
    unmeasured = unmeasured_links(demands, topology)
    if not unmeasured or (key := next((k for k in path if k in unmeasured), None)) is None:
        return None
    if key in topology.late:
        return f"probes no longer cross {key}"
    return f"{key} is full, and a flow that asks for no bandwidth has no priority"
