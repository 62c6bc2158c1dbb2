import random
from datetime import datetime

import pytest

from qos_app.control.common.timeline import NEVER, Span, Timeline
from qos_app.openflow.inheritance import INHERITANCE_TIME
from tests.model.journey import follow
from tests.model.networks import SQUARE, numbers, run_watched, watched

LINE = [(1, 2, 2), (2, 4, 2)]
BULK = {"name": "bulk", "match": {"dst_port": 5060}, "bandwidth": "8Mbps"}


def during(world, start, end):
    return {
        name: world.time_in(at) for name, at in (("start", start), ("end", end)) if at is not None
    }


def policed_kbps(world, port):
    meter = follow(world, world.hosts[1], world.hosts[1].frame(world.hosts[4], port)).meter
    return meter[2] if meter else 0


def run_to(world, moment):
    world.run(moment - world.now)


def test_its_booking_its_start_and_its_end_are_events():
    world, api, _ = watched(LINE)
    url = api.reserve(1, 4, 7000, bandwidth="6Mbps", **during(world, 1, 2))
    world.run(3)
    told = [event["event"] for event in api.events() if event["flow"] == url.rpartition("/")[2]]
    assert told == ["scheduled", "started", "ended"]


def test_a_timeline_agrees_with_a_list_of_every_moment():
    chance, timeline, levels, held = random.Random(1), Timeline(), [0] * 80, []

    def some_span():
        start = chance.randrange(60)
        end = chance.choice([NEVER, start + 1, chance.randrange(start + 1, 61)])
        return Span(chance.choice([start, start, -NEVER]), end)

    for _ in range(600):
        if len(held) > chance.randrange(12):
            span, amount = held.pop(chance.randrange(len(held)))
            amount = -amount
        else:
            held.append((span := some_span(), amount := chance.randint(1, 5)))
        timeline.add(span, amount)
        levels = [n + amount * (span.start <= at < span.end) for at, n in enumerate(levels)]
        asked, most = some_span(), chance.randrange(12)
        asked = asked._replace(start=max(0, asked.start))
        assert timeline.peak(asked) == max(levels[asked.start : asked.end])
        starts = (
            at for at in range(asked.start, 62) if max(levels[at : asked.lasting(at).end]) <= most
        )
        assert timeline.next_fit(asked, most) == next(starts, NEVER)
    for span, amount in held:
        timeline.add(span, -amount)
    assert not timeline


@pytest.mark.parametrize("seed", range(3))
def test_admission_and_the_earliest_start_agree_with_brute_force(seed):
    chance = random.Random(seed)
    world, api, oracle = watched(SQUARE)
    zero, hours, refusals = round(world.wall_clock()) + 3600, 200, 0
    booked = {2: [0] * hours, 3: [0] * hours}

    def time_at(hour):
        return world.time_in(zero + 3600 * hour - world.wall_clock() + 0.0002)

    def fits(mbps, start, length):
        return [m for m in booked if max(booked[m][start : start + (length or hours)]) + mbps <= 10]

    for port in range(1, 50):
        mbps, start = chance.randint(2, 7), chance.randrange(20)
        length = chance.choice([1, 2, 3, 5, 8] * 4 + [None])
        times = {"start": time_at(start), "end": length and time_at(start + length)}
        answer = api.finish(api.ask_for(1, 4, port, bandwidth=f"{mbps}M", **times))
        if answer.status_code == 201:
            middle = answer.json["path"][1]
            assert middle in fits(mbps, start, length)
            for hour in range(start, start + length if length else hours):
                booked[middle][hour] += mbps
            continue
        refusals += 1
        first = next((h for h in range(start, hours - 10) if fits(mbps, h, length)), None)
        told = answer.json.get("earliest_start")
        assert first != start
        assert (told and (datetime.fromisoformat(told).timestamp() - zero) / 3600) == first
        asked = {"src": "10.0.0.1", "dst": "10.0.0.4", "bandwidth": f"{mbps}M", **times}
        assert api.post("/v1/paths", **asked).json["earliest_start"] == told
    assert refusals > 10
    oracle.at_rest()


def test_now_and_later_keep_clear_of_each_other():
    world, api, _ = watched(LINE)
    api.reserve(1, 4, 1, bandwidth="6Mbps", **during(world, 100, 200))
    endless = api.finish(api.ask_for(1, 4, 2, bandwidth="6Mbps"))
    assert (endless.status_code, "earliest start" in endless.json["detail"]) == (409, True)
    brief = api.reserve(1, 4, 2, bandwidth="6Mbps", **during(world, None, 50))
    assert api.change(brief, end=world.time_in(150)).status_code == 409
    assert api.change(brief, end=None).status_code == 409
    assert api.change(brief, end=world.time_in(90)).status_code == 200
    assert (
        api.finish(api.ask_for(1, 4, 3, bandwidth="6Mbps", **during(world, 60, 70))).status_code
        == 409
    )
    api.reserve(1, 4, 2, bandwidth="6Mbps", start=endless.json["earliest_start"])
    listed = api.get("/v1/bookings?dpid=1&port=2")
    assert [each["state"] for each in listed] == ["scheduled", "active", "scheduled"]
    assert api.get("/v1/bookings?dpid=2&port=2") == []


@pytest.mark.parametrize("restart_at", [None, 1, 5.9, 7, 10.5])
def test_rules_come_by_the_start_and_go_at_the_end_while_a_service_borrows(restart_at):
    world, api, oracle = watched(LINE, BULK)
    zero = world.now
    url = api.reserve(1, 4, 7000, bandwidth="6Mbps", **during(world, 6, 10))
    assert (api.get(url)["state"], api.get(url)["path"]) == ("scheduled", [1, 2, 4])
    count = world.stream(world.hosts[1], world.hosts[4], 5060, 16, 20, size=1000)
    if restart_at:
        world.at(zero + restart_at, world.kill)
    expected = {5.5: (0, 8000), 6: (6000, 0), 9.9: (6000, 0), 10.2: (0, None), 15: (0, 8000)}
    for moment, (ours, theirs) in expected.items():
        if restart_at and restart_at < moment and world.now < zero + restart_at:
            run_to(world, zero + restart_at + 0.01)
            world.start(settle=0)
        run_to(world, zero + moment)
        assert policed_kbps(world, 7000) == ours, moment
        assert theirs in (None, policed_kbps(world, 5060)), moment
        oracle.always()
    world.run(INHERITANCE_TIME if restart_at else 2)
    assert numbers(world.hosts[4].data()) == list(range(count))
    assert (api.get("/v1/reservations"), world.store.texts) == ([], {})
    oracle.nothing_is_left_over()


def test_every_rule_is_gone_within_a_second_of_the_end():
    world, api, oracle = watched(LINE)
    zero = world.now
    api.reserve(1, 4, 7000, bandwidth="6Mbps", **during(world, 1, 2))
    run_to(world, zero + 2.95)
    oracle.nothing_is_left_over()


@pytest.mark.parametrize("port", [7000, 7001])
def test_one_reservation_follows_another_at_once(port):
    world, api, oracle = watched(LINE)
    zero, change = world.now, world.time_in(3)
    api.reserve(1, 4, 7000, bandwidth="9Mbps", end=change)
    second = api.reserve(1, 4, port, bandwidth="8Mbps", start=change)
    oracle.always()
    run_to(world, zero + 2.98)
    assert policed_kbps(world, 7000) == 9000
    run_watched(oracle, 0.12, 0.01)
    assert (policed_kbps(world, port), api.get(second)["state"]) == (8000, "active")
    world.run(2)
    oracle.at_rest()
    oracle.nothing_is_left_over()


def test_jumps_of_the_wall_clock():
    world, api, oracle = watched(LINE)
    missed = api.reserve(1, 4, 1, bandwidth="6Mbps", **during(world, 100, 200))
    reached = api.reserve(1, 4, 2, bandwidth="6Mbps", **during(world, 300, 400))
    world.set_clock(350)
    world.run(0.2)
    assert [f"/v1/reservations/{each['id']}" for each in api.get("/v1/reservations")] == [reached]
    assert api.release(missed) == 404
    world.set_clock(-350)
    for _ in "before", "after a restart":
        run_watched(oracle, 3, 1)
        assert (api.get(reached)["state"], policed_kbps(world, 2)) == ("active", 6000)
        assert (
            api.finish(api.ask_for(1, 4, 3, bandwidth="6M", **during(world, 9, 20))).status_code
            == 409
        )
        world.kill()
        world.start()


def test_a_scheduled_reservation_is_planned_again_or_warned_when_links_fail():
    world, api, oracle = watched(SQUARE)
    world.run(12)
    url = api.reserve(1, 4, 7000, bandwidth="6Mbps", **during(world, 8, None))
    first = api.get(url)["path"][1]
    world.set_cut(world.cable(1, first))
    world.run(1)
    assert (api.get(url)["path"][1], api.get(url)["reason"]) == (5 - first, None)
    world.set_cut(world.cable(1, 5 - first))
    world.run(1)
    assert (api.get(url)["state"], "is down" in api.get(url)["reason"]) == ("scheduled", True)
    world.run(7)
    assert api.get(url)["state"] == "degraded"
    world.set_cut(world.cable(1, first), False)
    world.run_until(lambda: api.get(url)["state"] == "active")
    oracle.at_rest()


def test_a_reservation_that_flees_to_a_promised_link_only_borrows_it():
    world, api, oracle = watched(SQUARE)
    later = api.reserve(1, 4, 1, bandwidth="6Mbps", path=[1, 3, 4], **during(world, 8, 12))
    fleeing = api.reserve(1, 4, 2, bandwidth="6Mbps")
    world.set_cut(world.cable(1, 2))
    world.run(1)
    world.kill()
    world.start(settle=4)
    assert (api.get(fleeing)["state"], api.get(later)["reason"]) == ("active", None)
    run_watched(oracle, 3.5, 0.1)
    assert (api.get(later)["state"], api.get(fleeing)["state"]) == ("active", "degraded")
    world.run_until(lambda: api.get(fleeing)["state"] == "active", 7)


def test_priority_holds_across_the_calendar():
    world, api, oracle = watched(LINE)
    low = api.reserve(1, 4, 1, bandwidth="6Mbps")
    high = api.reserve(1, 4, 2, bandwidth="6Mbps", priority=2, **during(world, 3, 5))
    middle = api.reserve(1, 4, 3, bandwidth="6Mbps", priority=1, **during(world, 20, 30))
    assert api.get(low)["state"] == "active"
    run_watched(oracle, 3, 0.1)
    assert (api.get(high)["state"], api.get(low)["state"]) == ("active", "degraded")
    world.run(5)
    assert api.get(low)["state"] == "active"
    api.reserve(1, 4, 4, bandwidth="6Mbps", priority=2)
    world.run(1)
    assert "promised to more" in api.get(middle)["reason"]


def test_a_start_can_be_brought_forward_and_put_off():
    world, api, oracle = watched(LINE)
    url = api.reserve(1, 4, 7000, bandwidth="6Mbps", **during(world, 100, 200))
    assert api.change(url, bandwidth="9Mbps", start=world.time_in(50)).json["state"] == "scheduled"
    assert api.change(url, start=None).json["state"] == "active"
    assert policed_kbps(world, 7000) == 9000
    assert api.change(url, start=world.time_in(3)).json["state"] == "scheduled"
    world.run(2)
    assert policed_kbps(world, 7000) == 0
    oracle.at_rest()
    oracle.nothing_is_left_over()
    world.run(1)
    assert policed_kbps(world, 7000) == 9000


@pytest.mark.parametrize(
    ("times", "why"),
    [
        ({"start": "2040-01-01T10:00:00"}, "start: '2040-01-01T10:00:00' needs an offset"),
        ({"end": "2040-01-01"}, "end: must be a time such as"),
        ({"end": 2_100_000_000}, "end: must be a time such as"),
        ({"end": "2040-02-30T10:00:00Z"}, "end: must be a time such as"),
        ({"end": "9999-12-31T23:59:59-12:00"}, "end: must be a time such as"),
        ({"end": "2001-01-01T10:00:00Z"}, "end: it is in the past"),
        ({"start": "2040-01-01T10:00:00Z", "end": "2040-01-01T11:00:00+01:00"}, "after start"),
    ],
)
def test_bad_times_are_named(times, why):
    _, api, _ = watched(LINE)
    answer = api.finish(api.ask_for(1, 4, 7000, **times))
    assert (answer.status_code, why in answer.json["detail"]) == (422, True), answer.json


def test_an_end_elsewhere_does_not_hold_up_a_start():
    world, api, _ = watched(LINE, BULK)
    zero, change = world.now, world.time_in(1)
    api.reserve(4, 2, 1, bandwidth="1Mbps", end=change)
    api.reserve(1, 4, 7000, bandwidth="6Mbps", start=change)
    world.stream(world.hosts[1], world.hosts[4], 5060, 2, 20)
    run_to(world, zero + 0.99)
    assert policed_kbps(world, 7000) == 6000


def test_one_whose_place_was_taken_before_its_start_says_by_whom():
    world, api, _ = watched(LINE)
    low = api.reserve(1, 4, 1, bandwidth="6Mbps", start=world.time_in(1))
    high = api.reserve(2, 4, 2, bandwidth="6Mbps", priority=3, end=world.time_in(2))
    world.run(1.5)
    taker, victim = api.get(high)["id"], api.get(low)
    assert (victim["state"], victim["preempted_by"]) == ("degraded", taker)
    assert taker in victim["reason"]
    world.run_until(lambda: api.get(low)["state"] == "active", 2)
    assert api.get(low)["preempted_by"] is None
