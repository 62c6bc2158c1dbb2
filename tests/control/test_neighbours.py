"""Hosts that are silent, inside a switch or in a new network. The oracle is the judge."""

from ipaddress import ip_address

import pytest

from qos_app.control.network.topology import PortDescription
from tests.model import packets
from tests.model.journey import follow
from tests.model.networks import DIAMOND, FAST, VOICE, judge, numbers, running
from tests.model.world import Host, World

LOCAL = 0xFFFFFFFE
both_families = pytest.mark.parametrize("ipv6", [False, True])


def datagrams(host):
    return [frame for frame in host.data() if packets.fields(frame)[packets.PROTOCOL] == 17]


def answers_only_pings(host, replier):
    """As with ARP switched off, or a filter on the senders of requests."""

    def receive(frame):
        host.received.append(frame)
        fields = packets.fields(frame)
        if fields.get(packets.PROTOCOL) == 1 and frame[30:34] == ip_address(host.ip).packed:
            swapped = frame[14:26] + frame[30:34] + frame[26:30] + b"\0" + frame[35:]
            host.send(packets.ethernet(host.mac, replier.mac, 0x0800, swapped))

    host.receive = receive


@pytest.mark.parametrize("how", ["ARP", "neighbour discovery", "ping"])
def test_a_stream_to_a_silent_host_is_admitted_and_reaches_nobody_else(how):
    world = World(DIAMOND, {"services": [VOICE]}).start()
    src, dst, ipv6 = world.hosts[1], world.hosts[4], how == "neighbour discovery"
    if how == "ping":
        answers_only_pings(dst, src)
    sent = world.stream(src, dst, 5060, seconds=1, per_second=200, ipv6=ipv6)
    world.run(1.5)
    assert numbers(datagrams(dst)) == list(range(sent))
    assert not any(datagrams(host) for host in world.hosts.values())
    journey = follow(world, src, src.frame(dst, 5060, ipv6=ipv6))
    assert (journey.switches, journey.meter[2]) == (FAST, 1000)
    assert len(judge(world).client.get("/v1/flows")) == 1


def test_a_host_that_never_answers_gets_its_stream_with_one_short_pause():
    world = World(DIAMOND).start()
    src, dst, arrivals = world.hosts[1], world.hosts[4], []
    dst.receive = lambda frame: frame[23] == 17 and arrivals.append(world.now)
    start, sent = world.now, world.stream(src, dst, 9, seconds=8)
    world.run(8.5)
    delays = [at - start - number / 50 for number, at in enumerate(arrivals)]
    assert len(delays) == sent
    assert max(delays) < 0.4
    assert max(delays[25:]) < 0.01


def test_packets_that_waited_for_a_host_are_not_overtaken():
    world = World(DIAMOND).start()
    src, dst = world.hosts[1], world.hosts[4]
    dst.receive = dst.received.append
    sent = world.stream(src, dst, 9, seconds=0.6, per_second=500)
    world.run(1)
    assert numbers(datagrams(dst)) == list(range(sent))


def test_a_reservation_finds_a_host_that_ignores_strangers():
    world = running(DIAMOND)
    late = world.add_host(9, 5)
    world.hosts[9] = late
    answers_only_pings(late, world.hosts[1])
    world.run(1)
    judge(world).client.reserve(1, 9, 7000, bandwidth="1Mbps")
    assert world.trace(world.hosts[1], world.hosts[1].frame(late, 7000))[1] == [late]


def test_a_search_is_no_address_probe_and_speaks_for_no_host():
    world = World(DIAMOND).start()
    judge(world).client.reserve(1, 4, 7000)
    senders = {
        f[28:32] for f in world.hosts[2].received if f[12:22].hex() == "08060001080006040001"
    }
    assert senders == {ip_address("192.0.0.8").packed}


def test_addresses_that_a_host_only_sends_from_do_not_push_out_its_own():
    world = running(DIAMOND)
    for number in range(100):
        world.hosts[1].send(packets.udp(1, 4, f"10.9.0.{number}", "10.0.0.4", 9))
    world.run(0.5)
    assert "10.0.0.1" in judge(world).client.get("/v1/hosts?dpid=1")[0]["ips"]


@both_families
@pytest.mark.parametrize("port", [LOCAL, 7])
def test_a_host_on_a_switchs_own_interface_is_served(port, ipv6):
    world = running(DIAMOND, VOICE)
    inside = world.plugged[4, port] = Host(world, 100, (4, port))
    inside.mac, outside = world.switches[4].mac_of(port), world.hosts[1]
    world.switches[4].set_port(port, True)
    world.run(1)
    for src, dst in (outside, inside), (inside, outside):
        src.send(src.frame(dst, 5060, ipv6=ipv6))
        world.run(0.5)
        assert len(datagrams(dst)) == 1
        assert follow(world, src, src.frame(dst, 5060, ipv6=ipv6)).ends == [dst]


def test_a_bridges_own_interface_is_listed_only_while_it_is_up():
    world = running([(1, 2)])
    for is_up, listed in (False, [1, 2]), (True, [1, 2, LOCAL]):
        world.switches[1].set_port(LOCAL, is_up)
        world.run(0.1)
        assert [p["port"] for p in judge(world).client.get("/v1/switches")[0]["ports"]] == listed


@pytest.mark.parametrize(("own_port", "name"), [("br-int", "br-int"), ("LOCAL", "s1")])
def test_a_switch_is_named_after_its_own_port_if_that_says_something(own_port, name):
    world = running([(1, 2)])
    own = PortDescription(LOCAL, own_port, 0x0A0000010000, False, 0)
    world.act(lambda: world.controller.port_changed(1, own))
    assert judge(world).client.get("/v1/switches")[0]["name"] == name


def replace_network(world, layout, mac_prefix):
    """`layout` has, in the order of their ports, cables (a, b) and hosts (number, [switch])."""
    for dpid in world.switches:
        world.disconnect(dpid)
    kind = type(world.switches[1])
    dpids = {b[0] for _, b in layout if isinstance(b, list)}
    dpids.update(*(pair for pair in layout if not isinstance(pair[1], list)))
    world.switches = {dpid: kind(dpid, world) for dpid in dpids}
    world.hosts, world.cables, world.plugged, world.connections = {}, [], {}, {}
    for a, b in layout:
        if isinstance(b, list):
            world.hosts[a] = world.add_host(a, *b)
        else:
            world.add_cable(a, b)
    world.run(1)
    for dpid, switch in world.switches.items():
        switch.mac_prefix = mac_prefix
        world.connect(dpid)


LAYOUTS = {
    "one switch": [(number, [1]) for number in (4, 3, 2, 1)],
    "two trunks to hosts": [(1, [1]), (3, [1]), (2, [2]), (4, [2]), (1, 2)],
    "hosts to trunks": [(1, 2), (2, 3), (3, 1), (3, [1]), (1, [2]), (2, [3])],
}


@pytest.mark.parametrize("mac_prefix", [0x0A, 0x0E], ids=["same ports", "new ports"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_first_packets_in_another_network_arrive(layout, mac_prefix):
    world = running([(1, 2), (2, 3), (3, 4)], VOICE)
    oracle = judge(world)
    oracle.all_hosts_can_talk()
    replace_network(world, LAYOUTS[layout], mac_prefix)
    world.run(0.05)
    oracle.all_hosts_can_talk()
    world.run(1)
    oracle.links_are_as_cabled()
    oracle.no_storm()
    oracle.broadcast_reaches_all()
