import itertools
import random

import pytest

from tests.model.journey import follow
from tests.model.networks import SQUARE, call, numbers, run_watched, watched

LINE = [(1, 2, 2), (2, 4, 2)]


def states(api, urls):
    return [api.get(url)["state"] for url in urls]


def test_a_victim_says_who_took_its_place_and_recovers_by_itself():
    world, api, oracle = watched(LINE)
    low = api.reserve(1, 4, 7000, bandwidth="6Mbps", priority=1)
    assert api.finish(api.ask_for(1, 4, 7001, bandwidth="6Mbps", priority=1)).status_code == 409
    count = world.stream(world.hosts[1], world.hosts[4], 7000, 1, 200)
    asked = {"src": "10.0.0.1", "dst": "10.0.0.4", "bandwidth": "6Mbps", "priority": 2}
    assert api.post("/v1/paths", **asked).json["preempts"] == [api.get(low)["id"]]
    assert api.get(low)["state"] == "active"
    world.barrier_lag[1] = 0.1
    request = api.ask_for(2, 4, 7001, bandwidth="6Mbps", priority=2)
    run_watched(oracle, 1.2, 0.02)
    high = api.finish(request).json
    assert numbers(world.hosts[4].data()) == list(range(count))
    world.barrier_lag.clear()
    for _ in "before", "after a restart":
        world.run(4)
        victim = api.get(low)
        assert (victim["state"], victim["reserved_mbps"]) == ("degraded", 0)
        assert victim["preempted_by"] == high["id"]
        assert high["id"] in victim["reason"]
        oracle.at_rest()
        world.kill()
        world.start()
    api.release(request.response.location)
    world.run_until(lambda: api.get(low)["state"] == "active", 3)
    assert api.get(low)["preempted_by"] is None


@pytest.mark.parametrize("priority", [0, 3])
def test_others_are_moved_without_loss_before_anyone_is_preempted(priority):
    world, api, oracle = watched(SQUARE)
    first = api.reserve(1, 4, 7000, bandwidth="6Mbps")
    middle = api.get(first)["path"][1]
    count = world.stream(world.hosts[1], world.hosts[4], 7000, 1, 500)
    world.run(0.3)
    second = api.reserve(middle, 4, 7001, bandwidth="6Mbps", max_hops=1, priority=priority)
    run_watched(oracle, 1, 0.1)
    assert states(api, [first, second]) == ["active", "active"]
    assert api.get(first)["path"][1] != middle
    assert sorted(numbers(world.hosts[4].data())) == list(range(count))


@pytest.mark.parametrize(
    "own_choice", [{"algorithm": "hmpr"}, {"minimize": "delay"}, {"max_delay": "5ms"}]
)
def test_an_equal_moves_nobody_off_their_own_choice_or_over_a_limit(own_choice):
    _, api, _ = watched(SQUARE)
    first = api.reserve(1, 4, 7000, bandwidth="6Mbps", **own_choice)
    path = api.get(first)["path"]
    assert (
        api.finish(api.ask_for(path[1], 4, 7001, bandwidth="6Mbps", max_hops=1)).status_code == 409
    )
    assert api.get(first)["path"] == path


def test_if_a_flow_cannot_be_moved_after_all_the_request_fails_and_nothing_is_overbooked():
    world, api, oracle = watched(SQUARE)
    first = api.reserve(1, 4, 7000, bandwidth="6Mbps")
    middle = api.get(first)["path"][1]
    other = world.switches[5 - middle]
    other.table_size = len(other.flows)
    request = api.ask_for(middle, 4, 7001, bandwidth="6Mbps", max_hops=1)
    run_watched(oracle, 0.5, 0.01)
    assert request.status in (409, 503)
    assert api.get(first)["state"] == "active"
    oracle.at_rest()


@pytest.mark.parametrize("seed", range(12))
def test_the_victims_are_the_lowest_and_then_the_fewest(seed):
    chance = random.Random(seed)
    _, api, oracle = watched(LINE)
    held, room = {}, 10
    while room:
        mbps, priority = min(room, chance.randint(1, 4)), chance.randrange(4)
        held[api.reserve(1, 4, 7000 + room, bandwidth=f"{mbps}M", priority=priority)] = (
            mbps,
            priority,
        )
        room -= mbps
    needed = chance.randint(2, 7)

    def harm(urls):
        return max(held[url][1] for url in urls), len(urls)

    lower = [url for url in held if held[url][1] < 3]
    groups = (each for n in range(1, 11) for each in itertools.combinations(lower, n))
    enough = [urls for urls in groups if sum(held[url][0] for url in urls) >= needed]
    answer = api.finish(api.ask_for(1, 4, 80, bandwidth=f"{needed}M", priority=3))
    victims = [url for url in held if api.get(url)["state"] == "degraded"]
    if enough:
        assert (answer.status_code, harm(victims)) == (201, min(map(harm, enough)))
    else:
        assert (answer.status_code, victims) == (409, [])
    oracle.always()


def test_of_two_paths_it_takes_the_one_with_fewer_victims():
    _, api, _ = watched(SQUARE)
    small = [api.reserve(1, 4, port, bandwidth="2M", path=[1, 2, 4]) for port in range(1, 6)]
    large = api.reserve(1, 4, 6, bandwidth="10M", path=[1, 3, 4])
    api.reserve(1, 4, 7, bandwidth="6M", priority=1)
    assert states(api, [large, *small]) == ["degraded"] + ["active"] * 5


def test_after_a_failure_the_highest_get_what_is_left():
    world, api, oracle = watched(SQUARE)
    urls = [api.reserve(1, 4, 7000 + p, bandwidth="5Mbps", priority=p) for p in (0, 1, 2, 3)]
    for middle in 2, 3:
        world.set_cut(world.cable(1, middle))
        run_watched(oracle, 1)
        assert states(api, urls) == ["degraded", "degraded", "active", "active"]
        world.set_cut(world.cable(1, middle), False)
        world.run_until(lambda: states(api, urls) == ["active"] * 4, 8)


def test_a_services_flow_preempts_and_is_preempted():
    urgent = {"name": "urgent", "match": {"dst_port": 5060}, "bandwidth": "6Mbps", "priority": 5}
    world, api, oracle = watched(LINE, urgent)
    low = api.reserve(1, 4, 7000, bandwidth="6Mbps", priority=4)
    flow = f"/v1/flows/{call(world).id}"
    assert len(world.hosts[4].data()) == 1
    assert states(api, [low, flow]) == ["degraded", "active"]
    high = api.reserve(1, 4, 7001, bandwidth="6Mbps", priority=6)
    run_watched(oracle, 3, 0.5)
    assert states(api, [low, flow, high]) == ["degraded", "degraded", "active"]


def test_a_victim_soon_takes_its_place_back_from_a_taker_that_is_made_lower():
    world, api, _ = watched(LINE)
    urls = [api.reserve(1, 4, 7000 + p, bandwidth="6Mbps", priority=p) for p in (2, 3)]
    world.run(8)  # By now it is tried only rarely.
    assert api.change(urls[1], priority=1).status_code == 200
    world.run_until(lambda: states(api, urls) == ["active", "degraded"], 2.5)


def test_a_victim_whose_backup_alone_is_in_the_way_keeps_its_booking():
    world, api, oracle = watched(SQUARE)
    url = api.reserve(1, 4, 7000, bandwidth="6Mbps", protect=True)
    frame, meters = world.hosts[1].frame(world.hosts[4], 7000), []
    world.after_message = lambda: meters.append(follow(world, world.hosts[1], frame).meter)
    taker = api.reserve(1, 4, 80, bandwidth="6Mbps", priority=1, path=api.get(url)["backup_path"])
    run_watched(oracle, 2, 0.5)
    assert all(meters)
    victim = api.get(url)
    assert (victim["state"], victim["backup_path"]) == ("degraded", [])
    assert victim["preempted_by"] == api.get(taker)["id"]
    assert victim["preempted_by"] in victim["reason"]
    api.release(taker)
    world.run_until(lambda: api.get(url)["state"] == "active", 3)
    assert api.get(url)["preempted_by"] is None


def test_moving_others_off_one_link_of_a_path_does_not_leave_them_in_the_way_on_the_next():
    world, api, oracle = watched([(1, 2, 1), (1, 3, 2), (3, 2, 2), (2, 4, 1)])
    for port in 7000, 7001:
        api.reserve(1, 4, port, bandwidth="3Mbps", algorithm="exact", minimize="hops")
    url = api.reserve(1, 4, 7002, bandwidth="10Mbps", priority=1, path=[1, 2, 4])
    assert api.get(url)["state"] == "active"
    world.run(1)
    oracle.at_rest()
