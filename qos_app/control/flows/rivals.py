"""Finds the reservation that a new match would tie with, without looking at them all.

Of overlapping matches the one with more fields wins, so only equals are rivals. They are filed
under the blocks of ports that they touch, once by source port and once by destination port, and a
search takes whichever way has fewer to compare.
"""

from collections.abc import Hashable

from qos_app.control.common.match import Selector
from qos_app.control.flows.flow import Flow
from qos_app.control.flows.index import FlowSet, Index

_PORTS_PER_BLOCK = 64


class Rivals:
    def __init__(self) -> None:
        self._equals: Index[Hashable] = Index()
        self._by_block: Index[Hashable] = Index()

    def add(self, flow: Flow) -> None:
        selector = _selector_of(flow)
        self._equals.enter([_class_of(selector)], flow)
        self._by_block.enter(_blocks(selector, "src") + _blocks(selector, "dst"), flow)

    def remove(self, flow: Flow) -> None:
        selector = _selector_of(flow)
        self._equals.leave([_class_of(selector)], flow)
        self._by_block.leave(_blocks(selector, "src") + _blocks(selector, "dst"), flow)

    def of(self, selector: Selector, macs: tuple[int, int] | None = None) -> Flow | None:
        """In two VLANs the same addresses may be other hosts', which `macs` tells."""
        ways = (self._candidates(selector, end) for end in ("src", "dst"))
        for flows in min(ways, key=lambda sets: sum(map(len, sets))):
            for flow in flows:
                theirs = _selector_of(flow)
                if theirs.overlaps(selector) and (
                    theirs.vlan == selector.vlan or flow.traffic.macs == macs
                ):
                    return flow
        return None

    def _candidates(self, selector: Selector, end: str) -> list[FlowSet]:
        kind = _class_of(selector)
        if _ports(selector, end) is None:
            return [self._equals.get(kind, {})]
        keys = [*_blocks(selector, end), (kind, end, None)]
        return [self._by_block[key] for key in keys if key in self._by_block]


def _selector_of(flow: Flow) -> Selector:
    assert flow.traffic.selector
    return flow.traffic.selector


def _class_of(selector: Selector) -> Hashable:
    assert selector.src
    assert selector.dst
    return (
        selector.src.network_address.packed,
        selector.dst.network_address.packed,
        (selector.specificity),
    )


def _ports(selector: Selector, end: str) -> range | None:
    return selector.src_ports if end == "src" else selector.dst_ports


def _blocks(selector: Selector, end: str) -> list[Hashable]:
    kind, ports = _class_of(selector), _ports(selector, end)
    if ports is None:
        return [(kind, end, None)]
    blocks = range(ports[0] // _PORTS_PER_BLOCK, ports[-1] // _PORTS_PER_BLOCK + 1)
    return [(kind, end, block) for block in blocks]
