"""A flow and its way, in words."""

from functools import lru_cache
from typing import NamedTuple

from qos_app.control.common.match import address_of, format_mac
from qos_app.control.common.words import joined, listed, sentence
from qos_app.control.flows.flow import Flow
from qos_app.control.network.names import Names
from qos_app.control.network.topology import switches_of
from qos_app.control.pipeline.ends import named_ends
from qos_app.control.pipeline.placement import Placement
from qos_app.routing.link import BANDWIDTH
from qos_app.routing.wording import amount

_MOST_NAMED = 12


class Course(NamedTuple):
    """As a text, it tells where a flow goes, and for a move, why."""

    placement: Placement
    names: Names
    why_moved: str | None = None

    def __str__(self) -> str:
        way = _describe(self.placement, self.names, has_moved=self.why_moved is not None)
        return sentence(way if self.why_moved is None else joined(self.why_moved, way))


class Labelled(NamedTuple):
    """As a text, it is a line about a flow, which says what flow that is."""

    flow: Flow
    words: str | Course

    def __str__(self) -> str:
        return f"{label_of(self.flow)}: {self.words}"


@lru_cache(256)
def rate(mbps: float) -> str:
    return amount(BANDWIDTH, mbps)


def label_of(flow: Flow) -> str:
    """What a line of the log says of it, so that nobody need look up its id."""
    name = flow.service.name if flow.service else flow.contract.name or "reservation"
    src, dst = ends_of(flow)
    hosts = f"{src} {'to and from' if flow.aim.is_two_way else 'to'} {dst}"
    mbps = flow.demands.bandwidth_mbps if flow.demands else 0
    return f"{name} ({hosts}, {rate(mbps)})" if mbps else f"{name} ({hosts})"


def ends_of(flow: Flow) -> tuple[str, str]:
    match, selector = flow.traffic.match, flow.traffic.selector
    if selector:
        first, second = named_ends(flow.traffic)
        return str(first), str(second)
    if isinstance(match.src, int) and isinstance(match.dst, int):
        return _address(match.eth_type, match.src), _address(match.eth_type, match.dst)
    src_mac, dst_mac = flow.traffic.macs
    return format_mac(src_mac), format_mac(dst_mac)


@lru_cache(8192)
def _address(eth_type: int | None, value: int) -> str:
    return str(address_of(eth_type, value))


def _describe(placement: Placement, names: Names, has_moved: bool) -> str:
    traffic, now = placement.traffic, "now " if has_moved else ""
    if traffic.has_mesh:
        switches = list(dict.fromkeys(names.of(at.dpid) for key in placement.links for at in key))
        if len(switches) > _MOST_NAMED:
            return f"it {now}spans {len(switches)} switches"
        return f"it {now}spans {listed(switches)}" if switches else f"it {now}crosses no link"
    src, dst = names.of(traffic.src.dpid), names.of(traffic.dst.dpid)
    if not placement.path:
        return f"it {now}stays within {src}"
    way = names.way(switches_of(traffic.src, placement.path))
    text = f"it now goes {way}" if has_moved else f"it goes from {src} to {dst} {way}"
    if placement.backup:
        text += f", and its backup goes {names.way(switches_of(traffic.src, placement.backup))}"
    return text
