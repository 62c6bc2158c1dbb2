"""A flow that others make room for is booked at once, and its rules wait until they have left."""

import pytest

from qos_app.control.flows import clearing, placer
from tests.model.networks import SQUARE, call, run_watched, watched
from tests.requests.common import LINE, id_of, journey_of, keep_asking, policed_mbps, states

TOP = {"bandwidth": "6Mbps", "priority": 3}


def on_the_way_by_2(api, count, **terms):
    other_way = api.post("/v1/drains", switch=3).location
    urls = [api.reserve(1, 4, 100 + number, **terms) for number in range(count)]
    api.release(other_way)
    return urls


def test_a_taker_gives_up_on_a_victim_that_does_not_leave_and_the_victim_loses_nothing():
    world, api, oracle = watched(LINE)
    victim = api.reserve(1, 4, 7000, bandwidth="6Mbps")
    world.barrier_lag[1] = 4.5
    taker = api.ask_for(2, 4, 7001, **TOP)
    run_watched(oracle, 4, 0.25)
    assert taker.status == 503
    assert "could not be moved" in taker.response.json["detail"]
    world.barrier_lag.clear()
    world.run_until(lambda: states(api, [victim]) == ["active"], 10)
    assert (api.get(victim)["preempted_by"], policed_mbps(world, 7000)) == (None, 6)


def test_victims_that_have_yet_to_leave_are_spared_when_their_taker_fails(monkeypatch):
    monkeypatch.setattr(placer, "_EVICTIONS_PER_TURN", 1)
    world, api, oracle = watched([*LINE, (3, 2, 2)])
    victims = [api.reserve(1, 4, port, bandwidth="500kbps") for port in range(100, 120)]
    taker = api.ask_for(3, 4, 7001, bandwidth="10Mbps", priority=3)
    world.run(0.05)
    world.set_cut(world.cable(3, 2))
    assert api.finish(taker).status_code != 201
    run_watched(oracle, 3, 0.5)
    assert states(api, victims) == ["active"] * 20
    upset = {event["flow"] for event in api.events() if event["event"] == "degraded"}
    assert 0 < len(upset) < 10


def test_a_flow_whose_link_fails_while_it_waits_finds_another_way_past_its_own_booking():
    world, api, oracle = watched([(1, 2, 1), (2, 4, 1), (2, 4, 5), (2, 4, 9), (3, 2, 1)])
    taker = api.reserve(1, 4, 7000, **TOP)
    victims = [api.reserve(3, 4, port, bandwidth="5Mbps", avoid=["2:3"]) for port in (1, 2)]
    api.reserve(2, 4, 3, bandwidth="5Mbps", avoid=["2:3"])
    api.reserve(2, 4, 4, bandwidth="5Mbps", avoid=["2:3"])
    world.barrier_lag = {2: 0.3, 3: 0.3}
    world.set_cut(world.cables[1])
    run_watched(oracle, 0.1)
    world.set_cut(world.plugged[world.flows[0].wanted.path[-1].src])
    run_watched(oracle, 2.5, 0.1)
    assert (states(api, [taker]), policed_mbps(world, 7000)) == (["active"], 6)
    assert "degraded" in states(api, victims)


def test_a_victim_gets_its_place_back_before_any_newcomer_when_its_taker_moves():
    world, api, oracle = watched([*SQUARE, (5, 2, 1)])
    victim = api.reserve(2, 4, 7000, bandwidth="6Mbps", path=[2, 4])
    taker = api.reserve(1, 4, 7001, **TOP, via=[2])
    api.change(taker, via=None)
    assert api.get(victim)["preempted_by"] == id_of(taker)
    world.set_cut(world.cable(1, 2))
    assert 201 not in keep_asking(oracle, 0.5, 5, 4, step=0.005, bandwidth="6Mbps")
    assert states(api, [victim, taker]) == ["active", "active"]


def test_a_change_that_needs_room_waits_for_a_preemption_that_is_under_way():
    world, api, _ = watched(LINE)
    grower = api.reserve(1, 4, 7000, bandwidth="1Mbps", priority=1)
    api.reserve(1, 4, 7001, bandwidth="8Mbps")
    world.store.delay = 0.3
    world.barrier_lag[1] = 0.1
    taker = api.ask_for(2, 4, 7002, bandwidth="3Mbps", priority=3)
    world.run(0.01)
    assert api.change(grower, bandwidth="7Mbps").status_code == 200
    assert taker.status == 201


@pytest.mark.parametrize(("needed", "status"), [(8, 201), (9, 409)])
def test_so_many_are_moved_for_one_request_and_no_more(needed, status):
    _, api, oracle = watched(SQUARE)
    urls = on_the_way_by_2(api, 10, bandwidth="1Mbps")
    for url in urls:
        api.change(url, path=[1, 2, 4])
        api.change(url, path=None)
    assert clearing.MOST_MOVES == 8
    asked = api.ask_for(2, 4, 7000, bandwidth=f"{needed}Mbps", max_hops=1)
    assert api.finish(asked).status_code == status
    assert states(api, urls) == ["active"] * 10
    oracle.at_rest()


def test_a_refusal_says_when_not_every_move_was_tried(monkeypatch):
    monkeypatch.setattr(clearing, "_BUDGET_PER_LINK", 1)
    _, api, _ = watched(SQUARE)
    on_the_way_by_2(api, 3, bandwidth="3Mbps")
    refused = api.finish(api.ask_for(2, 4, 7000, bandwidth="9Mbps", max_hops=1))
    assert "before every move of another flow was tried" in refused.json["detail"]


def test_a_refusal_names_ten_of_those_that_it_may_not_preempt():
    _, api, _ = watched(LINE)
    ids = [id_of(api.reserve(1, 4, port, bandwidth="800kbps")) for port in range(100, 112)]
    refused = api.finish(api.ask_for(1, 4, 7000, bandwidth="10Mbps", priority=1, may_preempt=[]))
    assert sum(each in refused.json["detail"] for each in ids) == 10
    assert "and more" in refused.json["detail"]


def test_an_idle_flow_is_told_why_it_gives_its_booking_up():
    world, api, _ = watched(LINE, {"match": {"dst_port": 5060}, "bandwidth": "6Mbps"})
    flow = call(world)
    world.run_until(lambda: flow.is_idle)
    taker = api.reserve(1, 4, 7000, bandwidth="6Mbps")
    told = [event["reason"] for event in api.get(f"/v1/flows/{flow.id}")["history"]]
    assert f"It is idle, so flow {id_of(taker)} has its booking." in told


def test_after_a_cut_reservations_move_first_then_services_in_their_order_then_best_effort():
    services = [{"name": str(n), "match": {"dst_port": n}, "max_delay": "50ms"} for n in (1, 2)]
    world, api, _ = watched(SQUARE, *services)
    other_way = api.post("/v1/drains", switch=3).location
    for port in 9, 2, 1:
        call(world, port=port)
    api.reserve(1, 4, 7000, bandwidth="1Mbps")
    api.release(other_way)
    order, install = [], world.fabric.install

    def noted(flow, *rest):
        order.append(flow.service.name if flow.service else flow.is_reservation)
        install(flow, *rest)

    world.fabric.install = noted
    world.set_cut(world.cable(2, 4))
    world.run(0.3)
    assert order == [True, "1", "2", False]
    assert journey_of(world, 9).switches == [1, 3, 4]
