"""A placement is all that decides a flow's rules: which packets, which way, and treated how."""

from typing import NamedTuple

from qos_app.control.common.match import Match, Selector
from qos_app.control.network.topology import HOSTS, Endpoint, LinkKey, Path

# RFC 5865's code point for traffic that was admitted against capacity.
ADMITTED_DSCP = 44


class Traffic(NamedTuple):
    """Some packets, from one host's port to another's."""

    match: Match
    """Of a reservation, just the two MAC addresses; its selector has the rest."""
    src: Endpoint
    dst: Endpoint
    selector: Selector | None = None
    other_dscps: tuple[int, ...] = ()
    """Packets that match, but have one of these, belong to another service."""

    @property
    def macs(self) -> tuple[int, int]:
        src, dst = self.match.eth_src, self.match.eth_dst
        assert isinstance(src, int)
        assert isinstance(dst, int)
        return src, dst

    @property
    def ends(self) -> tuple[Endpoint, Endpoint]:
        return self.src, self.dst

    @property
    def host_links(self) -> Path:
        return LinkKey(HOSTS, self.src), LinkKey(self.dst, HOSTS)

    @property
    def dscp(self) -> int | None:
        return self.selector.dscp if self.selector else self.match.dscp

    def matches(self) -> list[Match]:
        if self.selector is None:
            return [self.match]
        src_mac, dst_mac = self.macs
        return [m._replace(eth_src=src_mac, eth_dst=dst_mac) for m in self.selector.matches()]

    def mark(self, is_booked: bool) -> int | None:
        """Its DSCP inside the network. With no booking there is no meter, and so no priority."""
        if is_booked:
            return self.dscp or ADMITTED_DSCP
        return 0 if self.selector or self.match.is_ip else None


class Placement(NamedTuple):
    traffic: Traffic
    path: Path | None
    """With none, the packets are dropped."""
    backup: Path | None = None
    booked_bps: int = 0
    is_refused: bool = False

    @property
    def links(self) -> Path:
        return (self.path or ()) + (self.backup or ())

    @property
    def booked_links(self) -> Path:
        return self.links + self.traffic.host_links if self.booked_bps else ()

    @property
    def mark(self) -> int | None:
        return self.traffic.mark(self.booked_bps > 0)
