import pytest

from qos_app.api.network_views import link_view
from qos_app.linkstate import POLICIES
from tests.model.client import Client
from tests.model.networks import VOICE, link, running
from tests.model.switch import Port


def measured(world, a=1, b=2):
    return link_view(world.controller, link(world, a, b))["measured"]


def send_mbps(world, mbps, seconds, port=9):
    world.stream(world.hosts[1], world.hosts[2], port, seconds, 100, size=int(mbps * 1250))


def test_an_idle_link_has_all_its_capacity_and_no_loss():
    world = running([(1, 2)])
    world.run(10)
    assert measured(world)["available_mbps"] == 10
    assert measured(world)["loss"] == 0


def test_load_is_taken_from_its_own_direction_only():
    world = running([(1, 2)])
    send_mbps(world, 4, 5)
    world.run(4)
    assert measured(world)["available_mbps"] == pytest.approx(6, abs=0.1)
    assert measured(world, 2, 1)["available_mbps"] == 10


def test_booked_traffic_is_not_counted_twice_nor_after_its_release():
    world = running([(1, 2)])
    reservation = world.reserve(1, 2, 7000, bandwidth="6Mbps")
    send_mbps(world, 5, 4.5, port=7000)
    for _ in range(45):
        world.run(0.1)
        assert measured(world)["available_mbps"] == pytest.approx(4, abs=0.1)
    world.release(reservation.id)
    for _ in range(30):
        assert measured(world)["available_mbps"] == pytest.approx(10, abs=0.1)
        world.run(0.1)


def test_a_counter_reset_shows_as_neither_loss_nor_a_jump_in_load():
    world = running([(1, 2)])
    send_mbps(world, 4, 12)
    world.run(3)
    for dpid in (1, 2):
        world.switches[dpid].ports[2] = Port()
        for _ in range(4):
            world.run(1)
            assert measured(world)["available_mbps"] == pytest.approx(6, abs=0.1)
            assert measured(world)["loss"] == 0


@pytest.mark.parametrize("keeps_counters", [True, False])
def test_loss_is_measured_with_or_without_counters(keeps_counters):
    world = running([(1, 2)])
    for switch in world.switches.values():
        switch.keeps_counters = keeps_counters
    world.cables[0].loss = 0.2
    send_mbps(world, 1, 30)
    world.run(30)
    assert measured(world)["loss"] == pytest.approx(0.2, abs=0.04 if keeps_counters else 0.1)


def test_loss_in_the_senders_own_queue_is_seen_though_no_counter_shows_it():
    world = running([(1, 2)])
    world.run(20)
    port = world.switches[1].ports[2]
    port.queue_drops = 0.5
    assert world.run_until(lambda: measured(world)["loss"] > 0.15) < 3
    world.run(20)
    assert measured(world)["loss"] == pytest.approx(0.5, abs=0.15)
    assert measured(world, 2, 1)["loss"] == 0
    port.queue_drops = 0
    world.run_until(lambda: measured(world)["loss"] == 0, 22)


def test_lost_probes_do_not_prolong_a_loss_that_the_counters_saw_end():
    world = running([(1, 2)])
    send_mbps(world, 1, 20)
    world.cables[0].loss = 0.3
    world.run(6)
    assert measured(world)["loss"] > 0.2
    world.cables[0].loss = 0
    world.run_until(lambda: measured(world)["loss"] == 0, 4)


def test_a_port_setting_stands_for_both_directions_unless_the_other_end_has_one():
    ports = [
        {"switch": 1, "port": 2, "capacity": "3M", "cost": 5},
        {"switch": 2, "port": 2, "cost": 7},
    ]
    world = running([(1, 2)], links={"ports": ports})
    assert [(link(world, *e).capacity_mbps, link(world, *e).cost) for e in [(1, 2), (2, 1)]] == [
        (3, 5),
        (3, 7),
    ]


@pytest.mark.parametrize("policy", POLICIES)
def test_every_advertised_interval_holds_the_measured_value(policy):
    world = running([(1, 2)], VOICE, updates={"policy": policy})
    for step in range(40):
        world.cables[0].delay_ms = world.random.choice([1, 5, 40])
        if step % 5 == 0:
            send_mbps(world, world.random.uniform(1, 12), 2)
        world.run(0.45)
        view = link_view(world.controller, link(world, 1, 2))
        for metric, value in view["measured"].items():
            assert (
                0
                <= view["advertised"][metric]["low"]
                <= value
                <= view["advertised"][metric]["high"]
            )
    counts = world.context.journal.counts
    assert 0 < counts["updates"] < counts["samples"] / 2


@pytest.fixture
def large(monkeypatch):
    """A line whose four link directions are three times too many, with one of them booked."""
    monkeypatch.setattr("qos_app.control.network.context._UNBOOKED_PER_SECOND", 4 / 3)
    monkeypatch.setattr("qos_app.control.network.prober._PROBES_PER_SECOND", 1)
    world = running([(1, 2), (2, 3)])
    api = Client(world)
    url = api.reserve(1, 2, 7000, bandwidth="1Mbps")
    world.run(4)
    return world, api, url


def test_monitoring_makes_way_for_a_rush_of_flows_and_loses_no_link_by_it(monkeypatch):
    monkeypatch.setattr("qos_app.control.network.context._BOOKED_PER_SECOND", 2)
    monkeypatch.setattr("qos_app.control.network.rush._PLACEMENTS_PER_SECOND", 5)
    world = running([(1, 2), (2, 3)], {"match": {"dst_port": 5060}, "bandwidth": "8kbps"})
    src, dst, intervals = world.hosts[1], world.hosts[3], []
    for step in range(400):
        if step < 60:
            src.send(src.frame(dst, 5060, src_port=1000 + step))
        world.run(0.1)
        intervals.append(world.context.interval)
        assert (len(world.context.topology.links), world.context.topology.late) == (4, set())
    assert (intervals[0], max(intervals), intervals[-1]) == (1, 5, 1)


def test_in_a_large_network_only_links_with_no_booking_take_turns(large):
    world, _, _ = large
    ports = [world.switches[dpid].ports[2] for dpid in (1, 3)]
    before = [port.tx_packets for port in ports]
    world.run(60)
    probes = [port.tx_packets - sent for port, sent in zip(ports, before, strict=True)]
    assert probes == pytest.approx([60, 20], rel=0.06)  # their gaps are random
    send_mbps(world, 4, 5)
    world.run(3.3)
    assert measured(world)["available_mbps"] == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize(("ends", "least", "most"), [((1, 2), 2, 3.3), ((3, 2), 6, 10)])
def test_a_link_of_a_large_network_is_dropped_after_three_of_its_own_probes(
    large, ends, least, most
):
    world, _, _ = large
    world.cable(*ends).loss = 1
    assert least <= world.run_until(lambda: link(world, *ends) is None, timeout=12) <= most


def test_bookings_that_come_and_go_make_no_link_seem_late(large):
    world, api, url = large
    for tenths in range(5, 35, 3):
        api.release(url)
        world.run(tenths / 10)
        url = api.reserve(1, 2, 7000, bandwidth="1Mbps", max_delay="5ms")
        for _ in range(15):
            world.run(0.1)
            assert not world.context.topology.late
    assert "link-down" not in [event.kind for event in world.context.journal.events]


def test_a_controller_that_falls_behind_monitors_less_often_and_loses_no_link():
    world = running([(1, 2)])
    port = world.switches[1].ports[2]

    def probes_in(seconds, waiting):
        world.context.schedule.blur = waiting
        world.run(25)
        before = port.tx_packets
        world.run(seconds)
        return port.tx_packets - before

    assert probes_in(4, waiting=2) == pytest.approx(5, abs=1)
    assert probes_in(1, waiting=0) == pytest.approx(5, abs=1)
    assert "link-down" not in [event.kind for event in world.context.journal.events]
