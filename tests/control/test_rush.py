"""Routine work makes way for a rush of flows, and catches up when that is over."""

import pytest

from tests.model.client import Client
from tests.model.networks import running
from tests.model.world import World

TINY = {"match": {"dst_port": 5060}, "bandwidth": "8kbps"}


@pytest.fixture
def rush(monkeypatch):
    """A world in which ten flows a second are a rush, and a way to keep one going."""
    monkeypatch.setattr("qos_app.control.network.rush._PLACEMENTS_PER_SECOND", 5)
    world = running([(1, 2), (2, 3)], TINY)
    ports = iter(range(1000, 2000))

    def go_on(seconds):
        for _ in range(round(20 * seconds)):
            world.hosts[1].send(world.hosts[1].frame(world.hosts[3], 5060, src_port=next(ports)))
            world.run(0.05)

    return world, go_on


def test_flows_are_counted_at_every_fifth_turn_and_no_packet_is_missed(rush):
    world, go_on = rush
    api = Client(world)
    url = api.reserve(1, 3, 7000, bandwidth="1Mbps")
    sent, counts = world.stream(world.hosts[1], world.hosts[3], 7000, 13), set()
    world.run(2)
    go_on(1)
    for _ in range(10):
        counts.add(api.get(url)["delivery"]["offered_packets"])
        go_on(1)
    assert len(counts) in (2, 3)
    world.run(2)
    assert api.get(url)["delivery"]["delivered_packets"] == sent


def test_the_policies_see_the_bookings_of_half_a_second_at_once(rush):
    world, go_on = rush
    go_on(1)
    policy = next(iter(world.context.topology.links.values())).policies["bandwidth_mbps"]
    before = policy.samples
    go_on(2)
    assert policy.samples - before <= 4 + 2


def test_a_port_is_not_taken_for_a_hosts_while_a_crowd_of_switches_connects(monkeypatch):
    monkeypatch.setattr("qos_app.control.network.discovery._CROWD", 1)
    monkeypatch.setattr("qos_app.control.network.discovery._CROWD_PER_SECOND", 0.1)
    world = World([(n, n + 1) for n in range(1, 8)] + [(2, 8)]).start(connect=False, settle=0)
    api, roles = Client(world), set()
    for dpid in world.switches:
        world.connect(dpid)
        world.run(0.3)
        roles |= {
            port.role.value for s in world.context.topology.connected() for port in s.ports.values()
        }
    assert "edge" not in roles
    world.run(1)
    world.introduce_hosts()
    assert len(api.get("/v1/hosts")) == 8
