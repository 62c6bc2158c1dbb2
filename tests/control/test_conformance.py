"""What OpenFlow 1.3 allows a switch to do, though Open vSwitch rarely does it."""

import struct

import pytest

from qos_app.control.common.match import Match
from qos_app.control.common.rules import Kind, Rule
from qos_app.control.network.topology import Endpoint, Role
from qos_app.openflow.audit import COUNT_PERIOD
from tests.model import packets
from tests.model.networks import DIAMOND, SQUARE, VOICE, call, judge, link, running
from tests.model.switch import items, kind
from tests.model.world import World

FLOW_MOD, MULTIPART_REPLY, BARRIER, SET_QUEUE, LIST_PORTS = 14, 19, 20, 21, 13


def test_a_lost_transit_rule_is_put_back_though_best_effort_rules_hide_the_loss():
    world = running([(1, 2), (2, 3)], flows={"idle_timeout": "5min"})
    call(world, 1, 3, port=9)
    world.reserve(1, 3, 7000, bandwidth="1Mbps")
    world.switches[2].remove(lambda entry: 5000 <= entry.priority < 6000)
    world.stream(world.hosts[1], world.hosts[3], 7000, seconds=1)
    world.run_until(lambda: world.faults["missing_rules"], COUNT_PERIOD + 1)
    assert not world.context.journal.counts["strays"]
    world.run(0.1)
    judge(world).nothing_is_left_over()


def test_flows_that_come_and_go_are_not_taken_for_lost_rules():
    world = running(DIAMOND, VOICE, flows={"idle_timeout": "1s"})
    for number in range(round(2.5 * COUNT_PERIOD / 0.2)):
        call(world, src_port=number + 1)
    assert not world.faults


def test_queues_that_are_made_or_removed_later_are_noticed():
    world = running([(1, 2)])
    world.reserve(1, 2, 7000, bandwidth="1Mbps")
    switch = world.switches[1]

    def uses_a_queue():
        return any(kind(a) == SET_QUEUE for entry in switch.flows.values() for a in entry.actions)

    assert not uses_a_queue()
    switch.has_queues = True
    world.run_until(uses_a_queue, COUNT_PERIOD + 1)
    switch.has_queues = False
    world.run_until(lambda: not uses_a_queue(), COUNT_PERIOD + 1)


@pytest.mark.parametrize(
    ("capabilities", "is_used"), [(0b0101, True), (0b1011, True), (0b0110, False)]
)
def test_meters_must_count_bits_but_need_no_statistics_or_bursts(capabilities, is_used):
    world = World([(1, 2)], {"services": [VOICE]})
    world.switches[1].meter_capabilities = capabilities
    assert call(world.start().introduce_hosts(), 1, 2).is_admitted
    assert bool(world.switches[1].meters) is is_used
    assert not world.faults


@pytest.mark.parametrize("config", [1 << 2, 1 << 5, 1 << 6])  # no receiving, forwarding, packet-in
def test_a_port_that_is_configured_not_to_work_counts_as_down(config):
    world = running(SQUARE)
    world.switches[1].ports[2].config = config
    world.switches[1].set_port(2, True)
    world.run(0.1)
    assert link(world, 1, 2) is None


@pytest.mark.parametrize("then", ["replace", "withdraw"])
def test_a_barrier_parts_two_changes_to_one_rule(then):
    world, sent = running([(1, 2)]), []
    world.connections[1].write = lambda data: sent.extend(m[1] for m in items(data)) or True
    rule = Rule(1, Kind.ENTRY, 9, 1, Match(), (2,))
    world.fabric.replace("owner", [rule])
    world.fabric.replace("owner", [rule._replace(dscp=1)] if then == "replace" else [rule])
    if then == "withdraw":
        world.fabric.withdraw("owner")
    world.fabric.flush()
    assert sent == [FLOW_MOD, BARRIER, FLOW_MOD, BARRIER]


def intercept_port_list(world, act):
    """Connect switch 1, with `act(part, send)` standing between it and the controller."""
    world.connect(1)
    send = world.switches[1].to_controller

    def filtered(message):
        is_part = message[1] == MULTIPART_REPLY and kind(message[8:]) == LIST_PORTS
        return act(message, send) if is_part else send(message)

    world.switches[1].to_controller = filtered
    world.run(1)


def test_a_port_that_goes_down_while_its_switch_is_being_listed_is_not_missed():
    world = World([(1, 2)]).start(connect=False, settle=0)

    def go_down_first(part, send):
        world.switches[1].set_port(1, False)
        send(part)

    intercept_port_list(world, go_down_first)
    assert world.context.topology.has_role(Endpoint(1, 1), Role.DOWN)


def test_a_list_with_a_malformed_part_does_not_pass_for_the_whole():
    world = World([(1, 2)] * 5).start(connect=False, settle=0)

    def cut_all_but_the_last(part, send):
        has_more = part[11] & 1
        send(part[:2] + struct.pack("!H", 40) + part[4:40] if has_more else part)

    intercept_port_list(world, cut_all_but_the_last)
    assert world.faults["malformed_messages"] == 1
    assert not world.context.topology.is_connected(1)


def test_lldp_behind_a_vlan_tag_reaches_no_host():
    world = running(SQUARE)
    for host in world.hosts.values():
        host.received.clear()
    frame = packets.ethernet(1, 0x0180C200000E, 0x8100, b"\x00\x05\x88\xcc" + bytes(46))
    world.act(lambda: world.controller.packet_arrived(Endpoint(1, 1), frame, world.now, False))
    world.run(0.1)
    assert not any(frame in host.received for host in world.hosts.values())
