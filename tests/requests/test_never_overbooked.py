"""Bookings through restarts, absent switches and changes. The oracle watches every rule."""

import pytest

from qos_app.openflow.inheritance import INHERITANCE_TIME
from tests.model.networks import SQUARE, run_watched, watched
from tests.requests.common import (
    LINE,
    during,
    journey_of,
    keep_asking,
    policed_mbps,
    refuse_rules,
    restart,
    states,
)


def release(world, api, url):
    api.begin("DELETE", url)


def run_out(world, api, url):
    world.set_clock(100)


def put_off(world, api, url):
    api.begin("PATCH", url, {"start": world.time_in(60)})


@pytest.mark.parametrize("was_back", [False, True], ids=["not back yet", "away again"])
@pytest.mark.parametrize("end", [release, run_out, put_off])
def test_one_that_ends_while_its_first_switch_is_away_after_a_restart(end, was_back):
    world, api, oracle = watched(LINE)
    url = api.reserve(1, 4, 7000, bandwidth="8Mbps", end=world.time_in(100))
    oracle.always()
    restart(world, late=None if was_back else 1, by=5)
    world.run(4)
    if was_back:
        world.disconnect(1)
        world.at(world.now + 1, lambda: world.connect(1))
    end(world, api, url)
    for _ in range(40):
        api.finish(api.ask_for(1, 4, 7001, bandwidth="8Mbps", end=world.time_in(40)))
        api.finish(api.ask_for(2, 4, 7001, bandwidth="8Mbps", end=world.time_in(40)))
        run_watched(oracle, 0.1, 0.1)
    world.run(INHERITANCE_TIME)
    oracle.at_rest()
    oracle.nothing_is_left_over()


def test_a_two_way_one_is_released_while_its_last_switch_is_away_after_a_restart():
    world, api, oracle = watched(LINE)
    url = api.reserve(1, 4, 7000, bandwidth="8Mbps", bidirectional=True)
    oracle.always()
    restart(world)
    world.run(4)
    world.disconnect(4)
    api.begin("DELETE", url)
    world.at(world.now + 1, lambda: world.connect(4))
    assert 201 in keep_asking(oracle, 5, 4, 1, step=0.1, bandwidth="8Mbps")
    assert policed_mbps(world, 40000, 4, 1, src_port=7000) == 0


def way_of(world):
    there, back = journey_of(world, 7000), journey_of(world, 40000, 4, 1, src_port=7000)
    return there.meter, there.switches, back.meter


@pytest.mark.parametrize(
    ("before", "change", "rival"),
    [
        ({}, {"bandwidth": "9Mbps"}, [2, 4]),
        ({"bandwidth": "9Mbps"}, {"bidirectional": True}, [2, 1]),
        ({"bandwidth": "9Mbps"}, {"path": [1, 3, 4]}, [3, 4]),
        ({"bandwidth": "9Mbps", "start": 600}, {"start": None}, [2, 4]),
    ],
    ids=["a first booking", "a way back", "another path", "an earlier start"],
)
def test_a_change_that_is_cut_by_a_kill_overbooks_nothing(before, change, rival):
    world, api, oracle = watched(SQUARE)
    terms = before | during(world, before.get("start"), None)
    url = api.reserve(1, 4, 7000, path=[1, 2, 4], **terms)
    old = way_of(world)
    world.store.delay = 0.3
    api.begin("PATCH", url, change)
    world.run_until(lambda: oracle.always() or way_of(world) != old)
    run_watched(oracle, 0.05)
    world.store.delay = 0.005
    restart(world, late=4 if rival == [2, 1] else 1)
    keep_asking(oracle, 4.5, *rival, step=0.1, bandwidth="8Mbps", path=rival)
    world.run(INHERITANCE_TIME)
    assert api.get(url)["state"] in ("active", "scheduled")
    oracle.at_rest()
    oracle.nothing_is_left_over()


@pytest.mark.parametrize(
    ("start", "change"),
    [
        (None, {"end": 500}),
        (None, {"end": 2000}),
        (None, {"max_delay": "50ms"}),
        (50, {"end": 500}),
        (50, {"start": 60}),
        (50, {"bandwidth": "5Mbps"}),
    ],
    ids=str,
)
def test_one_counts_once_while_its_change_is_being_stored(start, change):
    world, api, oracle = watched(LINE)
    url = api.reserve(1, 4, 7000, bandwidth="6Mbps", **during(world, start, 1000))
    world.store.delay = 0.5
    times = during(world, change.get("start"), change.get("end"))
    request = api.begin("PATCH", url, change | times)
    run_watched(oracle, 0.1)
    api.reserve(1, 4, 7001, bandwidth="4Mbps", **during(world, 100, 200))
    assert api.finish(request).status_code == 200


@pytest.mark.parametrize(
    ("place", "start", "change"),
    [
        ({"switch": 1}, None, {"bandwidth": "9Mbps"}),
        ({"switch": 2}, None, {"bandwidth": "9Mbps"}),
        ({"switch": 2, "port": 2}, None, {"bandwidth": "9Mbps"}),
        ({"switch": 4}, None, {"bidirectional": True}),
        ({"switch": 1}, 600, {"bandwidth": "9Mbps"}),
    ],
    ids=str,
)
def test_a_booking_on_what_is_drained_may_shrink_but_not_grow(place, start, change):
    world, api, oracle = watched(LINE)
    url = api.reserve(1, 4, 7000, bandwidth="2Mbps", **during(world, start, None))
    assert api.post("/v1/drains", **place).status_code == 201
    assert api.change(url, **change).status_code == 409
    assert api.change(url, bandwidth="1Mbps").status_code == 200
    world.run(1)
    assert states(api, [url]) == ["scheduled" if start else "active"]
    assert policed_mbps(world, 7000) == (0 if start else 1)
    oracle.at_rest()


@pytest.mark.parametrize(
    ("first", "body", "status"),
    [
        ("PATCH", {"bandwidth": "11Mbps"}, 409),
        ("PATCH", {"end": "2001-01-01T00:00:00Z"}, 422),
        ("PATCH", {}, 200),
        ("DELETE", {"bandwidth": "3Mbps"}, 404),
    ],
    ids=["refused", "invalid", "empty", "too late"],
)
def test_a_long_queue_of_changes_behind_a_slow_request_is_answered(first, body, status):
    world, api, oracle = watched(LINE)
    url = api.reserve(1, 4, 7000, bandwidth="2Mbps")
    world.store.delay = 0.3
    slow = api.begin(first, url, {"bandwidth": "1Mbps"} if first == "PATCH" else None)
    queued = [api.begin("PATCH", url, body) for _ in range(300)]
    last = api.begin("DELETE", url)
    world.run(0.1)
    world.store.delay = 0.001
    assert api.finish(last).status_code in ((204,) if first == "PATCH" else (204, 404))
    assert api.finish(slow).status_code in (200, 204)
    assert {api.finish(request).status_code for request in queued} == {status}
    world.run(2)
    oracle.at_rest()
    oracle.nothing_is_left_over()


@pytest.mark.parametrize("order", [(4, 3, 2, 1), (2, 1, 3, 4), (1, 4, 3, 2)])
def test_a_flow_that_got_its_booking_just_before_a_kill_keeps_it(order):
    """The switches still have its rules as best effort too."""
    voice = {"name": "voice", "match": {"dscp": "EF"}, "bandwidth": "6Mbps"}
    world, api, oracle = watched([(1, 2), (2, 3), (3, 4)], voice)
    in_the_way = api.reserve(2, 3, 7000, bandwidth="6Mbps")
    world.stream(world.hosts[1], world.hosts[4], 9, 8, per_second=20, size=1000, dscp=46)
    world.run(0.2)
    api.release(in_the_way)
    world.run_until(lambda: api.get("/v1/flows?state=active"))
    oracle.always()
    world.kill()
    world.start(connect=False, settle=0)
    for dpid in order:
        world.connect(dpid)
        world.run(0.3)
        world.introduce_hosts()
        assert api.finish(api.ask_for(2, 3, 7001, bandwidth="6Mbps")).status_code != 201
    world.run(1)
    assert [flow["state"] for flow in api.get("/v1/flows")] == ["active"]


@pytest.mark.parametrize("bandwidth", ["3Mbps", "6Mbps"])
def test_a_flow_that_a_restart_gives_to_another_service_counts_until_its_old_rule_is_gone(
    bandwidth,
):
    """The old rule takes one DSCP and the new one the others, so for a moment both are policed."""
    voice = {"name": "voice", "match": {"dscp": "EF"}, "bandwidth": "3Mbps"}
    world, api, oracle = watched(LINE, voice)
    api.reserve(1, 4, 7000, bandwidth="4Mbps" if bandwidth == "6Mbps" else "7Mbps")
    world.stream(world.hosts[1], world.hosts[4], 6000, 6, per_second=20, size=1000, dscp=46)
    run_watched(oracle, 0.5)
    world.config["services"] = [
        {"name": "any", "match": {"dst_port": 6000}, "bandwidth": bandwidth}
    ]
    restart(world)
    run_watched(oracle, 5, step=0.01)
    assert policed_mbps(world, 6000, dscp=46) == policed_mbps(world, 6000) == int(bandwidth[0])


@pytest.mark.parametrize("late", [1, 2])
def test_a_service_that_grows_while_its_flows_are_taken_back_overbooks_nothing(late):
    voice = {"name": "voice", "match": {"dst_port": 5060}, "bandwidth": "4Mbps"}
    world, _, oracle = watched([(1, 2), (2, 3), (3, 4)], voice)
    for src in 1, 2:
        world.stream(world.hosts[src], world.hosts[4], 5060, 8, per_second=20, size=1000)
    run_watched(oracle, 0.5)
    restart(world, late, by=0.5)
    world.run(0.6)
    world.reload(services=[voice | {"bandwidth": "7Mbps"}])
    run_watched(oracle, 5)
    assert sorted(policed_mbps(world, 5060, src) for src in (1, 2)) == [0, 7]


def test_a_flow_whose_path_was_cut_before_a_restart_counts_until_its_old_rules_are_gone():
    safe = {"name": "safe", "match": {"dst_port": 6000}, "bandwidth": "6Mbps", "protect": True}
    world, _, oracle = watched(SQUARE, safe)
    world.stream(world.hosts[1], world.hosts[4], 6000, 8, per_second=20, size=1000)
    run_watched(oracle, 0.5)
    world.kill()
    world.set_cut(world.cable(1, 2))
    refuse_rules(world.switches[1])
    restart(world)
    world.run(1.5)
    world.introduce_hosts()
    world.barrier_lag[1] = 0.3
    keep_asking(oracle, 3, 3, 4, step=0.1, bandwidth="6Mbps")
