"""Whether a path, or a flow, gets what was asked for, judged by the latest measurements."""

from enum import Enum, auto
from typing import NamedTuple

from qos_app.control.common.settings import Demands
from qos_app.control.flows.flow import Flow
from qos_app.control.network.topology import Path, Role, Topology


class Ailment(Enum):
    NO_ENDS = auto()
    """A host's port or switch is gone, which no other path can mend."""
    NO_PATH = auto()
    NOT_INSTALLED = auto()
    NOT_BOOKED = auto()
    OVER_LIMIT = auto()
    NOT_PROTECTED = auto()


class Trouble(NamedTuple):
    ailment: Ailment
    text: str


def totals(path: Path, topology: Topology) -> dict[str, float]:
    """What admitted traffic meets on a path whose links are all up."""
    delay = jitter = 0.0
    delivered = 1.0
    for key in path:
        link = topology.links[key]
        delay += link.delay_ms
        jitter += link.timing.jitter
        delivered *= 1 - link.admitted_losses.loss
    return {"delay_ms": delay, "jitter_ms": jitter, "loss": 1 - delivered, "hops": len(path)}


def broken_limit(path: Path, demands: Demands, topology: Topology) -> str | None:
    if not demands.limits:
        return None
    measured = totals(path, topology)
    for metric, limit in demands.limits.items():
        if measured[metric] > limit * (1 + 1e-9):
            return f"{metric} is {measured[metric]:.3g}, over the limit of {limit:g}"
    if topology.late and (late := next((key for key in path if key in topology.late), None)):
        return f"probes no longer cross {late}"
    return None


def diagnose(flow: Flow, topology: Topology) -> Trouble | None:
    """The worst thing that is wrong with a flow."""
    for end in (flow.src, flow.dst):
        if not topology.is_connected(end.dpid):
            return Trouble(Ailment.NO_ENDS, f"switch {end.dpid} is not connected")
        port = topology.port(end)
        if port is None or port.role not in (Role.EDGE, Role.PROBING):
            return Trouble(Ailment.NO_ENDS, f"the host at {end} is gone")
    if flow.path is None:
        return Trouble(Ailment.NO_PATH, "it has no path")
    if gap := topology.first_gap(flow.path):
        return Trouble(Ailment.NO_PATH, f"{gap} is down")
    if flow.install_failure:
        return Trouble(Ailment.NOT_INSTALLED, flow.install_failure)
    if flow.demands is None or not flow.is_admitted:
        return None
    if flow.booked_bps < flow.demands.bandwidth_bps:
        return Trouble(Ailment.NOT_BOOKED, "its bandwidth is not booked")
    if broken := broken_limit(flow.path, flow.demands, topology):
        return Trouble(Ailment.OVER_LIMIT, broken)
    if flow.demands.protect and flow.path:
        if not flow.backup:
            return Trouble(Ailment.NOT_PROTECTED, "it has no backup path")
        if gap := topology.first_gap(flow.backup):
            return Trouble(Ailment.NOT_PROTECTED, f"{gap} of its backup path is down")
        if broken := broken_limit(flow.backup, flow.demands, topology):
            return Trouble(Ailment.OVER_LIMIT, f"on its backup path, {broken}")
    return None
