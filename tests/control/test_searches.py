"""Paths are kept from one flow to the next, but never past the state that they were found on."""

import pytest

from qos_app import routing
from tests.model.networks import DIAMOND, FAST, SLOW, VOICE, call, path_of, running

LOOSE = {**VOICE, "max_delay": "100ms", "max_loss": "1%"}


@pytest.fixture
def searched(monkeypatch):
    calls, find_path = [], routing.find_path

    def spy(*args, **options):
        calls.append(options["algorithm"])
        return find_path(*args, **options)

    monkeypatch.setattr(routing, "find_path", spy)
    return calls


@pytest.mark.parametrize(("algorithm", "searches"), [("hmpr", 0), ("exact", 1), ("ecmp", 5)])
def test_flows_share_a_search_unless_the_algorithm_tells_them_apart(searched, algorithm, searches):
    world = running(DIAMOND, {**LOOSE, "bandwidth": None, "algorithm": algorithm})
    sender = world.hosts[1]
    for src_port in range(1000, 1005):
        sender.send(sender.frame(world.hosts[4], 5060, src_port=src_port))
    world.run(0.2)
    assert len(world.hosts[4].data()) == 5
    assert searched == [algorithm] * searches


@pytest.mark.parametrize("algorithm", ["hmpr", "exact"])
def test_a_kept_path_ends_with_the_advertised_state(algorithm):
    voice = {**LOOSE, "bandwidth": "6Mbps", "algorithm": algorithm}
    world = running(DIAMOND, voice, links={"default_capacity": "10Mbps"})
    assert [path_of(call(world, src_port=port)) for port in (1000, 1001)] == [SLOW, FAST]
    assert world.context.journal.counts["setup_failures"] == 0


def test_flows_that_come_in_one_read_are_not_misled_by_each_others_bookings():
    world = running(DIAMOND, {**LOOSE, "bandwidth": "6Mbps"}, links={"default_capacity": "10Mbps"})
    sender, at = world.hosts[1], world.controller.hosts.get(world.hosts[1].mac).at
    for port in (1000, 1001):
        frame = sender.frame(world.hosts[4], 5060, src_port=port)
        world.controller.packet_arrived(at, frame, world.now, is_copy=False)
    world.run(0.2)
    assert [path_of(flow) for flow in world.flows] == [SLOW, FAST]
    assert world.context.journal.counts["setup_failures"] == 0


def test_a_tree_ends_when_a_delay_that_it_rests_on_changes():
    world = running(DIAMOND, {**LOOSE, "max_delay": "50ms"})
    assert path_of(call(world, src_port=1000)) == SLOW
    world.cable(1, 2).delay_ms = 60
    world.run(5)
    assert path_of(call(world, src_port=1001)) == FAST
    assert world.context.journal.counts["setup_failures"] == 0
