"""The frames with which we ask for hosts. None tells a host anything false about another."""

import struct
from ipaddress import IPv4Address, IPv6Address

from qos_app.control.common import echo
from qos_app.control.common.frames import CONTROLLER_MAC, KNOCK, NEIGHBOUR_SOLICITATION, VLAN_TAGS
from qos_app.control.common.match import ARP, ICMPV6, IPV4, IPV6, Address

EVERYONE = 0xFFFF_FFFF_FFFF
# The dummy address of RFC 7600, which no host has. A request from 0.0.0.0 would be an address probe
# (RFC 5227), and one from a real address would overwrite that address in the receiver's cache.
_OUR_IPV4 = IPv4Address("192.0.0.8")
_OUR_IPV6 = IPv6Address("fe80::51:6fff:fe53:1")
_OUR_MAC = CONTROLLER_MAC.to_bytes(6, "big")
_SOLICITED_NODE = int(IPv6Address("ff02::1:ff00:0"))


def solicitation(address: Address) -> bytes:
    """An ARP request or a neighbour solicitation."""
    if address.version == 4:
        ends = _OUR_MAC, _OUR_IPV4.packed, address.packed
        request = struct.pack("!HHBBH6s4s6x4s", 1, IPV4, 6, 4, 1, *ends)
        return _ethernet(EVERYONE, ARP, request).ljust(60, b"\0")
    group = IPv6Address(_SOLICITED_NODE | int(address) & 0xFFFFFF)
    body = struct.pack("!4x16sBB6s", address.packed, 1, 1, _OUR_MAC)
    kind, addresses = bytes([NEIGHBOUR_SOLICITATION, 0]), _OUR_IPV6.packed + group.packed
    length = 4 + len(body)
    checksum = echo.checksum(addresses + struct.pack("!II", length, ICMPV6) + kind + body)
    packet = struct.pack("!IHBB", 6 << 28, length, ICMPV6, 255) + addresses + kind + checksum + body
    return _ethernet(0x3333 << 32 | int(group) & 0xFFFFFFFF, IPV6, packet)


def knock(src: Address, dst: Address, dst_mac: int = EVERYONE) -> bytes:
    """A ping in the name of `src`, for a host that has ARP off or ignores strangers' requests."""
    return echo.request(dst_mac, src, dst, KNOCK)


def in_vlan(frame: bytes, vlan: int) -> bytes:
    return frame[:12] + struct.pack("!HH", VLAN_TAGS[0], vlan) + frame[12:] if vlan else frame


def _ethernet(dst_mac: int, eth_type: int, payload: bytes) -> bytes:
    return dst_mac.to_bytes(6, "big") + _OUR_MAC + eth_type.to_bytes(2, "big") + payload
