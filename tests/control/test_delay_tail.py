"""Flows whose packets are often late are noticed, and no others."""

import pytest

from qos_app.control.common.classes import TrafficClass
from qos_app.control.common.settings import Demands
from qos_app.control.paths.limits import broken_limit
from qos_app.linkstate import tail
from tests.model.client import Client
from tests.model.networks import SQUARE, link, running
from tests.model.queues import make_physical
from tests.model.senders import Sent, paced, periodic
from tests.model.world import World

CALL = {"bandwidth": "100kbps", "max_delay": "10ms"}


def network(cables, has_classes=False, seed=0):
    links = {"default_capacity": "10Mbps", "isolation": "dscp" if has_classes else "auto"}
    world = World(cables, {"services": [], "links": links}, seed)
    make_physical(world, has_classes).start().introduce_hosts()
    return world, Client(world)


def bursts_beside(world, api, path, period, size, seconds, port=7001):
    api.reserve(path[0], path[-1], port, bandwidth="4Mbps", path=path)
    sent = Sent(world.hosts[path[0]], world.hosts[path[-1]], port)
    frames = [size // 10] * 10  # fewer than real ones, to be quick
    sent.follow(((at, frames) for at, _ in periodic(period, size)), seconds)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("period", "size"), [(0.2, 38_000), (0.1, 24_000), (0.04, 16_000)])
def test_a_call_that_is_late_over_a_tenth_of_the_time_is_degraded_in_time(period, size, seed):
    """The bursts come at the pace of the usual probes, or at a multiple of it."""
    world, api = network([(1, 2, 2)], seed=seed)
    url = api.reserve(1, 2, 7000, **CALL)
    call = Sent(world.hosts[1], world.hosts[2], 7000).follow(paced(49, 100), 20)
    bursts_beside(world, api, [1, 2], period, size, 14)
    world.run(10)
    assert 0.1 < call.late_share(10) < 0.14
    for _ in range(4):
        flow = api.get(url)
        assert flow["state"] == "degraded"
        assert "Queueing on the link from s1 to s2" in flow["reason"]
        world.run(1)
    world.run_until(lambda: world.run(0.5) or api.get(url)["state"] == "active", 10)


@pytest.mark.parametrize("seed", range(2))
def test_a_call_that_is_late_under_a_hundredth_of_the_time_is_left_alone(seed):
    world, api = network(SQUARE, seed=seed)
    url = api.reserve(1, 4, 7000, **CALL)
    call = Sent(world.hosts[1], world.hosts[4], 7000).follow(paced(23, 100), 60)
    bursts_beside(world, api, [1, 2], 1.3, 21_000, 60)
    world.run(60)
    assert 0.005 < call.late_share(10) < 0.01
    assert [event["event"] for event in api.get(url)["history"]] == ["admitted"]


def test_a_late_call_moves_and_stays_away():
    world, api = network(SQUARE)
    url = api.reserve(1, 4, 7000, **CALL)
    call = Sent(world.hosts[1], world.hosts[4], 7000).follow(paced(49, 100), 15)
    bursts_beside(world, api, [1, 2], 0.2, 60_000, 15)
    world.run(15)
    flow = api.get(url)
    assert (flow["path"], flow["state"]) == ([1, 3, 4], "active")
    assert call.late_share(10, since=world.now - 8) == 0
    (queued,) = [link for link in api.get("/v1/links") if link["reserved_mbps"] == 4]
    assert queued["measured"]["delay_tail_ms"] == pytest.approx(2 + 28, abs=8)
    assert queued["measured"]["delay_ms"] < 3


def test_lateness_adds_up_along_a_path():
    world, api = network([(1, 2, 1), (2, 3, 1), (3, 4, 1)])
    url = api.reserve(1, 4, 7000, **CALL)
    call = Sent(world.hosts[1], world.hosts[4], 7000).follow(paced(49, 100), 10)
    for first, period in (1, 0.31), (2, 0.37), (3, 0.41):
        bursts_beside(world, api, [first, first + 1], period, 26_000, 10)
    world.run(10)
    assert call.late_share(10) > 0.1
    assert api.get(url)["state"] == "degraded"


def test_each_class_has_its_own_delay():
    world, api = network([(1, 2, 2)], has_classes=True)
    one, two = world.hosts[1], world.hosts[2]
    first = api.reserve(1, 2, 7000, match={"dscp": "EF"}, **CALL)
    second = api.reserve(1, 2, 7002, **CALL)
    bursts_beside(world, api, [1, 2], 0.2, 60_000, 10)
    Sent(one, two, 9).follow(paced(400, 3000), 10)
    world.run(9)
    assert [api.get(url)["state"] for url in (first, second)] == ["active", "degraded"]
    assert api.get(second)["totals"]["delay_tail_ms"] == pytest.approx(30, abs=10)
    (flood,) = api.get("/v1/flows?kind=best-effort")
    assert flood["totals"]["delay_ms"] > 80


@pytest.mark.parametrize("tight_first", [True, False])
def test_tight_and_bursty_flows_are_kept_apart(tight_first):
    _, api = network(SQUARE)
    asked = [(7000, CALL), (7001, {"bandwidth": "2Mbps"})][:: 1 if tight_first else -1]
    paths = [api.get(api.reserve(1, 4, port, **terms))["path"] for port, terms in asked]
    assert paths[0] != paths[1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("one_way", [(0.010, 0.020), (0.020, 0.040), (0.100, 0.120)])
def test_a_varying_control_channel_is_not_charged_to_the_links(one_way, seed):
    world = World([(1, 2, 2), (2, 3, 2)], {"services": []}, seed)
    world.channel_delay = one_way
    api = Client(world.start(settle=6).introduce_hosts())
    url = api.reserve(1, 3, 7000, **CALL, max_jitter="3ms")
    world.run(40)
    flow = api.get(url)
    assert [event["event"] for event in flow["history"]] == ["admitted"]
    assert "cannot be measured" in flow["not_enforced"][-1]
    world.cables[0].delay_ms = 70
    world.run_until(lambda: api.get(url)["state"] == "degraded", 10)


def test_probes_count_for_the_time_that_they_stand_for():
    queue = tail.Queueing()
    for step in range(25):  # five quiet seconds, seldom probed
        queue.add(0, 2, step / 5, step / 5)
    for step in range(101):  # then one in which it was probed a hundred times, and always waited
        queue.add(20, 2, 5 + step / 100, 5 + step / 100)
    assert len(queue.profile(2, 6)) == pytest.approx(100 / 6, abs=1)
    assert queue.profile(22, 6) == ()
    assert len(queue.profile(2, 11.5)) == pytest.approx(50 / 6, abs=1)  # half have aged out
    queue.excuse(5, since=0)
    assert set(queue.profile(2, 11.5)) == {15}


@pytest.mark.parametrize("seed", range(3))
def test_a_control_channel_that_turns_slow_and_quick_again_moves_no_flow(seed):
    world, api = network(SQUARE, seed=seed)
    url = api.reserve(1, 4, 7000, **CALL)
    for world.channel_delay in (0.04, 0.041), (0.0002, 0.0004), (0.015, 0.016):
        world.run(7)
    assert [event["event"] for event in api.get(url)["history"]] == ["admitted"]


def test_a_path_whose_delay_is_just_its_limit_is_judged_while_another_link_queues():
    world = running(SQUARE)
    context, near, other = world.context, link(world, 1, 2), link(world, 1, 3)
    near.delay_ms, context.topology.queueing[other.key] = 0.1 + 0.2, {}
    assert (
        broken_limit((near.key,), Demands(max_delay_ms=0.3), TrafficClass.BOOKED, context) is None
    )
