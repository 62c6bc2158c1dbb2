"""A flow's figures are those of its own packets, on switches whose counters lag."""

import struct

import pytest

from qos_app.cli.symptoms import symptoms
from tests.api.test_metrics import scrape, value
from tests.model import packets
from tests.model.client import Client
from tests.model.networks import SQUARE, VOICE, running
from tests.model.queues import make_physical
from tests.model.senders import Sent, on_off, paced, periodic, video
from tests.model.switch import FlowEntry

LINE = [(1, 2, 2), (2, 3, 2), (3, 4, 2)]


def network(cables, *services, **config):
    world = make_physical(running(cables, *services, **config))
    return world, Client(world), world.hosts[1], world.hosts[4]


def add_strangers_drop(switch, port=7000):
    """Returns how to take it away."""
    fields = struct.pack("!IHIBIH", 0x80000A02, 0x0800, 0x80001401, 17, 0x80002002, port)
    match = struct.pack("!HH", 1, 4 + len(fields)) + fields
    head = struct.pack("!QQBBHHHIIIH2x", 0, 0, 0, 0, 0, 0, 60_000, 0, 0, 0, 0)
    entry = FlowEntry(head + match + bytes(-len(match) % 8), 0)
    switch.flows[entry.key] = entry
    return lambda: switch.flows.pop(entry.key)


def counts(api, url):
    delivery = api.get(url)["delivery"]
    return [delivery[f"{name}_packets"] for name in ("offered", "policed", "delivered")]


def trace(api, url):
    return api.finish(api.begin("GET", f"/v1/flows/{url.split('/')[-1]}/trace")).json


def events(api, url):
    return [event["event"] for event in api.get(url)["history"]]


def wait_for(api, url, state, seconds=10):
    api.world.run_until(lambda: api.world.run(0.2) or api.get(url)["state"] == state, seconds)
    return api.get(url)


@pytest.mark.parametrize("receiver", [1, 4])
def test_what_its_policer_drops_shows_plainly_and_leaves_it_active(receiver):
    world, api, one, _ = network(LINE)
    world.hosts[9] = two = world.add_host(9, receiver)
    world.run(1)
    url = api.reserve(1, 9, 7000, bandwidth="256kbps", max_loss="1%")
    sent = Sent(one, two, 7000).follow(paced(125, 1000), 8)
    world.run(7)
    delivery = api.get(url)["delivery"]
    assert delivery["loss"] == pytest.approx(0.744, abs=0.02)
    assert delivery["offered_mbps"] == pytest.approx(1, rel=0.05)
    assert delivery["delivered_mbps"] == pytest.approx(0.256, rel=0.1)
    world.run(4)
    assert counts(api, url) == [1000, sent.lost, len(sent.delays_ms)]
    assert events(api, url) == ["admitted", "policed"]
    traced = trace(api, url)
    assert (traced["lost_at"], traced["hops"][0]["policed_packets"]) == (None, sent.lost)


def test_a_reservation_that_no_packet_has_matched_says_so():
    world, api, one, four = network(LINE)
    url = api.reserve(1, 4, 7000, bandwidth="1Mbps")
    Sent(one, four, 7001).follow(paced(20, 100), 4)
    world.run(6)
    assert (counts(api, url), api.get(url)["delivery"]["last_packet_at"]) == ([0, 0, 0], None)
    (other,) = api.get("/v1/flows?kind=best-effort")
    assert counts(api, f"/v1/flows/{other['id']}") == [80, 0, 80]


@pytest.mark.parametrize(
    "sender", [lambda: paced(50, 100), lambda: paced(2, 100), lambda: on_off(1)]
)
@pytest.mark.parametrize("culprit", [2, 3, 4])
def test_a_flow_that_a_stranger_drops_is_degraded_and_names_the_switch(culprit, sender):
    world, api, one, four = network(LINE)
    url = api.reserve(1, 4, 7000, bandwidth="1Mbps")
    Sent(one, four, 7000).follow(sender(), 25)
    world.run(4.3)
    remove = add_strangers_drop(world.switches[culprit])
    flow = wait_for(api, url, "degraded")
    assert f"missing at switch s{culprit}" in flow["reason"]
    assert (flow["delivery"]["loss"], flow["reserved_mbps"]) == (1, 1)
    assert trace(api, url)["lost_at"]["dpid"] == culprit
    remove()
    wait_for(api, url, "active", 5)


@pytest.mark.parametrize("kind", ["reservation", "service", "best-effort"])
def test_any_flow_goes_round_a_switch_that_drops_it(kind):
    world, api, one, four = network(SQUARE, VOICE)
    port = 5060 if kind == "service" else 7000
    if kind == "reservation":
        api.reserve(1, 4, port, bandwidth="1Mbps")
    sent = Sent(one, four, port).follow(paced(50, 100), 20)
    world.run(3)
    (flow,) = api.get("/v1/flows")
    add_strangers_drop(world.switches[flow["path"][1]], port)
    world.run(19)
    lost = sent.lost
    assert 0 < lost < 8 * 50
    url = f"/v1/flows/{flow['id']}"
    assert (api.get(url)["state"], counts(api, url)) == ("active", [1000, 0, 1000 - lost])


def test_a_flow_that_no_path_delivers_is_never_active_again():
    world, api, one, four = network(SQUARE)
    url = api.reserve(1, 4, 7000, bandwidth="1Mbps")
    add_strangers_drop(world.switches[4])
    Sent(one, four, 7000).follow(paced(20, 100), 40)
    world.run(7)
    for _ in range(120):
        world.run(0.25)
        assert api.get(url)["state"] != "active"
    assert "missing at switch s4" in api.get(url)["reason"]


def test_the_way_back_is_counted_too():
    world, api, one, four = network(LINE)
    url = api.reserve(1, 4, None, bandwidth="1Mbps", bidirectional=True)
    Sent(one, four, 7001).follow(paced(20, 100), 10)
    Sent(four, one, 7000).follow(paced(20, 100), 10)
    add_strangers_drop(world.switches[2])
    assert "missing at switch s2" in wait_for(api, url, "degraded")["reason"]
    world.run(8)
    assert counts(api, url) == [400, 0, 200]
    assert [hop["dpid"] for hop in trace(api, url)["hops"]] == [1, 2, 3, 4, 4, 3, 2, 1]


@pytest.mark.parametrize("every", [2, 5, 20])
def test_frames_that_are_too_large_for_a_link_count_against_the_loss_limit(every):
    world, api, one, four = network(LINE)
    url = api.reserve(1, 4, 7000, bandwidth="1Mbps", max_loss="1%")
    world.switches[2].ports[3].mtu = 1000
    sizes = ((number / 200, [100 if number % every else 1100]) for number in range(10**6))
    Sent(one, four, 7000).follow(sizes, 12)
    flow = wait_for(api, url, "degraded")
    assert "missing at switch s3, over the loss limit of 1%" in flow["reason"]
    for figures in flow["delivery"], flow["totals"]:
        assert figures["loss"] == pytest.approx(1 / every, abs=0.02)


def test_flooded_best_effort_shows_its_loss_and_stays_active():
    world, api, one, four = network(LINE)
    Sent(one, four, 9).follow(paced(180, 9000), 7)
    world.run(6.5)
    (flow,) = api.get("/v1/flows")
    assert flow["delivery"]["loss"] == pytest.approx(0.23, abs=0.02)
    assert (flow["state"], flow["totals"]["delay_ms"] > 90) == ("active", True)


@pytest.mark.parametrize(
    "sender",
    [lambda: on_off(2), lambda: on_off(3), lambda: video(0.5, 20_000), lambda: periodic(1, 50_000)],
)
def test_uneven_traffic_that_loses_nothing_is_never_blamed(sender):
    world, api, one, four = network(LINE)
    url = api.reserve(1, 4, 7000, bandwidth="2Mbps", max_loss="0%")
    sent = Sent(one, four, 7000).follow(sender(), 60)
    shown = [world.run(1) or api.get(url)["delivery"]["loss"] for _ in range(63)]
    assert (sent.lost, events(api, url)) == (0, ["admitted"])
    assert sum(map(bool, shown)) <= 1


def test_counts_survive_moves_changes_and_a_restart():
    world, api, one, four = network(SQUARE)
    url = api.reserve(1, 4, 7000, bandwidth="200kbps", path=[1, 2, 4])
    sent = Sent(one, four, 7000).follow(paced(50, 1000), 9)
    for change in {"path": [1, 3, 4]}, {"bandwidth": "300kbps"}, {"path": [1, 2, 4]}:
        world.run(2.3)
        assert api.change(url, **change).status_code == 200
    world.run(5)
    assert counts(api, url) == [450, sent.lost, len(sent.delays_ms)]
    assert "degraded" not in events(api, url)
    world.kill()
    Sent(one, four, 7000).follow(paced(20, 100), 8)
    world.start(settle=10)
    assert (counts(api, url)[0], api.get(url)["state"]) == (610, "active")


def test_a_switch_that_cannot_count_gives_null_and_no_verdict():
    world, api, one, four = network(LINE)
    world.switches[4].keeps_counters = False
    url = api.reserve(1, 4, 7000, bandwidth="1Mbps", max_loss="1%")
    Sent(one, four, 7000).follow(paced(50, 100), 8)
    world.run(10)
    assert (counts(api, url), events(api, url)) == ([400, 0, None], ["admitted"])
    assert trace(api, url)["lost_at"] is None


def test_a_flow_whose_packets_another_flows_rules_carry_is_not_blamed():
    marked = {"name": "marked", "match": {"dscp": "AF21"}}
    world, api, one, four = network(LINE, marked, {"name": "plain", "match": {"dst_port": 7000}})
    for dscp in 18, 0:
        world.stream(one, four, 7000, 10, dscp=dscp)
    world.run(12)
    assert [flow["state"] for flow in api.get("/v1/flows")] == ["active", "active"]
    assert len([frame for frame in four.data() if packets.fields(frame)]) == 1000


def test_counting_takes_turns_in_a_large_network(monkeypatch):
    monkeypatch.setattr("qos_app.control.flows.accounting._BOOKED_PER_ROUND", 1)
    world, api, one, four = network(LINE)
    urls = [api.reserve(1, 4, 7000 + n, bandwidth="1Mbps", max_loss="0%") for n in range(3)]
    for port in 7000, 7001:
        Sent(one, four, port).follow(on_off(port), 45)
    world.run(15)
    add_strangers_drop(world.switches[3])
    assert "missing at switch s3" in wait_for(api, urls[0], "degraded", 25)["reason"]
    assert events(api, urls[1]) == ["admitted"]


def test_segments_that_a_network_card_merges_are_not_lost():
    world, api, one, four = network(LINE)
    url = api.reserve(1, 4, 7000, bandwidth="2Mbps", max_loss="1%")
    receive, waiting = world.switches[4].receive, []

    def merging(port, frame):
        if len(frame) < 1514:
            receive(port, frame)
        elif len(waiting) < 4:
            waiting.append(frame[66:])
        else:
            receive(port, frame + b"".join(waiting))
            waiting.clear()

    world.switches[4].receive = merging
    world.cable(3, 4).queues.clear()
    world.stream(one, four, 7000, 8, size=1514)
    world.run(7)
    assert api.get(url)["delivery"]["loss"] == 0


def test_doctor_and_metrics_tell_what_became_of_packets():
    world, api, one, four = network(LINE)
    for port in 7000, 7001, 7002:
        api.reserve(1, 4, port, bandwidth="100kbps")
    add_strangers_drop(world.switches[3])
    Sent(one, four, 7000).follow(paced(10, 100), 7)
    policed = Sent(one, four, 7001).follow(paced(25, 1000), 7)
    world.run(9)
    found = {each.check: each for each in symptoms(api, api.get("/v1/switches"))}
    assert "qos-app trace" in found["degraded flow"].remedy
    assert ":7001 sends" in found["policed flow"].found
    assert found["unused reservation"].found.endswith("10.0.0.4:7002")
    series = scrape(api.http)
    fates = [
        value(series, "flow_packets_total", fate=f) for f in ("offered", "policed", "delivered")
    ]
    assert fates == [70 + 175, policed.lost, 175 - policed.lost]
    mishaps = "policed", "vanishing", "unmatched"
    assert [value(series, "flows_with_mishap", mishap=each) for each in mishaps] == [1, 1, 1]


@pytest.mark.parametrize("kind", ["service", "best-effort"])
def test_packets_from_before_its_rules_count_once(kind):
    """Open vSwitch may credit a new rule with packets that it has just sent to us."""
    world, api, one, four = network(LINE, VOICE)
    frame = one.frame(four, 5060 if kind == "service" else 7000)
    for _ in range(40):
        one.send(frame)
    world.run(0.1)
    (entry,) = (rule for rule in world.switches[1].flows.values() if rule.is_a_flows)
    assert entry.counts == (0, 0)
    entry.counts = 30, 30 * len(frame)
    for _ in range(5):
        one.send(frame)
    world.run(4)
    (flow,) = api.get("/v1/flows")
    assert counts(api, f"/v1/flows/{flow['id']}") == [45, 0, 45]


def test_a_flow_recovers_when_its_packets_stop_vanishing():
    world, api, one, four = network(LINE)
    url = api.reserve(1, 4, 7000, bandwidth="1Mbps", max_loss="2%")
    Sent(one, four, 7000).follow(paced(50, 100), 30)
    world.run(2)

    def drop_for_a_moment():
        world.at(world.now + 0.1, add_strangers_drop(world.switches[3]))

    for tenth in range(0, 100, 2):
        world.at(world.now + tenth / 10, drop_for_a_moment)
    assert "packets are missing at" in wait_for(api, url, "degraded")["reason"]
    world.run(10)
    assert wait_for(api, url, "active", 15)["reason"] is None


def test_a_flow_may_go_back_to_where_its_packets_vanished_long_ago(monkeypatch):
    monkeypatch.setattr("qos_app.control.flows.blame._MEMORY", 10)
    world, api, src, dst = network(SQUARE)
    url = api.reserve(1, 4, 7000, bandwidth="1Mbps")
    world.stream(src, dst, 7000, 40)
    mend = add_strangers_drop(world.switches[2])
    world.run_until(
        lambda: (api.get(url)["state"], api.get(url)["path"]) == ("active", [1, 3, 4]), 12
    )
    mend()
    world.run(10)
    add_strangers_drop(world.switches[3])
    world.run_until(
        lambda: (api.get(url)["state"], api.get(url)["path"]) == ("active", [1, 2, 4]), 12
    )
