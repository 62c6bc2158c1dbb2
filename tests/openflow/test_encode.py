"""Our bytes against those of the framework's own encoder."""

import struct
from ipaddress import ip_network
from itertools import product
from types import SimpleNamespace

import pytest

from qos_app.control.common.match import Masked, Match, Selector
from qos_app.control.common.rules import TRANSITS, Kind, Meter, Rule
from qos_app.openflow import cookies, decode, encode, roles
from qos_app.openflow.entry import Entry
from qos_app.openflow.framework import ofproto as of
from qos_app.openflow.framework import parser as p
from qos_app.openflow.listed_rules import listed_rules
from qos_app.openflow.stencils import Stencils

DP = SimpleNamespace(ofproto=of, ofproto_parser=p)
MAC = "00:00:00:00:01:02"
V6_RANGE = Selector(ip_network("fd00::/64"), ip_network("fd00::2"), 6, None, range(64, 128))
MATCHES = [
    (Match(), {}),
    (Match(Masked(1 << 40, 1 << 40)), {"eth_dst": ("01:00:00:00:00:00", "01:00:00:00:00:00")}),
    (
        Match(258, 258, 0x0800, 46, 17, 0x0A000001, Masked(0x0A000000, 0xFF000000), 1, 2),
        {"eth_dst": MAC, "eth_src": MAC, "eth_type": 0x0800, "ip_dscp": 46, "ip_proto": 17,
         "ipv4_src": "10.0.0.1", "ipv4_dst": ("10.0.0.0", "255.0.0.0"), "udp_src": 1, "udp_dst": 2},
    ),
    (
        V6_RANGE.matches()[0],
        {"eth_type": 0x86DD, "ip_proto": 6, "ipv6_src": ("fd00::", "ffff:ffff:ffff:ffff::"),
         "ipv6_dst": "fd00::2", "tcp_dst": (64, 0xFFC0)},
    ),
    (
        Match(eth_type=0x0800, protocol=132, src_port=5),
        {"eth_type": 0x0800, "ip_proto": 132, "sctp_src": 5},
    ),
    (
        Match(eth_type=0x86DD, protocol=58, icmp_type=135),
        {"eth_type": 0x86DD, "ip_proto": 58, "icmpv6_type": 135},
    ),
    (
        Match(eth_type=0x0800, protocol=1, icmp_type=0),
        {"eth_type": 0x0800, "ip_proto": 1, "icmpv4_type": 0},
    ),
]  # fmt: skip


def output(port):
    return p.OFPActionOutput(port, of.OFPCML_NO_BUFFER)


def packed(message):
    message.set_xid(7)
    message.serialize()
    return bytes(message.buf)


def flow_mod(**fields):
    return p.OFPFlowMod(DP, out_port=of.OFPP_ANY, out_group=of.OFPG_ANY, **fields)


@pytest.mark.parametrize(("match", "fields"), MATCHES)
def test_a_rule_is_encoded_as_the_framework_would_and_reads_back(match, fields):
    rule = Rule(1, Kind.ENTRY, 4000, 3, match, (2, 5), dscp=44, queue=1, idle_timeout=30)
    actions = [p.OFPActionSetField(ip_dscp=44), p.OFPActionSetQueue(1), output(2), output(5)]
    theirs = flow_mod(
        cookie=cookies.cookie_of(rule),
        table_id=2,
        idle_timeout=30,
        priority=4000,
        flags=of.OFPFF_SEND_FLOW_REM,
        match=p.OFPMatch(in_port=3, **fields),
        instructions=[
            p.OFPInstructionMeter(9),
            p.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, actions),
        ],
    )
    ours = encode.pack(encode.add_rule(rule, cookies.cookie_of(rule), 9, None, 2), 7)
    assert ours == packed(theirs)
    listing = struct.pack("!HB9xH10x8s16x", len(ours), 2, 4000, ours[8:16]) + ours[48:]
    reply = bytes(16) + listing
    [(table, found)] = listed_rules(1, reply)
    assert (table, found.rule[:6], found.meter_id) == (2, rule[:6], 9)
    for length in range(17, len(reply)):
        with pytest.raises(decode.MalformedMessageError):
            listed_rules(1, reply[:length])


def bucket(watched, port):
    return p.OFPBucket(0, watched, of.OFPG_ANY, [output(port)])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            encode.delete_rule((9, 3, MATCHES[3][0]), 5, 2),
            flow_mod(
                cookie=5,
                cookie_mask=2**64 - 1,
                table_id=2,
                command=of.OFPFC_DELETE_STRICT,
                priority=9,
                match=p.OFPMatch(in_port=3, **MATCHES[3][1]),
            ),
        ),
        (
            encode.add_meter(3, Meter(6000, burst_kbits=600), 0),
            p.OFPMeterMod(DP, 0, of.OFPMF_KBPS, 3, [p.OFPMeterBandDrop(6000, 0)]),
        ),
        (
            encode.packet_out(encode.actions((2,), group_id=8), b"frame"),
            p.OFPPacketOut(
                DP, of.OFP_NO_BUFFER, of.OFPP_CONTROLLER, [p.OFPActionGroup(8)], b"frame"
            ),
        ),
        (
            encode.add_meter(3, Meter(6000, burst_kbits=600), of.OFPMF_BURST | of.OFPMF_STATS),
            p.OFPMeterMod(DP, 0, 13, 3, [p.OFPMeterBandDrop(6000, 600)]),
        ),
        (
            encode.add_meter(3, Meter(50, True), of.OFPMF_BURST),
            p.OFPMeterMod(DP, 0, 6, 3, [p.OFPMeterBandDrop(50, 50)]),
        ),
        (roles.claim_master(9), p.OFPRoleRequest(DP, of.OFPCR_ROLE_MASTER, 9)),
        (encode.delete_meter(3), p.OFPMeterMod(DP, of.OFPMC_DELETE, 0, 3)),
        (
            encode.add_group(4, encode.Failover(2, 3, turns_back=True)),
            p.OFPGroupMod(DP, 0, of.OFPGT_FF, 4, [bucket(2, 2), bucket(3, of.OFPP_IN_PORT)]),
        ),
        (encode.delete_group(4), p.OFPGroupMod(DP, of.OFPGC_DELETE, of.OFPGT_FF, 4)),
        (
            encode.list_rules(1, 2, 3),
            p.OFPFlowStatsRequest(DP, table_id=3, cookie=1, cookie_mask=2),
        ),
        (
            encode.count_rules(1, 2, 3),
            p.OFPAggregateStatsRequest(DP, 0, 3, of.OFPP_ANY, of.OFPG_ANY, 1, 2, p.OFPMatch()),
        ),
        (encode.BARRIER, p.OFPBarrierRequest(DP)),
        (encode.ECHO, p.OFPEchoRequest(DP)),
        (encode.SET_CONFIG, p.OFPSetConfig(DP, 0, of.OFPCML_NO_BUFFER)),
        (encode.LIST_PORTS, p.OFPPortDescStatsRequest(DP, 0)),
        (encode.LIST_QUEUES, p.OFPQueueStatsRequest(DP)),
        (encode.LIST_METERS, p.OFPMeterConfigStatsRequest(DP)),
        (encode.LIST_GROUPS, p.OFPGroupDescStatsRequest(DP)),
        (encode.METER_FEATURES, p.OFPMeterFeaturesStatsRequest(DP)),
        (encode.GROUP_FEATURES, p.OFPGroupFeaturesStatsRequest(DP)),
        (encode.PORT_COUNTERS, p.OFPPortStatsRequest(DP)),
    ],
)
def test_other_messages(ours, theirs):
    assert encode.pack(ours, 7) == packed(theirs)


def test_a_cookie_changes_with_anything_that_the_rule_does():
    rule = Rule(1, Kind.ENTRY, 4000, 3, MATCHES[2][0], (2,), 5, 44, 1, Meter(1000), 30)
    numbers = "fallback", "dscp", "queue", "idle_timeout", "priority", "in_port"
    others = [rule._replace(**{name: 6}) for name in numbers]
    others += [rule._replace(meter=each) for each in (Meter(6), Meter(1000, burst_kbits=6))]
    others += [rule._replace(match=Match()), rule._replace(out_ports=(3,))]
    assert len({cookies.cookie_of(each) for each in [rule, *others]}) == len(others) + 1
    assert cookies.kind_of(cookies.cookie_of(rule)) is Kind.ENTRY
    assert cookies.kind_of(0) is None


def test_a_stencil_gives_the_cookie_and_the_message_that_the_long_way_does():
    stencils = Stencils(table_id=2)
    matches = [
        Match(1, 2),
        Match(3, 4),
        Match(1, 2, 0x0800, None, 17, 5, 6, 7, 8),
        Match(2, 1, 0x0800, 46, 6, 1, 1, 1, 1, tag=0x1005),
        Match(2, 1, 0x86DD, None, 17, 1 << 100, 6, 7, 8),
    ]
    shapes = product(TRANSITS, (3000, 4000), (1, 2), ((1,), (3,)), (None, 0), (None, 1), matches)
    for kind, priority, in_port, out_ports, dscp, queue, match in shapes:
        rule = Rule(1, kind, priority, in_port, match, out_ports, None, dscp, queue)
        cookie = cookies.cookie_of(rule)
        shape, *filled_in = stencils.fill_in(rule)
        assert filled_in == [cookie, encode.add_rule(rule, cookie, None, None, 2)]
        assert Entry(shape, rule.dpid, rule.key, cookie, None).rule == rule
