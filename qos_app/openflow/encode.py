"""The messages that we send, as bytes without their header.

Packed directly, because building Ryu's message objects costs more than finding the path. The
tests check every one against Ryu's own encoder.
"""

import struct
from collections.abc import Iterable
from functools import lru_cache
from types import NoneType
from typing import NamedTuple

from qos_app.control.common.frames import VLAN_TAGS
from qos_app.control.common.match import IPV6, SCTP, TCP, UDP, UNTAGGED, Masked, Match
from qos_app.control.common.rules import CONTROLLER, TRANSITS, TREE, Kind, Meter, Rule, RuleKey
from qos_app.openflow.framework import ofproto as of

VERSION = 4
GROUP_IDS = range(0x9050_0000, 0x905F_FFFF)
TREE_GROUP = GROUP_IDS.stop
HEADER = struct.Struct("!BBHI")
_FLOW_MOD = struct.Struct("!QQBBHHHIIIH2x")
_MATCH_HEAD = struct.Struct("!HH")
_OUTPUT = struct.Struct("!HHIH6x")
_WORD_ITEM = struct.Struct("!HHI")
_PACKET_OUT = struct.Struct("!IIH6x")
_ALL_BITS = (1 << 64) - 1
OPTIONAL_METER_FLAGS = of.OFPMF_BURST | of.OFPMF_STATS

# OXM field numbers, and sizes in bytes.
_IN_PORT_FIELD = b"\x80\x00\x00\x04"
_ETH_DST, _ETH_SRC, _ETH_TYPE, _DSCP, _PROTOCOL = 3, 4, 5, 8, 10
_VLAN_VID = 6
_ADDRESS_FIELDS = {False: (11, 12, 4), True: (26, 27, 16)}
_ICMP_TYPE_FIELDS = {False: 19, True: 29}
_PORT_FIELDS: dict[int | None, int] = {TCP: 13, UDP: 15, SCTP: 17}


Message = tuple[int, bytes]
"""Its type and its body."""


class Failover(NamedTuple):
    """A fast-failover group. It can be shared by every rule with the same ports."""

    port: int
    fallback: int
    turns_back: bool
    """The fallback is the port that the packet came in on, which OpenFlow names apart."""


BARRIER = of.OFPT_BARRIER_REQUEST, b""
ECHO = of.OFPT_ECHO_REQUEST, b""


def pack(message: Message, xid: int) -> bytes:
    kind, body = message
    return HEADER.pack(VERSION, kind, HEADER.size + len(body), xid) + body


def _field(number: int, size: int, value: int) -> bytes:
    return _field_head(number, size, False) + value.to_bytes(size, "big")


def _field_head(number: int, size: int, is_masked: bool) -> bytes:
    return bytes((0x80, 0, number << 1 | is_masked, size << is_masked))


@lru_cache(256)
def header_fields(match: Match) -> bytes:
    """Cached, because a flow has the same on every switch of its path."""
    packed = b""
    for place, head, size in _layout(match.eth_type == IPV6, match.protocol, *map(type, match)):
        if isinstance(value := match[place], int):
            packed += head + value.to_bytes(size, "big")
        elif value:
            packed += head + value.value.to_bytes(size, "big") + value.mask.to_bytes(size, "big")
    return packed


@lru_cache(1024)
def _layout(is_ipv6: bool, protocol: int | None, *types: type) -> list[tuple[int, bytes, int]]:
    """For each field of a match that is set: its place there, its head and its size."""
    src, dst, size = _ADDRESS_FIELDS[is_ipv6]
    port = _PORT_FIELDS.get(protocol, 0)
    addresses = [("src", src, size), ("dst", dst, size)]
    ports = [("src_port", port, 2), ("dst_port", port + 1, 2)]
    fields = [
        ("eth_dst", _ETH_DST, 6),
        ("eth_src", _ETH_SRC, 6),
        ("eth_type", _ETH_TYPE, 2),
        ("tag", _VLAN_VID, 2),
        ("dscp", _DSCP, 1),
        ("protocol", _PROTOCOL, 1),
        *(addresses + ports if src < port else ports + addresses),  # in the order of their numbers
        ("icmp_type", _ICMP_TYPE_FIELDS[is_ipv6], 1),
    ]
    return [
        (place, _field_head(number, size, types[place] is Masked), size)
        for name, number, size in fields
        if types[place := Match._fields.index(name)] is not NoneType
    ]


def _match_frame(in_port: int | None, size: int) -> tuple[bytes, bytes]:
    """What goes before and after header fields of this size."""
    port = b"" if in_port is None else _IN_PORT_FIELD + in_port.to_bytes(4, "big")
    length = _MATCH_HEAD.size + len(port) + size
    return _MATCH_HEAD.pack(of.OFPMT_OXM, length) + port, bytes(-length % 8)


_ANY_PACKET = b"".join(_match_frame(None, 0))


@lru_cache(1024)
def actions(
    ports: tuple[int, ...],
    dscp: int | None = None,
    queue: int | None = None,
    group_id: int | None = None,
) -> bytes:
    """The group stands for `TREE` if that is among the ports, and otherwise for them all."""
    packed = b""
    if dscp is not None:
        packed = struct.pack("!HH5s7x", of.OFPAT_SET_FIELD, 16, _field(_DSCP, 1, dscp))
    if queue is not None:
        packed += _WORD_ITEM.pack(of.OFPAT_SET_QUEUE, 8, queue)
    if group_id is not None and TREE not in ports:
        return packed + _WORD_ITEM.pack(of.OFPAT_GROUP, 8, group_id)
    for port in ports:
        if port == TREE:
            packed += _WORD_ITEM.pack(of.OFPAT_GROUP, 8, group_id or TREE_GROUP)
        else:
            packed += _OUTPUT.pack(of.OFPAT_OUTPUT, 16, port, of.OFPCML_NO_BUFFER)
    return packed


def add_rule(
    rule: Rule, cookie: int, meter_id: int | None, group_id: int | None, table_id: int
) -> Message:
    _, kind, priority, in_port, match, out_ports, _, dscp, queue, _, timeout, new_tag, _ = rule
    fields = header_fields(match)
    head, padding, applied = _rule_template(
        kind, priority, in_port, len(fields), out_ports, dscp, queue, group_id, timeout, table_id,
        b"" if new_tag is None else _retagging(match.tag, new_tag),
    )  # fmt: skip
    meter = b"" if meter_id is None else _WORD_ITEM.pack(of.OFPIT_METER, 8, meter_id)
    parts = cookie.to_bytes(8, "big"), head, fields, padding, meter, applied
    return of.OFPT_FLOW_MOD, b"".join(parts)


def _retagging(old: int | None, new: int) -> bytes:
    if new == old:
        return b""
    if new == UNTAGGED:
        return _WORD_ITEM.pack(of.OFPAT_POP_VLAN, 8, 0)
    push = struct.pack("!HHH2x", of.OFPAT_PUSH_VLAN, 8, VLAN_TAGS[0]) if old == UNTAGGED else b""
    return push + struct.pack("!HH6s6x", of.OFPAT_SET_FIELD, 16, _field(_VLAN_VID, 2, new))


@lru_cache(4096)
def _rule_template(
    kind: Kind,
    priority: int,
    in_port: int | None,
    fields_size: int,
    out_ports: tuple[int, ...],
    dscp: int | None,
    queue: int | None,
    group_id: int | None,
    idle_timeout: int,
    table_id: int,
    retagging: bytes,
) -> tuple[bytes, bytes, bytes]:
    """The parts of a flow-mod that many flows share: all but cookie, header fields and meter."""
    applied = b""
    if out_ports == (in_port,):
        out_ports = (of.OFPP_IN_PORT,)
    if out_ports:
        applied = retagging + actions(out_ports, dscp, queue, group_id)
        applied = _WORD_ITEM.pack(of.OFPIT_APPLY_ACTIONS, 8 + len(applied), 0) + applied
    # Most rules are transit rules, and an audit finds one that is missing.
    flags = 0 if kind in TRANSITS else of.OFPFF_SEND_FLOW_REM
    head = _FLOW_MOD.pack(
        0, 0, table_id, of.OFPFC_ADD, idle_timeout, 0, priority,
        of.OFP_NO_BUFFER, of.OFPP_ANY, of.OFPG_ANY, flags,
    )  # fmt: skip
    before, padding = _match_frame(in_port, fields_size)
    return head[8:] + before, padding, applied


def delete_rule(key: RuleKey, cookie: int, table_id: int) -> Message:
    """Strict, so that it takes one rule at most even on a switch that ignores cookies.

    The cookie spares a rule that has since replaced this one.
    """
    priority, in_port, match = key
    fields = header_fields(match)
    before, padding = _match_frame(in_port, len(fields))
    head = _FLOW_MOD.pack(
        cookie, _ALL_BITS, table_id, of.OFPFC_DELETE_STRICT, 0, 0, priority,
        of.OFP_NO_BUFFER, of.OFPP_ANY, of.OFPG_ANY, 0,
    )  # fmt: skip
    return of.OFPT_FLOW_MOD, head + before + fields + padding


def packet_out(packed_actions: bytes, frame: bytes, in_port: int = CONTROLLER) -> Message:
    head = _PACKET_OUT.pack(of.OFP_NO_BUFFER, in_port, len(packed_actions))
    return of.OFPT_PACKET_OUT, head + packed_actions + frame


def add_meter(meter_id: int, meter: Meter, optional_flags: int, exists: bool = False) -> Message:
    """`optional_flags` are those that the switch takes."""
    unit = of.OFPMF_PKTPS if meter.counts_packets else of.OFPMF_KBPS
    burst = meter.rate if meter.counts_packets else meter.burst_kbits
    burst = burst if optional_flags & of.OFPMF_BURST else 0
    flags = unit | optional_flags & (OPTIONAL_METER_FLAGS if burst else of.OFPMF_STATS)
    band = struct.pack("!HHII4x", of.OFPMBT_DROP, 16, meter.rate, burst)
    command = of.OFPMC_MODIFY if exists else of.OFPMC_ADD
    return of.OFPT_METER_MOD, struct.pack("!HHI", command, flags, meter_id) + band


def delete_meter(meter_id: int) -> Message:
    return of.OFPT_METER_MOD, struct.pack("!HHI", of.OFPMC_DELETE, 0, meter_id)


def _bucket(watched: int, out: int) -> bytes:
    return struct.pack("!HHII4x", 32, 0, watched, of.OFPG_ANY) + actions((out,))


def set_tree_group(ports: Iterable[int], exists: bool, group_id: int = TREE_GROUP) -> Message:
    """A group that copies a packet to each of these ports. None goes back where it came from."""
    command = of.OFPGC_MODIFY if exists else of.OFPGC_ADD
    head = struct.pack("!HBxI", command, of.OFPGT_ALL, group_id)
    return of.OFPT_GROUP_MOD, head + b"".join(_bucket(of.OFPP_ANY, port) for port in ports)


def add_group(group_id: int, failover: Failover) -> Message:
    second = of.OFPP_IN_PORT if failover.turns_back else failover.fallback
    buckets = _bucket(failover.port, failover.port) + _bucket(failover.fallback, second)
    head = struct.pack("!HBxI", of.OFPGC_ADD, of.OFPGT_FF, group_id)
    return of.OFPT_GROUP_MOD, head + buckets


def delete_group(group_id: int) -> Message:
    return of.OFPT_GROUP_MOD, struct.pack("!HBxI", of.OFPGC_DELETE, of.OFPGT_FF, group_id)


def _request(kind: int, body: bytes = b"") -> Message:
    return of.OFPT_MULTIPART_REQUEST, struct.pack("!HH4x", kind, 0) + body


def _rules_with(cookie: int, mask: int, table_id: int, match: bytes = _ANY_PACKET) -> bytes:
    head = struct.pack("!B3xII4xQQ", table_id, of.OFPP_ANY, of.OFPG_ANY, cookie, mask)
    return head + match


def list_rules(cookie: int, mask: int, table_id: int) -> Message:
    return _request(of.OFPMP_FLOW, _rules_with(cookie, mask, table_id))


def list_rules_within(cookie: int, mask: int, table_id: int, match: Match) -> Message:
    fields = header_fields(match)
    before, padding = _match_frame(None, len(fields))
    return _request(of.OFPMP_FLOW, _rules_with(cookie, mask, table_id, before + fields + padding))


def meter_counters(meter_id: int) -> Message:
    return _request(of.OFPMP_METER, struct.pack("!I4x", meter_id))


def port_counters(port: int) -> Message:
    return _request(of.OFPMP_PORT_STATS, struct.pack("!I4x", port))


def count_rules(cookie: int, mask: int, table_id: int) -> Message:
    return _request(of.OFPMP_AGGREGATE, _rules_with(cookie, mask, table_id))


LIST_PORTS = _request(of.OFPMP_PORT_DESC)
LIST_QUEUES = _request(of.OFPMP_QUEUE, struct.pack("!II", of.OFPP_ANY, of.OFPQ_ALL))
LIST_METERS = _request(of.OFPMP_METER_CONFIG, struct.pack("!I4x", of.OFPM_ALL))
LIST_GROUPS = _request(of.OFPMP_GROUP_DESC)
METER_FEATURES = _request(of.OFPMP_METER_FEATURES)
GROUP_FEATURES = _request(of.OFPMP_GROUP_FEATURES)
PORT_COUNTERS = port_counters(of.OFPP_ANY)
# Whole packets and no special handling of fragments, whatever an earlier controller set.
SET_CONFIG = of.OFPT_SET_CONFIG, struct.pack("!HH", 0, of.OFPCML_NO_BUFFER)
