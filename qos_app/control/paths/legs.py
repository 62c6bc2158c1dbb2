"""A search for a way that leaves the switches, passes a router, and comes back in.

Each leg of the way gets its own copy of the network. A router joins one copy to the next, so any
algorithm finds all the legs at once, and a limit holds for their sum.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from qos_app import routing
from qos_app.control.network.topology import LinkKey


class Passage(NamedTuple):
    """A router, by its switches."""

    from_dpid: int
    to_dpid: int


class LegLink(NamedTuple):
    leg: int
    key: Hashable


class Legs(NamedTuple):
    network: routing.Network
    src: Hashable
    dst: Hashable
    avoid: Sequence[Hashable]


def in_legs(
    network: routing.Network, src: int, dst: int, via: Sequence[Passage], avoid: Sequence[LinkKey]
) -> Legs:
    """With no router it is the network itself; otherwise the links' keys are `LegLink`s."""
    if not via:
        return Legs(network, src, dst, avoid)

    def node(leg: int, dpid: Hashable) -> str:
        while leg < len(via) and dpid == via[leg].from_dpid:
            leg, dpid = leg + 1, via[leg].to_dpid
        return f"{dpid} (after router {leg})" if leg else str(dpid)

    starts = [src, *(passage.to_dpid for passage in via)]
    ends = [*(passage.from_dpid for passage in via), dst]
    links = [
        routing.Link(
            node(leg, link.src),
            node(leg, link.dst),
            link.metrics,
            LegLink(leg, link.key),
            link.bounds,
        )
        for leg, (start, end) in enumerate(zip(starts, ends, strict=True))
        for link in network.links
        if link.src != end and link.dst != start
    ]
    source, destination = node(0, src), node(len(via), dst)
    avoided = [LegLink(leg, key) for leg in range(len(starts)) for key in avoid]
    return Legs(routing.Network(links, [source, destination]), source, destination, avoided)
