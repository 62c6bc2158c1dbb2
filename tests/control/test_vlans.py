"""Each VLAN is a network of its own. The oracle is the judge."""

import json

import pytest

from qos_app.control.common import frames
from tests.model import packets
from tests.model.journey import follow
from tests.model.networks import DIAMOND, VOICE, judge, numbers
from tests.model.world import World

both_families = pytest.mark.parametrize("ipv6", [False, True])


def twins(*services, vlans=(10, 20), speak=True):
    """Hosts 1 and 4 are in one VLAN. Hosts 2 and 5 have their addresses, in another."""
    world = World(DIAMOND, {"services": list(services)})
    hosts = world.hosts
    for first, second in (hosts[1], hosts[2]), (hosts[4], hosts[5]):
        first.vlan, second.vlan = vlans
        second.ip, second.ipv6 = first.ip, first.ipv6
    world.start()
    return (world.introduce_hosts() if speak else world), judge(world)


def ask(api, ipv6=False, route="/v1/reservations", **match):
    ends = {"src": "fd00::1", "dst": "fd00::4"} if ipv6 else {"src": "10.0.0.1", "dst": "10.0.0.4"}
    return api.finish(api.begin("POST", route, {**ends, "match": match, "bandwidth": "2Mbps"}))


def way(world, src, dst, port=7000, **options):
    """(who gets the packet, the kbit/s that it is policed to)."""
    src = world.hosts[src]
    journey = follow(world, src, src.frame(world.hosts[dst], port, **options))
    return journey.ends, journey.meter and journey.meter[2]


@both_families
def test_reservations_find_silent_hosts_with_the_same_addresses_in_two_vlans(ipv6):
    world, oracle = twins(speak=False)
    made = [ask(oracle.client, ipv6, vlan=vlan).json for vlan in (10, 20)]
    assert [(each["match"]["vlan"], each["path"][-1]) for each in made] == [(10, 4), (20, 5)]
    assert way(world, 1, 4, ipv6=ipv6) == ([world.hosts[4]], 2000)
    assert way(world, 2, 5, ipv6=ipv6) == ([world.hosts[5]], 2000)
    listed = {(host["dpid"], host["vlan"]) for host in oracle.client.get("/v1/hosts")}
    assert listed == {(1, 10), (4, 10), (2, 20), (5, 20)}
    assert ask(oracle.client, ipv6, "/v1/paths", vlan=20).json["path"][-1] == 5
    world.hosts[1].vlan = 20
    assert way(world, 1, 4, ipv6=ipv6) == (["controller"], None)


@pytest.mark.parametrize("vlans", [(10, 20), (None, 20)])
def test_a_reservation_stays_with_its_hosts_when_their_twins_speak_after_a_restart(vlans):
    world, oracle = twins(vlans=vlans, speak=False)
    world.hosts[1].announce()
    world.run(0.1)
    assert ask(oracle.client).status_code == 201
    for _ in range(2):
        world.introduce_hosts().run(1)
        assert way(world, 1, 4) == ([world.hosts[4]], 2000)
        oracle.at_rest()
        world.kill()
        world.start(settle=3)


def test_with_no_vlan_named_silent_untagged_hosts_come_before_tagged_ones():
    _, oracle = twins(vlans=(None, 20), speak=False)
    assert ask(oracle.client, vlan=20).json["path"][-1] == 5
    assert ask(oracle.client, protocol="udp").json["path"][-1] == 4
    oracle.at_rest()


@both_families
@pytest.mark.parametrize("known_by", ["a third host", "a service"])
def test_with_no_vlan_named_silent_hosts_are_sought_in_the_vlans_in_use(known_by, ipv6):
    services = [{**VOICE, "match": {"vlan": 10}}] if known_by == "a service" else []
    world, oracle = twins(*services, speak=False)
    if not services:
        world.hosts[3].vlan = 10
        world.hosts[3].announce()
    assert ask(oracle.client, ipv6).status_code == 201
    assert way(world, 1, 4, ipv6=ipv6) == ([world.hosts[4]], 2000)


def test_an_address_in_two_vlans_needs_the_vlan_named():
    _, oracle = twins()
    refused = ask(oracle.client)
    assert (refused.status_code, refused.json["errors"][0]["field"]) == (422, "match.vlan")
    assert "(10, 20)" in refused.json["detail"]
    assert "10.0.0.1 in VLAN 30" in ask(oracle.client, vlan=30).json["detail"]
    assert [ask(oracle.client, vlan=vlan).status_code for vlan in (0, 4095, "x")] == [422] * 3


@both_families
@pytest.mark.parametrize("other", [None, 20])
def test_a_service_takes_only_its_vlan_even_between_the_same_macs(ipv6, other):
    tagged = {**VOICE, "name": "tagged", "match": {"vlan": 10}, "bandwidth": "3Mbps"}
    world, oracle = twins(tagged, VOICE, speak=False)
    src, dst = world.hosts[1], world.hosts[4]
    for vlan, kbps in (other, 1000), (10, 3000):
        src.vlan = dst.vlan = vlan
        dst.announce()
        world.run(0.1)
        src.send(src.frame(dst, 5060, ipv6=ipv6))
        world.run(0.2)
        assert way(world, 1, 4, 5060, ipv6=ipv6) == ([dst], kbps)
    flows = oracle.client.get("/v1/flows")
    assert [flow["match"].get("vlan") for flow in flows] == [other, 10]


def test_one_mac_in_two_vlans_on_two_ports_is_two_hosts():
    world, oracle = twins(speak=False)
    world.hosts[2].mac, world.hosts[5].mac = 1, 4
    world.introduce_hosts()
    for src, dst in (1, 4), (2, 5):
        world.stream(world.hosts[src], world.hosts[dst], 9, seconds=1)
    world.run(1.5)
    assert numbers(world.hosts[4].data()) == numbers(world.hosts[5].data()) == list(range(50))
    assert "host-moved" not in [event["event"] for event in oracle.client.events()]


def test_only_a_record_that_names_a_vlan_is_closed_to_the_release_before():
    world, oracle = twins(speak=False)
    ask(oracle.client, vlan=10)
    ask(oracle.client)
    assert [json.loads(text)["format"] for text in world.store.texts.values()] == [2, 1]


@pytest.mark.parametrize("vlan", [None, 10])
def test_rules_that_name_no_vlan_are_taken_over_as_they_are(vlan, monkeypatch):
    parse = frames.parse
    with monkeypatch.context() as before_vlans:
        before_vlans.setattr(frames, "parse", lambda frame: blind(parse(frame)))
        world, oracle = twins(VOICE, vlans=(vlan, 20), speak=False)
        src, dst = world.hosts[1], world.hosts[4]
        src.announce()
        dst.announce()
        world.run(0.1)
        oracle.client.reserve(1, 4, 7000, bandwidth="2Mbps")
        sent = sum(world.stream(src, dst, port, seconds=6) for port in (9, 5060, 7000))
        world.run(1)
        world.kill()
    rules = flow_rules(world)
    assert not any(packets.VLAN in entry.match for entry in rules)
    world.start(settle=3).introduce_hosts().run(2.5)
    assert flow_rules(world) == rules
    assert len(dst.data()) == sent
    assert [flow["state"] for flow in oracle.client.get("/v1/flows")] == ["active"] * 3
    assert [host["vlan"] for host in oracle.client.get("/v1/hosts?dpid=4")] == [vlan]
    oracle.at_rest()


def blind(packet):
    return packet._replace(headers=packet.headers._replace(tag=None))


def flow_rules(world):
    return [e for switch in world.switches.values() for e in switch.flows.values() if e.is_a_flows]
