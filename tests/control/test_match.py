import struct
from contextlib import suppress
from importlib import import_module
from ipaddress import ip_address, ip_network

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qos_app.control.common import frames, questions
from qos_app.control.common.match import Masked, Selector
from qos_app.openflow import framework
from tests.model import packets

ports = st.integers(0, 65535)
port_ranges = st.tuples(ports, ports).map(lambda ends: range(min(ends), max(ends) + 1))
seeded = settings(derandomize=True, deadline=None)


def accepts(wanted, value):
    return (
        value & wanted.mask == wanted.value
        if isinstance(wanted, Masked)
        else wanted in (None, value)
    )


@seeded
@given(port_ranges, ports)
def test_the_masks_of_a_port_range_cover_each_of_its_ports_once(wanted, port):
    matches = Selector(ip_network("10.0.0.1"), protocol=17, dst_ports=wanted).matches()
    for value in {port, wanted[0], wanted[-1], max(0, wanted[0] - 1), min(65535, wanted.stop)}:
        assert sum(accepts(match.dst_port, value) for match in matches) == (value in wanted)


def test_a_prefix_covers_its_own_family_only():
    selector = Selector(dst=ip_network("0.0.0.0/0"))
    assert selector.covers(frames.parse(packets.udp(1, 2, "10.0.0.1", "10.0.0.2", 9)).headers)
    assert not selector.covers(frames.parse(packets.udp(1, 2, "::1", "::2", 9)).headers)


def test_a_vlan_tag_is_read_and_ipv6_extension_headers_are_passed_over():
    plain = packets.udp(1, 2, "fd00::1", "fd00::2", 5060, dscp=46)
    options = plain[:20] + b"\x00" + plain[21:54] + bytes([17, 1]) + bytes(14) + plain[54:]
    tagged = options[:12] + b"\x81\x00\x00\x07" + options[12:]
    assert frames.parse(tagged).headers == frames.parse(plain).headers._replace(tag=0x1007)
    assert frames.parse(plain).headers[3:9] == (
        46,
        17,
        0xFD << 120 | 1,
        0xFD << 120 | 2,
        40000,
        5060,
    )


@pytest.mark.parametrize("fragment", [0x2000, 0x0001])
def test_a_fragment_has_ports_of_zero_as_in_open_vswitch(fragment):
    frame = packets.udp(1, 2, "10.0.0.1", "10.0.0.2", 5060)
    headers = frames.parse(frame[:20] + struct.pack("!H", fragment) + frame[22:]).headers
    assert (headers.src_port, headers.dst_port) == (0, 0)


@seeded
@given(st.sampled_from([0x0800, 0x0806, 0x86DD, 0x8100]), st.binary(max_size=90))
def test_any_bytes_are_read_or_called_malformed(eth_type, payload):
    with suppress(frames.MalformedFrameError):
        assert frames.parse(packets.ethernet(1, 2, eth_type, payload)).src_mac == 1


def test_our_neighbour_solicitation_is_what_the_framework_would_build():
    packet = import_module(f"{framework.NAME}.lib.packet.packet")
    frame = questions.solicitation(ip_address("fd00::1234:5678"))
    parsed = packet.Packet(frame)
    _, ip, icmp = parsed.protocols
    assert (ip.dst, ip.hop_limit, icmp.data.dst) == ("ff02::1:ff34:5678", 255, "fd00::1234:5678")
    icmp.csum = 0
    parsed.serialize()
    assert bytes(parsed.data) == frame
