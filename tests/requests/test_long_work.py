"""Work that is long goes in slices, and work that cannot succeed is not repeated.

Work is counted, never timed. Most tests shrink the slice, so that a small network needs many.
"""

import pytest

from qos_app.control.common import costs
from qos_app.control.flows import clearing, placer, transactions
from tests.model import test_histories
from tests.model.client import Client
from tests.model.networks import DIAMOND, SQUARE, VOICE, call, run_watched, running, watched
from tests.requests.common import LINE, during, id_of, policed_mbps, refuse_meters, states

CALL = {"bandwidth": "64kbps"}


@pytest.fixture
def thin_slices(monkeypatch):
    monkeypatch.setattr(costs, "SLICE", 30)


def full_of_calls(count):
    world = running([(1, 4, 1)], links={"default_capacity": f"{64 * count}kbps"})
    answers = [world.ask(1, 4, 1000 + number, **CALL) for number in range(count)]
    world.run_until(lambda: all(answers))
    return world, Client(world), [answer.id for (answer,) in answers]


def turns_of(world):
    """A list that gets the work of each event from now on."""
    turns, act, work = [], world.act, world.context.work

    def counted(action):
        before = work.spent
        act(action)
        turns.append(work.spent - before)

    world.act = counted
    return turns


def searches_in(world, seconds, meanwhile=lambda second: None):
    counts = world.context.journal.counts
    searches = 0
    for second in range(seconds):
        meanwhile(second)
        before = counts["searches"]
        world.run(1)
        searches += counts["searches"] - before
    return searches


def half_of(count):
    return {"bandwidth": f"{32 * count}kbps", "priority": 5}


def test_ten_times_the_victims_take_ten_times_the_work_in_turns_that_are_no_longer():
    totals = []
    for count in 60, 600:
        world, api, _ = full_of_calls(count)
        turns = turns_of(world)
        answer = api.post("/v1/paths", src="10.0.0.1", dst="10.0.0.4", **half_of(count)).json
        assert len(answer["preempts"]) == count // 2
        totals.append(sum(turns))
    assert totals[1] <= 12 * totals[0]

    url = api.reserve(1, 4, 7000, **half_of(count))
    stats = api.get("/v1/stats")
    assert (stats["degraded_flows"], stats["preemptions"]) == (300, 300)
    assert policed_mbps(world, 7000) == 19.2
    assert sum(policed_mbps(world, 1000 + number) > 0 for number in range(0, count, 20)) == 15

    assert api.release(url) == 204
    assert api.finish(api.ask_for(1, 4, 7001, **CALL)).status_code == 409
    world.run_until(lambda: not world.controller.lifecycle.troubled)
    assert max(turns) < 2 * costs.SLICE < sum(turns) / 10


def test_a_taker_that_a_switch_refuses_leaves_its_many_victims_what_they_had():
    world, api, ids = full_of_calls(150)
    room = dict(world.switches[1].room)
    refuse_meters(world.switches[1])
    assert api.finish(api.ask_for(1, 4, 7000, **half_of(150))).status_code == 503
    assert api.get("/v1/stats")["degraded_flows"] == 75
    world.switches[1].room = room
    world.run_until(lambda: not world.controller.lifecycle.troubled, 20)
    assert api.get("/v1/stats")["preemptions"] == 0
    assert set(states(api, [f"/v1/reservations/{each}" for each in ids])) == {"active"}


def test_a_taker_waits_for_as_long_as_slow_switches_go_on_confirming():
    world = running([(1, 3, 1), (2, 3, 1), (3, 4, 1)])
    api = Client(world)
    for src in 1, 2:
        api.reserve(src, 4, 7000, bandwidth="5Mbps")
    world.barrier_lag |= {1: 0.5, 2: 2.0}
    request = api.ask_for(3, 4, 7001, bandwidth="10Mbps", priority=1)
    assert api.finish(request, timeout=20).status_code == 201


def test_a_new_flow_does_not_wait_for_a_long_request(thin_slices):
    world, api, _ = full_of_calls(40)
    request = api.ask_for(1, 4, 7000, **half_of(40))
    call(world, port=9)
    assert len(world.hosts[4].data()) == 1
    assert request.response is None
    assert api.finish(request).status_code == 201


@pytest.mark.parametrize("reconsidered", [3, 50])
@pytest.mark.parametrize("is_replaced", [False, True])
@pytest.mark.parametrize("released", [0, -1, -5])
def test_victims_are_those_needed_when_the_request_commits(
    thin_slices, monkeypatch, reconsidered, is_replaced, released
):
    monkeypatch.setattr(clearing, "_RECONSIDERED", reconsidered)
    count = 20
    world, api, ids = full_of_calls(count)
    began_at = world.now
    api.finish(api.ask_for(1, 4, 7000, **half_of(count), dry_run=True))
    request = api.ask_for(1, 4, 7000, **half_of(count))
    world.run(0.6 * (world.now - began_at))
    world.release(ids[released])
    if is_replaced:
        api.reserve(1, 4, 7001, **CALL, priority=6)
    assert request.response is None
    assert api.finish(request).status_code == 201
    assert api.get("/v1/stats")["preemptions"] == count // 2 - (not is_replaced)
    assert max(link["reserved_mbps"] for link in api.get("/v1/links")) == count * 64 / 1000


def test_a_request_gets_the_room_that_came_free_while_it_was_being_refused(thin_slices):
    world = running(LINE)
    api = Client(world)
    in_the_way = api.reserve(1, 4, 7000, bandwidth="6Mbps", path=[1, 2, 4])
    request = api.ask_for(1, 4, 7001, bandwidth="6Mbps")
    world.run(0.02)
    api.release(in_the_way)
    assert api.finish(request).status_code == 201


def test_requests_that_are_decided_side_by_side_do_not_share_the_same_room(thin_slices):
    _, api, oracle = watched(SQUARE)
    requests = [api.ask_for(1, 4, 7000 + n, bandwidth="6Mbps", protect=True) for n in range(3)]
    run_watched(oracle, 2)
    assert sorted(request.status for request in requests) == [201, 409, 409]


def test_requests_that_are_decided_side_by_side_share_no_match_key_or_name(thin_slices):
    world = running(SQUARE)
    terms = {"bandwidth": "1Mbps", "protect": True}
    rivals = [world.ask(1, 4, 7000, **terms) for _ in range(2)]
    repeats = [world.ask(1, 4, 7001, key="once", **terms) for _ in range(2)]
    namesakes = [world.ask(1, 4, 7002 + n, name="lecture", **terms) for n in range(2)]
    assert not world.flows
    world.run(2)
    assert [getattr(answer, "cause", None) for (answer,) in rivals] == [None, "match"]
    assert [getattr(answer, "cause", None) for (answer,) in namesakes] == [None, "name"]
    assert repeats[0] == repeats[1] == [world.flows[1]]


@pytest.mark.parametrize("after", [0.0, 0.02])
def test_a_request_starts_again_when_a_link_fails_under_it(thin_slices, after):
    world, api, oracle = watched([*DIAMOND, (1, 4, 1)])
    request = api.ask_for(1, 4, 7000, bandwidth="1Mbps", protect=True)
    world.run(after)
    world.set_cut(world.cable(1, 4))
    run_watched(oracle, 2)
    reservation = api.get(request.response.location)
    assert reservation["state"] == "active"
    assert [1, 4] not in (reservation["path"], reservation["backup_path"])


def test_the_promises_hold_through_a_history_in_which_all_work_is_long(monkeypatch):
    monkeypatch.setattr(costs, "SLICE", 600)
    monkeypatch.setattr(clearing, "_RECONSIDERED", 1)
    monkeypatch.setattr(placer, "_EVICTIONS_PER_TURN", 1)
    monkeypatch.setattr(transactions, "_VICTIMS_PER_TURN", 1)
    test_histories.test_the_promises_hold_through_a_random_history(seed=2)


def test_a_request_that_runs_out_of_budget_says_so_and_changes_nothing(thin_slices, monkeypatch):
    _, api, _ = full_of_calls(40)
    monkeypatch.setattr(costs, "BUDGET", 1500)
    answer = api.finish(api.ask_for(1, 4, 7000, **half_of(40)))
    assert (answer.status_code, answer.json["cause"]) == (409, "not_found")
    assert "The budget for one request ran out" in answer.json["detail"]
    question = api.post("/v1/paths", src="10.0.0.1", dst="10.0.0.4", **half_of(40)).json
    assert question["status"] == "not_found"
    assert api.get("/v1/stats")["degraded_flows"] == 0


def test_a_refusal_says_if_its_earliest_start_was_not_looked_for(thin_slices, monkeypatch):
    world = running(LINE)
    api = Client(world)
    api.reserve(1, 4, 7000, bandwidth="9Mbps", **during(world, 100, 200))
    monkeypatch.setattr(costs, "BUDGET", 300)
    answer = api.finish(api.ask_for(1, 4, 7001, bandwidth="9Mbps", **during(world, 150, 250))).json
    assert answer["cause"] == "bandwidth"
    assert answer["detail"].endswith("The budget ran out before an earliest start was found.")


def test_a_packet_whose_flow_is_long_work_is_sent_on_and_admitted_soon_after(thin_slices):
    world = running(LINE, {**VOICE, "bandwidth": "6Mbps", "priority": 3})
    Client(world).reserve(1, 4, 7000, bandwidth="6Mbps")
    flow = call(world)
    assert len(world.hosts[4].data()) == 1
    assert not flow.booked_bps
    world.run_until(lambda: policed_mbps(world, 5060) == 6, timeout=1)


def test_what_must_pass_a_drained_switch_costs_nothing_while_others_come_and_go():
    world = running(SQUARE)
    api = Client(world)
    urls = [api.reserve(1, 4, 7000 + n, bandwidth="1Mbps", via=[2]) for n in range(5)]
    assert api.post("/v1/drains", switch=2).json["state"] == "blocked"
    world.run(3)

    def come_and_go(second):
        api.release(api.reserve(1, 3, 8000, bandwidth="10Mbps"))

    assert searches_in(world, 20, come_and_go) == 0
    assert set(states(api, urls)) == {"active"}


def test_an_idle_flow_with_no_booking_costs_nothing_until_it_sends():
    world = running(SQUARE, {"match": {"dst_port": 5060}, "bandwidth": "1Mbps"})
    src, dst, api = world.hosts[1], world.hosts[4], Client(world)
    for port in 1000, 1001:
        src.send(src.frame(dst, 5060, src_port=port))
        world.run(4)
    (idle,) = api.get("/v1/flows?state=degraded")
    spent = world.context.work.spent
    world.run(15)
    assert world.context.work.spent == spent
    frame = src.frame(dst, 5060, src_port=idle["match"]["src_port"])
    for step in range(300):
        world.at(world.now + step / 100, lambda: src.send(frame))
    world.run_until(lambda: api.get(f"/v1/flows/{idle['id']}")["state"] == "active", timeout=3)


@pytest.mark.parametrize("limits", [{}, {"max_delay": "1s"}, {"max_loss": "1%"}])
def test_a_drain_that_lacks_room_waits_for_room_where_it_is_short(limits):
    world = running([*SQUARE, (4, 5, 1)])
    api = Client(world)
    quickest = {"algorithm": "exact", "minimize": "delay_ms"}
    stuck = api.reserve(1, 4, 7000, bandwidth="4Mbps", **quickest, **limits)
    in_the_way = api.reserve(1, 4, 7001, bandwidth="7Mbps", path=[1, 3, 4])
    drain = api.post("/v1/drains", switch=2)
    assert [each["flow"] for each in drain.json["remaining"]] == [id_of(stuck)]
    world.run(3)

    def come_and_go(second):
        api.release(api.reserve(4, 5, 8000, bandwidth="1Mbps"))

    assert searches_in(world, 20, come_and_go) == 0
    api.release(in_the_way)
    world.run_until(lambda: api.get(drain.location)["state"] == "drained", timeout=1)


@pytest.mark.parametrize("relief", ["release", "shrink", "demote", "widen", "cable"])
def test_a_degraded_flow_costs_nothing_until_it_can_be_helped(relief):
    world = running(SQUARE)
    api = Client(world)
    degraded = api.reserve(1, 4, 7000, bandwidth="6Mbps", priority=1)
    blocker = api.reserve(1, 4, 7001, bandwidth="6Mbps", priority=2)
    world.set_cut(world.cable(1, api.get(degraded)["path"][1]))
    world.run(5)
    assert states(api, [degraded]) == ["degraded"]
    assert searches_in(world, 20) == 0
    {
        "release": lambda: api.release(blocker),
        "shrink": lambda: api.change(blocker, bandwidth="4Mbps"),
        "demote": lambda: api.change(blocker, priority=0),
        "widen": lambda: world.reload(links={"default_capacity": "20Mbps"}),
        "cable": lambda: world.add_cable(1, 4),
    }[relief]()
    world.run_until(lambda: states(api, [degraded]) == ["active"], timeout=2)


def test_a_search_that_is_proved_at_once_is_not_charged_its_whole_budget():
    world, api, _ = watched([(1, 2), (2, 4), (1, 3), (3, 4)])
    before = world.context.work.spent
    api.reserve(1, 4, 7000, bandwidth="1Mbps", algorithm="exact", max_delay="9ms")
    assert world.context.work.spent - before < costs.SLICE / 4
