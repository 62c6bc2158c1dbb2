"""Traffic as people send it: idle connections, many streams at once, and fragments."""

import pytest

from tests.model.networks import run_watched, watched

BULK = {"name": "bulk", "match": {"dst_port": 5201}, "bandwidth": "6Mbps"}


def states(api):
    return {flow["match"]["src_port"]: flow["state"] for flow in api.get("/v1/flows?kind=service")}


def send(world, src_port, seconds, mbps):
    size = max(50, int(mbps * 1250))
    per_second = 100 if mbps else 1
    ends = world.hosts[1], world.hosts[2]
    return world.stream(*ends, 5201, seconds, per_second, size, src_port=src_port)


@pytest.mark.parametrize("on_refusal", ["best-effort", "drop"])
@pytest.mark.parametrize("start", [0, 0.3, 0.6, 0.9])
def test_an_idle_booking_yields_to_a_refused_flow_within_three_seconds(on_refusal, start):
    world, api, oracle = watched([(1, 2)], {**BULK, "on_refusal": on_refusal})
    world.run(start)
    control = send(world, 1, 12, mbps=0)
    world.run(0.01)
    send(world, 2, 8, mbps=5)
    run_watched(oracle, 0.1)
    assert states(api) == {1: "active", 2: "refused"}
    run_watched(oracle, 2.8, step=0.2)
    for _ in range(5):
        assert states(api) == {1: "degraded", 2: "active"}
        run_watched(oracle, 1, step=0.5)
    world.run(5)
    assert sum(len(frame) == 50 for frame in world.hosts[2].data()) == control


def test_a_booking_is_kept_while_it_is_used_or_is_a_reservations():
    world, api, _ = watched([(1, 2)], {**BULK, "bandwidth": "4Mbps"})
    api.reserve(1, 2, 7000, bandwidth="4Mbps")
    send(world, 1, 6, mbps=0.5)
    world.run(0.01)
    send(world, 2, 12, mbps=1)
    world.run(6)
    assert states(api) == {1: "active", 2: "refused"}
    world.run(3)
    assert states(api) == {1: "degraded", 2: "active"}
    assert api.get("/v1/reservations")[0]["state"] == "active"


def test_no_more_bookings_yield_than_are_needed():
    small = {"name": "small", "match": {"dst_port": 5060}, "bandwidth": "1Mbps"}
    world, api, oracle = watched([(1, 2)], BULK, small)
    for src_port in range(1, 7):
        world.hosts[1].send(world.hosts[1].frame(world.hosts[2], 5060, src_port=src_port))
    world.run(0.1)
    send(world, 9, 6, mbps=3)
    run_watched(oracle, 5, step=0.25)
    assert sorted(states(api).values()) == ["active"] * 5 + ["degraded"] * 2
    assert states(api)[9] == "active"
