"""Hosts, their flows, and where the installed rules take a flow's packets."""

from ipaddress import IPv4Address
from struct import Struct, pack
from typing import NamedTuple

from benchmarks.controller.load import wire
from benchmarks.controller.load.switch import Port
from benchmarks.controller.load.table import Headers, Rule

_UDP_FRAME = Struct("!6s6sHBxH4xBB2xIIHHH20x")
_MOST_HOPS = 64
FLOW_FIELDS = wire.IP_SRC, wire.IP_DST, wire.UDP_SRC, wire.UDP_DST


class Host(NamedTuple):
    number: int
    port: Port

    @property
    def mac(self) -> bytes:
        return pack("!BxI", 2, self.number)

    @property
    def ip(self) -> int:
        return 10 << 24 | self.number

    @property
    def address(self) -> str:
        return str(IPv4Address(self.ip))

    def announce(self, to: "Host | None" = None) -> None:
        """An ARP reply to a host that is known already, or else a broadcast."""
        mac, ip, operation = (to.mac, to.ip, 2) if to else (b"\xff" * 6, self.ip, 1)
        arp = pack("!HHBBH6sI6sI18x", 1, 0x0800, 6, 4, operation, self.mac, self.ip, mac, ip)
        self.port.receive(mac + self.mac + b"\x08\x06" + arp)


class Flow(NamedTuple):
    src: Host
    dst: Host
    src_port: int
    dst_port: int

    @property
    def identity(self) -> tuple[int, ...]:
        """Its values of `FLOW_FIELDS`."""
        return self.src.ip, self.dst.ip, self.src_port, self.dst_port

    def frame(self) -> bytes:
        return _UDP_FRAME.pack(
            self.dst.mac, self.src.mac, 0x0800, 0x45, 46, 64, 17, *self.identity, 26
        )

    def trace(self) -> list[Port]:
        """The ports that a packet leaves by, until it reaches a host or is lost."""
        headers, port = self._headers(), self.src.port
        path: list[Port] = []
        while len(path) < _MOST_HOPS:
            switch, headers[wire.IN_PORT] = port.switch, port.number
            live = {number for number, each in switch.ports.items() if each.is_up}
            rule = switch.table.look_up(headers)
            outs = switch.table.apply(rule, headers, live) if rule else []
            if len(outs) != 1 or outs[0] not in live:
                break
            path.append(switch.ports[outs[0]])
            if path[-1].peer is None:
                break
            port = path[-1].peer
        return path

    def arrives(self) -> bool:
        return self.trace()[-1:] == [self.dst.port]

    def entry_rule(self) -> Rule | None:
        """The rule of its own at its first switch: the one that would go idle."""
        rule = self.src.port.switch.table.look_up(self._headers())
        return rule if rule and rule.can_go_idle else None

    def end(self) -> None:
        if rule := self.entry_rule():
            self.src.port.switch.remove(rule, wire.IDLE)

    def _headers(self) -> Headers:
        return {
            wire.IN_PORT: self.src.port.number,
            wire.VLAN: 0,  # untagged
            wire.ETH_DST: int.from_bytes(self.dst.mac, "big"),
            wire.ETH_SRC: int.from_bytes(self.src.mac, "big"),
            wire.ETH_TYPE: 0x0800,
            wire.DSCP: 0,
            wire.PROTOCOL: 17,
            **dict(zip(FLOW_FIELDS, self.identity, strict=True)),
        }
