"""`drained` says that the place may be unplugged, so no packet may still be led over it."""

import pytest

from tests.model.journey import follow
from tests.model.networks import SQUARE, VOICE, numbers, run_watched, watched
from tests.model.oracle import broadcast_of
from tests.requests.common import during, id_of, journey_of, restart

LINK = {"switch": 2, "port": 3}
"""From switch 2 to switch 4."""


def crosses_the_link(journey):
    return any((LINK["switch"], LINK["port"]) in hop[:2] for hop in journey.hops)


def by_switch_2(api, make):
    """Put something on the way by switch 2, with nothing to hold it there."""
    other_way = api.post("/v1/drains", switch=3).location
    made = make()
    api.world.run(0.5)
    assert api.release(other_way) == 204
    return made


@pytest.mark.parametrize("away", [1, 2, 4])
@pytest.mark.parametrize("port", [7000, 7001, 5060, 9], ids=["kept", "released", "voice", "other"])
def test_not_while_a_switch_without_its_controller_still_sends_over_it(port, away):
    world, api, _ = watched(SQUARE, VOICE)
    if port < 7000:
        by_switch_2(api, lambda: world.stream(world.hosts[1], world.hosts[4], port, 8, 5))
    else:
        url = by_switch_2(api, lambda: api.reserve(1, 4, port, bandwidth="2Mbps"))
    assert crosses_the_link(journey_of(world, port))
    world.disconnect(away)
    if port == 7001:
        api.begin("DELETE", url)
    api.begin("POST", "/v1/drains", LINK if away != 2 else {"switch": 4, "port": 2})
    for _ in range(60):
        world.run(0.1)
        if api.get("/v1/drains?limit=1")[0]["state"] == "drained":
            assert not crosses_the_link(journey_of(world, port))
    world.connect(away)
    world.run_until(lambda: api.get("/v1/drains")[0]["state"] == "drained", 8)
    assert not crosses_the_link(journey_of(world, port))


def test_not_while_a_switch_without_its_controller_still_broadcasts_over_it():
    world, api, _ = watched(SQUARE)
    by_switch_2(api, lambda: None)
    sender = world.hosts[2]
    assert crosses_the_link(follow(world, sender, broadcast_of(sender)))
    world.disconnect(2)
    api.begin("POST", "/v1/drains", {"switch": 4, "port": 2})
    for _ in range(30):
        world.run(0.1)
        if api.get("/v1/drains")[0]["state"] == "drained":
            assert not crosses_the_link(follow(world, sender, broadcast_of(sender)))


@pytest.mark.parametrize(
    ("src", "terms", "place"),
    [
        (1, {"path": [1, 2, 4]}, LINK),
        (1, {"via": [2]}, {"switch": 2}),
        (2, {}, {"switch": 2}),
        (1, {"bandwidth": "6Mbps"}, LINK),
    ],
    ids=["pinned", "via", "its host is there", "no room elsewhere"],
)
def test_not_while_a_reservation_that_cannot_leave_is_to_start_on_it(src, terms, place):
    world, api, oracle = watched(SQUARE)
    api.reserve(1, 4, 80, bandwidth="6Mbps", path=[1, 3, 4])
    url = api.reserve(src, 4, 7000, **{"bandwidth": "2Mbps", **terms}, **during(world, 8, 60))
    drain = api.post("/v1/drains", **place)
    assert drain.json["state"] == "blocked"
    (remaining,) = drain.json["remaining"]
    assert (remaining["flow"], bool(remaining["reason"])) == (id_of(url), True)
    assert api.release(url) == 204
    world.run_until(lambda: api.get(drain.location)["state"] == "drained", 3)
    oracle.at_rest()


def test_a_reservation_that_is_to_start_on_it_has_left_by_the_time_that_it_is_drained():
    world, api, _ = watched(SQUARE)
    url = by_switch_2(api, lambda: api.reserve(1, 4, 7, bandwidth="2M", start=world.time_in(60)))
    assert api.post("/v1/drains", **LINK).json["state"] == "drained"
    assert api.get(url)["path"] == [1, 3, 4]


def cut(world):
    world.set_cut(world.cable(3, 4))


def silence(world):
    world.cable(3, 4).silent_from.update(world.cable(3, 4).ends)


def reboot(world):
    world.disconnect(3)
    world.switches[3].wipe()


def slow_down(world):
    world.cable(3, 4).delay_ms = 50


@pytest.mark.parametrize("harm", [cut, silence, reboot, slow_down])
def test_a_drain_does_not_swap_a_flow_onto_a_backup_that_is_known_to_be_bad(harm):
    world, api, oracle = watched(SQUARE)
    url = api.reserve(1, 4, 7000, bandwidth="2Mbps", protect=True, max_delay="20ms")
    assert api.get(url)["path"] == [1, 2, 4]
    harm(world)
    world.run_until(lambda: api.get(url)["state"] == "degraded", 8)
    count = world.stream(world.hosts[1], world.hosts[4], 7000, 3, 100)
    ways = {(1, 2, 4)}
    world.after_message = lambda: ways.add(tuple(journey_of(world, 7000).switches))
    drain = api.begin("POST", "/v1/drains", LINK)
    run_watched(oracle, 3.5, 0.5)
    assert ways == {(1, 2, 4)}
    assert numbers(world.hosts[4].data()) == list(range(count))
    assert api.finish(drain).json["state"] == "blocked"


def test_packets_that_an_ended_flows_rules_still_take_have_not_left():
    """Its transit rules outlast it for a moment, and take its twin's packets of another DSCP."""
    marked = {"name": "marked", "match": {"dscp": "EF"}, "bandwidth": "20Mbps"}
    twin = VOICE | {"bandwidth": "20Mbps"}
    world, api, oracle = watched([(5, 2), (2, 4), (1, 2), (1, 4), (1, 3), (3, 6)], marked, twin)
    for dscp in 46, 0:
        world.stream(world.hosts[5], world.hosts[4], 5060, 0.2, dscp=dscp)
    run_watched(oracle, 0.3)
    assert crosses_the_link(journey_of(world, 5060, src=5))
    world.reload(services=[marked | {"bandwidth": "30Mbps"}, twin])
    drain = api.begin("POST", "/v1/drains", LINK)
    run_watched(oracle, 4)
    assert api.get(api.finish(drain).location)["state"] == "drained"


def test_a_drained_port_gets_no_broadcast_while_the_switch_behind_it_stays_away_after_a_restart():
    world, api, _ = watched(SQUARE)
    api.post("/v1/drains", **LINK)
    restart(world, late=4, by=30)
    world.run(3)
    world.introduce_hosts()
    assert not crosses_the_link(follow(world, world.hosts[1], broadcast_of(world.hosts[1])))
