"""A request meets something else that is under way: another request, a failure or the clock."""

import pytest

from qos_app.control.network.topology import ABSENCE
from tests.model.networks import DIAMOND, FAST, run_watched, watched
from tests.requests.common import LINE, during, id_of, journey_of, policed_mbps, restart, states


def test_a_change_gives_up_on_a_reservation_whose_switches_never_confirm():
    world, api, oracle = watched(DIAMOND)
    url = api.reserve(1, 4, 7000, bandwidth="4Mbps")
    world.barrier_lag = {1: 2, 3: 2, 4: 2}
    world.set_cut(world.cable(1, 2))
    world.run(0.05)
    change = api.begin("PATCH", url, {"bandwidth": "5Mbps"})
    for _ in range(6):  # so that it never settles
        world.switches[3].remove(lambda rule: rule.is_a_flows)
        world.run(1)
    assert change.status == 503
    world.barrier_lag = {}
    world.run_until(lambda: states(api, [url]) == ["active"], 20)
    assert (policed_mbps(world, 7000), change.answers) == (4, 1)
    assert api.change(url, bandwidth="5Mbps").status_code == 200
    oracle.at_rest()


def test_a_change_waits_until_a_moving_reservation_has_arrived():
    world, api, oracle = watched(DIAMOND)
    url = api.reserve(1, 4, 7000, bandwidth="4Mbps")
    world.barrier_lag[3] = 0.5
    world.set_cut(world.cable(1, 2))
    world.run(0.05)
    change = api.begin("PATCH", url, {"bandwidth": "5Mbps"})
    run_watched(oracle, 6, 0.25)
    assert (change.status, change.answers, policed_mbps(world, 7000)) == (200, 1, 5)


@pytest.mark.parametrize("failure", [None, "the disk is full"])
def test_a_release_succeeds_if_the_time_runs_out_while_it_is_being_stored(failure):
    world, api, oracle = watched(LINE)
    url = api.reserve(1, 4, 7000, bandwidth="4Mbps", **during(world, None, 0.5))
    world.store.delay, world.store.failure = 1, failure
    assert api.release(url) == 204
    world.store.failure = None
    world.run(3)
    assert world.store.texts == {}
    assert [event["event"] for event in api.events()].count("ended") == 1
    oracle.nothing_is_left_over()


def test_a_change_that_waits_for_a_reservation_which_then_ends_finds_none():
    world, api, _ = watched(DIAMOND)
    url = api.reserve(1, 4, 7000, bandwidth="4Mbps", **during(world, None, 0.5))
    world.barrier_lag[3] = 1
    world.set_cut(world.cable(1, 2))
    world.run(0.05)
    assert api.change(url, end=None).status_code == 404
    assert api.change(url, end=None).status_code == 404


def test_a_change_may_not_reach_into_the_time_of_another_with_its_match():
    world, api, _ = watched(LINE)
    first = api.reserve(1, 4, 7000, bandwidth="1Mbps", **during(world, None, 100))
    api.reserve(1, 4, 7000, bandwidth="1Mbps", **during(world, 200, 300))
    refusal = api.change(first, **during(world, None, 250))
    assert (refusal.status_code, refusal.json["cause"]) == (409, "match")
    assert api.change(first, **during(world, None, 150)).status_code == 200


def test_a_change_is_not_refused_for_what_a_victim_is_about_to_give_up():
    world, api, oracle = watched(LINE)
    small = api.reserve(1, 4, 7000, bandwidth="1Mbps", priority=2)
    victim = api.reserve(1, 4, 7001, bandwidth="9Mbps")
    world.barrier_lag[1] = 0.2
    taker = api.ask_for(1, 4, 7002, bandwidth="4Mbps", priority=2)
    world.run(0.05)
    assert api.change(small, bandwidth="6Mbps").status_code == 200
    assert (taker.status, states(api, [small, victim])) == (201, ["active", "degraded"])
    oracle.always()


def test_a_reservation_that_is_not_stored_yet_can_be_neither_seen_nor_changed():
    world, api, _ = watched(LINE)
    world.store.delay = 0.5
    request = api.ask_for(1, 4, 7000, bandwidth="1Mbps")
    world.run(0.2)
    (flow,) = api.get("/v1/flows")
    url = f"/v1/reservations/{flow['id']}"
    assert api.http.get(url).status_code == 404
    assert (api.change(url, bandwidth="2Mbps").status_code, api.release(url)) == (404, 404)
    assert api.finish(request).location == url


def test_a_drain_stays_if_the_store_cannot_forget_it():
    world, api, _ = watched(DIAMOND)
    drain = api.post("/v1/drains", switch=2).location
    stored = world.store.load()
    world.store.failure = "the disk is full"
    assert api.release(drain) == 503
    world.store.failure = None
    world.run(2)
    assert world.store.texts == stored
    assert api.get(api.reserve(1, 4, 7000, bandwidth="1Mbps"))["path"] == FAST


def test_a_drain_is_answered_in_time_though_its_flows_have_yet_to_leave():
    world, api, _ = watched(DIAMOND)
    api.reserve(1, 4, 7000, bandwidth="1Mbps")
    world.barrier_lag = dict.fromkeys(world.switches, 2.5)
    first, second = (api.begin("POST", "/v1/drains", {"switch": 2}) for _ in range(2))
    world.run(5.2)
    assert (first.status, first.response.json["state"]) == (201, "draining")
    assert second.response.json == first.response.json


def test_a_booking_is_let_go_when_the_switch_that_may_still_use_it_stays_away():
    world, api, _ = watched([(1, 2), (2, 3), (3, 4)])
    world.after_message = lambda: None
    url = api.reserve(1, 4, 7000, bandwidth="8Mbps")
    world.disconnect(1)
    assert api.release(url) == 204
    assert api.finish(api.ask_for(2, 4, 7001, bandwidth="8Mbps")).status_code == 409
    world.run(ABSENCE + 1)
    api.reserve(2, 4, 7001, bandwidth="8Mbps")


def test_a_key_is_answered_once_for_its_own_request_until_that_ends():
    world, _, _ = watched(LINE)
    world.add_host(9, 4)  # It is not known yet, so both requests wait for it.
    answers = [world.ask(1, 9, 7000, key="k", bandwidth="1Mbps") for _ in range(2)]
    world.run_until(lambda: all(answers))
    (first,), (second,) = answers
    assert first is second
    assert world.reserve(1, 9, 7001, key="k", bandwidth="1Mbps").cause == "Idempotency-Key"
    world.release(first.id)
    assert world.reserve(1, 9, 7001, key="k", bandwidth="1Mbps").id != first.id


def test_many_changes_of_its_end_leave_every_reservation_its_own():
    world, api, _ = watched(LINE)
    world.after_message = lambda: None
    other = api.reserve(1, 4, 7001, bandwidth="1Mbps", **during(world, None, 5))
    url = api.reserve(1, 4, 7000, bandwidth="1Mbps")
    for number in range(210):
        assert api.change(url, **during(world, None, 1000 - number)).status_code == 200
    assert states(api, [other]) == ["active"]
    world.run(5)
    assert [flow["id"] for flow in api.get("/v1/reservations")] == [id_of(url)]


def test_may_preempt_can_name_another_victim_than_the_one_that_would_be_chosen():
    _, api, oracle = watched(LINE)
    urls = [api.reserve(1, 4, port, bandwidth="5Mbps") for port in (7000, 7001)]
    terms = {"bandwidth": "5Mbps", "priority": 1}
    (usual,) = api.finish(api.ask_for(1, 4, 7002, dry_run=True, **terms)).json["preempts"]
    spared, other = sorted(urls, key=lambda url: id_of(url) != usual)
    api.reserve(1, 4, 7002, may_preempt=[id_of(other)], **terms)
    assert states(api, [spared, other]) == ["active", "degraded"]
    oracle.always()


FORK = [(1, 2, 2), (2, 4, 2), (2, 3, 2), (3, 4, 2)]


def test_a_new_flow_is_not_led_along_by_the_rules_that_a_released_reservation_leaves():
    world, api, oracle = watched(FORK, {"match": {"dst_port": 7000}})
    api.release(api.reserve(1, 4, 7000, bandwidth="1Mbps", via=[3]))
    world.stream(world.hosts[1], world.hosts[4], 7000, 0.1)
    run_watched(oracle, 0.2)
    assert journey_of(world, 7000).switches == api.get("/v1/flows")[0]["path"] == [1, 2, 4]


def test_rules_from_before_a_restart_that_have_lost_their_entry_lead_no_other_flow_astray():
    marked = {"name": "marked", "match": {"dscp": "EF"}, "bandwidth": "20Mbps"}
    world, api, oracle = watched(FORK, marked, {"match": {"dst_port": 7000}})
    other_way = api.post("/v1/drains", switch=2, port=3).location
    world.stream(world.hosts[1], world.hosts[4], 7000, 0.1, dscp=46)
    world.run(0.2)
    api.release(other_way)
    world.switches[1].remove(lambda rule: rule.is_a_flows)
    restart(world, late=3, by=30)
    world.run(2)
    world.introduce_hosts().run(0.3)
    count = world.stream(world.hosts[1], world.hosts[4], 7000, 0.5)
    world.hosts[4].data()
    run_watched(oracle, 1)
    assert len(world.hosts[4].data()) == count


@pytest.mark.parametrize("marking", ["rewrite", "keep"])
def test_a_refused_flow_of_one_dscp_is_taken_back_as_soon_as_any_other(marking):
    marked = {"name": "marked", "match": {"dscp": "EF"}, "bandwidth": "20Mbps"}
    world, api, _ = watched(FORK, marked, marking=marking)
    world.stream(world.hosts[1], world.hosts[4], 7000, 5, dscp=46)
    world.run(0.5)
    restart(world)
    world.run(2)
    assert [(f["state"], f["path"]) for f in api.get("/v1/flows")] == [("refused", [1, 2, 4])]
