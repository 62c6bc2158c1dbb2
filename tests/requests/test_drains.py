import pytest

from tests.model import packets
from tests.model.networks import SQUARE, VOICE, numbers, run_watched, watched

LINE = [(1, 2, 2), (2, 4, 2)]


def switches_met(world, port, src=1, dst=4):
    return world.trace(world.hosts[src], world.hosts[src].frame(world.hosts[dst], port))[0]


@pytest.mark.parametrize(
    "place", [{"switch": 2}, {"switch": 1, "port": 2}, {"switch": 4, "port": 2}], ids=str
)
def test_every_kind_of_traffic_leaves_without_loss_and_stays_off_after_a_restart(place):
    world, api, oracle = watched(SQUARE, VOICE)
    src, dst = world.hosts[1], world.hosts[4]
    other_way = api.post("/v1/drains", switch=3).location
    api.reserve(1, 4, 7000, bandwidth="2Mbps", bidirectional=True)
    later = api.reserve(1, 4, 7001, bandwidth="2Mbps", start=world.time_in(600))
    count = sum(world.stream(src, dst, port, 4, 100) for port in (7000, 5060, 9))
    for number in range(400):
        frame = packets.udp(
            1, packets.BROADCAST, src.ip, "10.255.255.255", 9, payload=number.to_bytes(4, "big")
        )
        world.at(world.now + number / 100, lambda frame=frame: src.send(frame))
    world.run(0.5)
    assert [switches_met(world, port) for port in (7000, 5060, 9)] == [[1, 2, 4]] * 3
    assert api.release(other_way) == 204
    drain = api.post("/v1/drains", **place)
    assert (drain.status_code, drain.json["state"], drain.json["remaining"]) == (201, "drained", [])
    assert [switches_met(world, port) for port in (7000, 5060, 9)] == [[1, 3, 4]] * 3
    world.set_cut(world.cable(1, 2) if place["switch"] < 4 else world.cable(2, 4))
    run_watched(oracle, 4, 0.5)
    arrived = dst.data()
    assert sorted(numbers([f for f in arrived if f[0] == 0xFF])) == list(range(400))
    assert len(arrived) == count + 400
    assert api.get(later)["path"] == [1, 3, 4]
    for cable in world.cables:
        world.set_cut(cable, False)
    world.kill()
    world.start(settle=4).introduce_hosts()
    assert api.get("/v1/drains") == [drain.json]
    refused = api.finish(api.ask_for(1, 4, 80, bandwidth="9Mbps"))
    assert "drained" in refused.json["detail"]
    oracle.at_rest()
    assert api.release(drain.location) == 204
    assert api.get(api.reserve(1, 4, 80, bandwidth="9Mbps"))["path"] == [1, 2, 4]


def test_what_cannot_move_is_listed_keeps_its_booking_and_leaves_when_it_can():
    world, api, oracle = watched(SQUARE)
    blocker = api.reserve(1, 4, 1, bandwidth="8Mbps", path=[1, 3, 4])
    pinned = api.reserve(1, 4, 2, bandwidth="1Mbps", path=[1, 2, 4])
    large = api.reserve(1, 4, 3, bandwidth="6Mbps", priority=7)
    local = api.reserve(2, 4, 4, bandwidth="1Mbps")
    drain = api.post("/v1/drains", switch=2)
    assert drain.json["state"] == "blocked"
    reasons = {f"/v1/reservations/{e['flow']}": e["reason"] for e in drain.json["remaining"]}
    assert reasons.keys() == {pinned, large, local}
    assert "pinned" in reasons[pinned]
    assert "bandwidth" in reasons[large]
    assert "is on switch s2" in reasons[local]
    assert {each["state"] for each in api.get("/v1/reservations")} == {"active"}
    assert api.finish(api.ask_for(2, 1, 5)).json["cause"] == "drain"
    oracle.at_rest()
    api.release(blocker)
    world.run_until(lambda: api.get(drain.location)["remaining_count"] == 2)
    assert api.get(large)["path"] == [1, 3, 4]


def test_the_only_way_stays_in_use():
    _, api, oracle = watched(LINE)
    drain = api.post("/v1/drains", switch=2, port=2).json
    assert (drain["state"], drain["carries_broadcast"]) == ("blocked", True)
    oracle.all_hosts_can_talk()
    oracle.at_rest()
    assert api.post("/v1/drains", switch="0x2", port=2).json["id"] == drain["id"]
    assert sum(link["drained"] for link in api.get("/v1/links")) == 2


def test_bad_drains_are_refused_and_a_failed_store_leaves_none():
    world, api, _ = watched(SQUARE)
    for body, why in [
        ({"switch": 9}, "switch: there is no switch 9"),
        ({"switch": 1, "port": 9}, "port: switch s1 has no port 9"),
        ({"switch": 1, "port": 1}, "faces hosts"),
        ({"port": 1}, "switch"),
    ]:
        answer = api.post("/v1/drains", **body)
        assert (answer.status_code, why in answer.json["detail"]) == (422, True)
    assert api.release("/v1/drains/nothing") == 404
    world.store.failure = "the disk is full"
    assert api.post("/v1/drains", switch=2).status_code == 503
    world.store.failure = None
    world.run(2)
    assert (api.get("/v1/drains"), world.store.texts) == ([], {})


def test_a_booking_for_tomorrow_does_not_block_a_drain_today():
    world, api, oracle = watched(SQUARE)
    later = api.reserve(1, 4, 1, bandwidth="6Mbps", path=[1, 3, 4], start=world.time_in(86400))
    endless = api.reserve(1, 4, 2, bandwidth="6Mbps")
    drain = api.post("/v1/drains", switch=2)
    assert (drain.json["state"], switches_met(world, 2)) == ("drained", [1, 3, 4])
    api.release(drain.location)
    world.set_clock(86400)
    run_watched(oracle, 1, 0.25)
    assert [api.get(url)["state"] for url in (later, endless)] == ["active", "active"]
    assert switches_met(world, 2) == [1, 2, 4]


def test_a_pin_is_not_blamed_for_a_backup_that_cannot_leave():
    _, api, _ = watched(SQUARE)
    api.reserve(1, 4, 7000, bandwidth="1Mbps", path=[1, 2, 4], protect=True)
    (remaining,) = api.post("/v1/drains", switch=3).json["remaining"]
    assert "backup" in remaining["reason"]


@pytest.mark.parametrize("refusing", [1, 3, 4], ids=["first switch", "detour", "last switch"])
@pytest.mark.parametrize("port", [7000, 5060, 9], ids=["reserved", "service", "best effort"])
def test_a_detour_that_a_switch_refuses_is_not_tried_without_end(port, refusing):
    world, api, _ = watched(SQUARE, VOICE)
    other_way = api.post("/v1/drains", switch=3).location
    if port == 7000:
        api.reserve(1, 4, port, bandwidth="2Mbps")
    world.stream(world.hosts[1], world.hosts[4], port, 20, 50)
    world.run(0.5)
    assert api.release(other_way) == 204
    world.run(1)
    world.switches[refusing].refuses = lambda entry: entry.priority > 0
    drain = api.post("/v1/drains", switch=2)
    world.run(5)
    assert 0 < api.get("/v1/stats")["faults"]["failed_installs"] < 20
    if refusing > 1:  # without its first rule, the controller itself delivers the packets
        assert (drain.json["state"], switches_met(world, port)) == ("blocked", [1, 2, 4])
    world.switches[refusing].refuses = lambda entry: False
    world.run_until(lambda: api.get(drain.location)["state"] == "drained", timeout=5)
    world.run_until(lambda: switches_met(world, port) == [1, 3, 4], timeout=10)


def test_a_flow_stays_whole_on_the_drained_switch_of_its_own_host():
    world, api, _ = watched(SQUARE)
    url = api.reserve(1, 4, 7000, bandwidth="2Mbps")
    drain = api.post("/v1/drains", switch=1).json
    assert [entry["reason"] for entry in drain["remaining"]] == [
        "One of its hosts or routers is on switch s1."
    ]
    world.set_cut(world.cable(api.get(url)["path"][1], 4))
    world.run(1)
    assert api.get(url)["state"] == "active"
