"""For the other kinds of end: hosts that join groups, and circuits' customers."""

import struct
from dataclasses import dataclass, field
from ipaddress import ip_address

from tests.model import packets
from tests.model.journey import IN_KILOBITS, handling
from tests.model.switch import CONTROLLER
from tests.model.world import Host

BOOKED_VLANS = range(3072, 3840)
JOIN, LEAVE = 4, 3
"""As IGMPv3 and MLDv2 say them: to all sources but none, and to none."""


def group_mac(group):
    if (group := ip_address(group)).version == 6:
        return 0x3333 << 32 | int(group) & 0xFFFFFFFF
    return 0x01005E << 24 | int(group) & 0x7FFFFF


def to_group(host, group, port, **more):
    src = host.ipv6 if ":" in group else host.ip
    frame = packets.udp(host.mac, group_mac(group), src, group, port, **more)
    return packets.tagged(frame, host.vlan)


def group_message(host, to, body):
    """IGMP or MLD, with its router alert."""
    if ":" in to:
        head = struct.pack("!IHBB", 6 << 28, 8 + len(body), 0, 1)
        head += ip_address(f"fe80::{host.mac}").packed + ip_address(to).packed
        packet = head + bytes([58, 0, 5, 2, 0, 0, 1, 0]) + body
    else:
        head = struct.pack("!BBHIBBH", 0x46, 0xC0, 24 + len(body), 0, 1, 2, 0)
        packet = head + ip_address(host.ip).packed + ip_address(to).packed + b"\x94\4\0\0" + body
    return packets.ethernet(host.mac, group_mac(to), 0x86DD if ":" in to else 0x0800, packet)


class Listener(Host):
    """It reports its groups when it joins or leaves one, and when it is asked."""

    def __init__(self, world, number, dpid):
        super().__init__(world, number, world.new_port(dpid))
        world.plugged[self.at] = world.hosts[number] = self
        self.groups, self.is_old = set(), False
        """An old one speaks IGMPv2 and MLDv1."""

    def join(self, group):
        self.groups.add(group)
        self.report(group, JOIN)

    def leave(self, group):
        self.groups.discard(group)
        self.report(group, LEAVE)

    def report(self, group, wish, sources=()):
        is_ipv6, packed = ":" in group, ip_address(group).packed
        if self.is_old and is_ipv6:
            body = bytes([132 if wish == LEAVE else 131]) + bytes(7) + packed
        elif self.is_old:
            body = bytes([0x17 if wish == LEAVE else 0x16]) + bytes(3) + packed
        else:
            body = struct.pack("!B5xHBxH", 143 if is_ipv6 else 0x22, 1, wish, len(sources))
            body += packed + b"".join(ip_address(each).packed for each in sources)
        self.say(group_message(self, "ff02::16" if is_ipv6 else "224.0.0.22", body))

    def receive(self, frame):
        plain, vlan = packets.untagged(frame)
        fields = packets.fields(plain)
        is_igmp_query = fields.get(packets.PROTOCOL) == 2 and plain[38] == 0x11
        if not (is_igmp_query or fields.get(29) == 130):
            super().receive(frame)
            return
        for group in sorted(self.groups) if vlan == self.vlan else ():
            if (":" in group) != is_igmp_query:
                self.report(group, 2)

    def announce(self):
        super().announce()
        self.say(packets.neighbour_advertisement(self.mac, self.ipv6, packets.BROADCAST, bytes(16)))


def is_a_probe(frame):
    return b"qos-app:" in frame


class Customer(Host):
    """Whatever is behind a circuit's port. It answers nothing."""

    def __init__(self, world, dpid):
        super().__init__(world, 0, world.new_port(dpid))
        world.plugged[self.at] = self

    def end(self, vlan=None):
        return {"switch": self.at[0], "port": self.at[1]} | ({"vlan": vlan} if vlan else {})

    def receive(self, frame):
        if not is_a_probe(frame):
            self.received.append(frame)


CUSTOMERS_MAC = 0xCC0000000001


def customers_frame(vlan, dst=packets.BROADCAST, payload=b"private"):
    return packets.tagged(packets.ethernet(CUSTOMERS_MAC, dst, 0x88B5, payload), vlan)


@dataclass
class Copy:
    """One frame, where it has got to."""

    frame: bytes
    links: tuple = ()
    policer: tuple | None = None
    """(dpid, id, kbit/s) of the last meter that it passed with priority."""

    @property
    def has_priority(self):
        fields = packets.fields(self.frame)
        return bool(fields.get(packets.DSCP)) or fields[packets.VLAN] & 0xFFF in BOOKED_VLANS


@dataclass
class Spread:
    crossings: list = field(default_factory=list)
    """Each copy, as it comes over its last link."""
    arrivals: list = field(default_factory=list)
    """(host, copy)."""

    @property
    def hosts(self):
        return [host for host, _ in self.arrivals]


def spread(world, host, frame, as_if_mended=False):
    """Where the tables take each copy of a frame. Unlike `follow`, it keeps them apart."""
    found, pending = Spread(), [(host.at, Copy(frame))]
    while pending:
        (dpid, in_port), copy = pending.pop()
        assert len(copy.links) < 30, f"a loop, over {copy.links}"
        switch = world.switches[dpid]
        meter, outputs = handling(switch, in_port, copy.frame, not as_if_mended)
        flags, rate = struct.unpack_from("!2xH8xI", switch.meters.get(meter, bytes(16)))
        for port, sent, _ in outputs:
            onward = Copy(sent, copy.links, copy.policer)
            if flags & IN_KILOBITS and onward.has_priority:
                is_tighter = copy.policer is None or rate <= copy.policer[2]
                onward.policer = (dpid, meter, rate) if is_tighter else copy.policer
            far = port != CONTROLLER and world.far_end((dpid, port), as_if_mended)
            if isinstance(far, tuple):
                onward.links += (((dpid, port), far),)
                found.crossings.append(onward)
                pending.append((far, onward))
            elif far and (routed := far.sends_on(sent)):
                pending.append((routed[0].at, Copy(routed[1], onward.links, onward.policer)))
            elif far:
                found.arrivals.append((far, onward))
    return found
