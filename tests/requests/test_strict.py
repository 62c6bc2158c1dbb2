"""`guarantee: strict`: what is admitted, why the rest is not, and that nothing breaks it later."""

import re
from itertools import pairwise
from random import Random

import pytest

from qos_app.control.network.topology import Endpoint, Shaping
from tests.model.client import Client
from tests.model.networks import DIAMOND, FAST, SLOW, SQUARE, call, running, watched
from tests.model.oracle import Oracle
from tests.model.queues import make_physical
from tests.model.senders import Sent, paced
from tests.model.world import World
from tests.requests.common import during, id_of, journey_of, restart, states

EF, AF41 = 46, 34
CABLE = [(1, 4, 2)]
STRICT = {"guarantee": "strict", "bandwidth": "500kbps", "burst": "3kB", "max_delay": "40ms"}
BULKY = {"bandwidth": "1Mbps", "burst": "100kB"}
CLASSES = {"default_capacity": "10Mbps", "isolation": "dscp"}


def refusal(api, src=1, dst=4, **terms):
    answer = api.finish(api.ask_for(src, dst, 6999, **terms))
    assert answer.status_code == 409, answer.json
    return answer.json


def fitting_bytes(problem):
    size = problem["offer"]["burst_bytes"]
    assert f"A burst of {size / 1000:g} kB would fit." in problem["detail"]
    return size


def holds(api, *urls):
    flows = [api.get(url) for url in urls]
    return all(
        flow["state"] in ("active", "scheduled")
        and not flow["reason"]
        and flow["delay_bound_ms"] <= flow["demands"]["max_delay_ms"]
        for flow in flows
    )


def test_the_bound_is_the_sum_of_its_hops_and_follows_the_bookings():
    ports = [{"switch": 4, "port": 1, "capacity": "5Mbps"}]
    _, api, _ = watched(DIAMOND, links={**CLASSES, "ports": ports})
    url = api.reserve(1, 4, 7000, **STRICT)
    flow = api.get(url)
    hops = flow["delay_bound_hops"]
    assert [(hop["src"]["dpid"], hop["dst"] and hop["dst"]["dpid"]) for hop in hops] == [
        *zip(FAST, [*FAST[1:], None], strict=True)
    ]
    total = sum(hop["propagation_ms"] + hop["queueing_ms"] for hop in hops)
    assert flow["delay_bound_ms"] == pytest.approx(total, abs=0.01)
    assert (flow["demands"]["guarantee"], flow["mark"]) == ("strict", EF)
    other = api.reserve(5, 4, 7001, **STRICT | {"burst": "2500B"})
    # Its burst takes 2 ms on one link and 4 ms on the next, and both flows' bursts grow a little.
    assert 6 < api.get(url)["delay_bound_ms"] - total < 7.5
    api.release(other)
    assert api.get(url)["delay_bound_ms"] == flow["delay_bound_ms"]


@pytest.mark.parametrize(
    "terms", [STRICT | {"burst": "100kB"}, STRICT | BULKY | {"max_delay": "1s"}, BULKY]
)
@pytest.mark.parametrize("start", [None, 100])
def test_a_refusal_names_the_largest_burst_that_fits(terms, start):
    world, api, _ = watched(CABLE)
    first, terms = api.reserve(1, 4, 7000, **STRICT), terms | during(world, start, None)
    size = fitting_bytes(refusal(api, **terms))
    refusal(api, **terms | {"burst": f"{size + 125}B"})
    api.reserve(1, 4, 7001, **terms | {"burst": f"{size}B"})
    world.run(3)
    assert holds(api, first)


def test_a_limit_that_no_burst_meets_says_so():
    _, api, _ = watched(CABLE)
    problem = refusal(api, **STRICT | {"max_delay": "5ms"})
    assert (problem["cause"], problem["detail"][-19:]) == ("delay", "No burst would fit.")
    api.reserve(1, 4, 7000, bandwidth="500kbps", max_delay="5ms")


@pytest.mark.parametrize("choice", [{}, {"minimize": "delay"}, {"algorithm": "hmpr"}])
def test_a_later_flow_goes_another_way(choice):
    _, api, _ = watched(SQUARE)
    first = api.reserve(1, 4, 7000, **STRICT, path=[1, 2, 4])
    assert api.get(api.reserve(1, 4, 7001, **BULKY, **choice))["path"] == [1, 3, 4]
    assert id_of(first) in refusal(api, **BULKY, protect=True)["detail"]
    assert holds(api, first)


@pytest.mark.parametrize("algorithm", ["hmpr", "bkeb", "deb", "exact", None])
def test_every_algorithm_sees_the_waits(algorithm):
    _, api, _ = watched(SQUARE)
    api.reserve(1, 2, 7000, **BULKY, path=[1, 2])
    url = api.reserve(1, 4, 7001, **STRICT, algorithm=algorithm)
    assert (api.get(url)["path"], holds(api, url)) == ([1, 3, 4], True)


def test_a_burst_on_another_link_may_not_swell_one_that_comes_from_there():
    _, api, _ = watched([(1, 2, 2), (2, 4, 2)], links=CLASSES)
    api.reserve(1, 4, 7000, bandwidth="5Mbps", burst="2kB", match={"dscp": EF})
    url = api.reserve(2, 4, 7001, **STRICT)
    assert refusal(api, 1, 2, **BULKY, match={"dscp": EF})["cause"] == "burst"
    api.reserve(1, 2, 7002, **BULKY)  # in the second class
    assert holds(api, url)


def test_changes_are_held_to_it_and_leave_all_as_it_was():
    world, api, oracle = watched(CABLE)
    url = api.reserve(1, 4, 7000, bandwidth="500kbps", max_delay="40ms")
    assert api.change(url, guarantee="strict").json["burst_bytes"] == 3044
    assert {dscp for *_, dscp in journey_of(world, 7000).hops} == {EF}
    other = api.reserve(1, 4, 7001, bandwidth="2Mbps", max_delay="20ms")
    before = api.get(url)["delay_bound_ms"]
    for target, change in [
        (other, {"burst": "100kB"}),
        (other, {"max_delay": None}),  # which would give it the usual burst
        (other, {"bandwidth": "9.3Mbps", "burst": "2kB"}),
        (url, {"max_delay": "20ms"}),
        (url, {"burst": "30kB"}),
    ]:
        assert api.change(target, **change).status_code == 409, change
    assert api.change(url, max_delay=None).status_code == 422
    assert api.get(url)["delay_bound_ms"] == before
    assert api.change(other, burst="2kB").status_code == 200
    assert api.change(url, max_delay="20ms").status_code == 200
    assert api.change(other, burst="20kB").status_code == 409
    assert api.change(url, guarantee=None).json["mark"] == 44
    assert api.change(other, burst="100kB").status_code == 200
    oracle.at_rest()


def test_bursts_are_booked_by_the_calendar():
    world, api, _ = watched(CABLE)
    spans = [during(world, *ends) for ends in pairwise([None, 100, 200, 300, 400])]
    early, late = (api.reserve(1, 4, 7000, **STRICT, **span) for span in spans[1::2])
    running_now, _ = (api.reserve(1, 4, 7001, **BULKY, **span) for span in spans[::2])
    api.reserve(1, 4, 7004, bandwidth="1Mbps", burst="5kB")
    assert api.change(running_now, end=world.time_in(101)).status_code == 409
    problem = refusal(api, **BULKY, **during(world, 150, 350))
    assert (problem["cause"], problem["earliest_start"]) == ("burst", api.get(late)["end"])
    assert refusal(api, **STRICT)["cause"] == "delay"
    assert holds(api, early, late)


def test_one_follows_a_bursty_flow_at_once_and_a_service_that_borrowed_makes_way():
    service = {"name": "bulk", "match": {"dst_port": 5060}, **BULKY}
    world, api, oracle = watched(CABLE, service)
    end = world.time_in(2)
    api.reserve(1, 4, 7000, **BULKY, end=end)
    url = api.reserve(1, 4, 7001, **STRICT, start=end)
    assert call(world).booked_bps
    world.run(2)
    assert holds(api, url), api.get(url)["history"]
    assert [flow["reserved_mbps"] for flow in api.get("/v1/flows?kind=service")] == [0]
    oracle.at_rest()


@pytest.mark.parametrize("start", [None, 2])
def test_a_higher_priority_takes_the_burst_of_just_those_in_its_way(start):
    world, api, oracle = watched(CABLE)
    bulky, small = (
        api.reserve(1, 4, 7000, **BULKY),
        api.reserve(1, 4, 7001, **BULKY | {"burst": "2kB"}),
    )
    terms = STRICT | during(world, start, None)
    refusal(api, **terms)
    refusal(api, **terms, priority=1, may_preempt=[])
    dry = api.finish(api.ask_for(1, 4, 7002, **terms, priority=1, dry_run=True)).json
    assert (dry["preempts"], dry["delay_bound_ms"] < 40) == ([id_of(bulky)], True)
    url = api.reserve(1, 4, 7002, **terms, priority=1)
    assert id_of(url) in api.get(bulky)["reason"]
    world.run(4)
    assert (states(api, [bulky, small]), holds(api, url)) == (["degraded", "active"], True)
    assert api.change(url, max_delay="39ms").status_code == 200
    assert api.get(bulky)["preempted_by"] == id_of(url)
    api.release(url)
    world.run(3)
    assert states(api, [bulky]) == ["active"]
    oracle.at_rest()


def test_a_flow_that_loses_its_link_does_not_crowd_in():
    world, api, oracle = watched(SQUARE)
    url = api.reserve(1, 4, 7000, **STRICT, path=[1, 3, 4])
    bulky = api.reserve(1, 4, 7001, **BULKY)
    world.set_cut(world.cable(1, 2))
    world.run(2)
    assert (api.get(bulky)["reserved_mbps"], holds(api, url)) == (0, True)
    oracle.at_rest()


def test_it_moves_when_its_link_slows_and_is_degraded_with_nowhere_to_go():
    world, api, _ = watched(SQUARE)
    url = api.reserve(1, 4, 7000, **STRICT, minimize="delay")
    world.cable(1, 2).delay_ms = 30
    world.run(5)
    assert (api.get(url)["path"], holds(api, url)) == ([1, 3, 4], True)
    world.cable(1, 3).delay_ms = 30
    world.run(5)
    assert re.match(r"Its worst case is 4\d\.\d+ ms, over", api.get(url)["reason"])


def test_it_outlasts_a_restart_even_before_its_links_are_found():
    world, api, oracle = watched(DIAMOND)
    url = api.reserve(1, 4, 7000, **STRICT)
    before, meters = api.get(url)["delay_bound_ms"], dict(world.switches[1].meters)
    restart(world, late=5)
    world.run(1)
    world.introduce_hosts()
    assert refusal(api, 1, 3, **BULKY, path=[1, 3])["cause"] == "burst"
    world.run(4)
    assert api.get(url)["delay_bound_ms"] == pytest.approx(before, abs=0.5 * len(FAST))
    assert (holds(api, url), world.switches[1].meters.items() >= meters.items()) == (True, True)
    oracle.at_rest()


def test_none_is_admitted_beside_a_flow_that_is_yet_to_be_read_back():
    world, api, _ = watched([(1, 2, 1), (2, 4, 1)], {"match": {"dst_port": 5004}, **BULKY})
    world.stream(world.hosts[1], world.hosts[4], 5004, 10)
    world.run(1)
    restart(world, late=4, by=4)
    world.run(1)
    world.introduce_hosts()
    early = api.finish(api.ask_for(1, 2, 7000, **STRICT))
    assert (early.status_code, "read back" in early.json["detail"]) == (503, True)
    world.run(5)
    assert refusal(api, 1, 2, **STRICT)["cause"] == "delay"


def test_both_ways_and_a_backup_must_each_keep_the_limit():
    _, api, _ = watched(DIAMOND)
    assert "worst case" in refusal(api, **STRICT, protect=True)["detail"]
    url = api.reserve(
        1, 4, 7000, **STRICT | {"max_delay": "60ms"}, protect=True, bidirectional=True
    )
    assert (api.get(url)["path"], api.get(url)["backup_path"]) == (FAST, SLOW)
    for src, dst in (2, 1), (1, 2), (5, 3):
        assert refusal(api, src, dst, **BULKY)["cause"] == "burst"


def without_bursts(world):
    world.switches[1].meter_capabilities = 0b1011


def with_an_old_kernel(world):
    shaping = Shaping(has_generous_meters=True)
    world.at(1, lambda: world.controller.shaping_read(Endpoint(1, 1), shaping))


@pytest.mark.parametrize(
    ("why", "config", "prepare"),
    [
        ("s1 has no meters", {}, lambda world: setattr(world.switches[1], "has_meters", 0)),
        ("s2 has no meters", {}, lambda world: setattr(world.switches[2], "has_meters", 0)),
        ("take no burst", {}, without_bursts),
        ("adds a second", {}, with_an_old_kernel),
        ("capacity of the link from s1 to s2 is unknown", {"links": {}}, None),
        ("nothing limits best effort", {"links": {**CLASSES, "isolation": "none"}}, None),
        ("any host can claim", {"links": CLASSES, "marking": "keep"}, None),
    ],
)
def test_where_there_is_no_bound_the_cause_is_given(why, config, prepare):
    world = World([(1, 2, 2), (2, 4, 2)], config)
    if prepare:
        prepare(world)
    api = Client(world.start().introduce_hosts())
    problem = refusal(api, **STRICT)
    assert (problem["cause"], why in problem["detail"]) == ("guarantee", True), problem
    flow = api.get(api.reserve(1, 4, 7000, **BULKY))
    assert (flow["delay_bound_ms"], flow["delay_bound_hops"]) == (None, [])
    assert any(why in gap for gap in flow["not_enforced"] if gap.startswith("delay bound"))


def test_a_flow_that_no_meter_holds_keeps_strict_flows_off_its_links_and_the_reverse():
    _, api, _ = watched([(1, 2, 2), (2, 4, 2)], switch_options={1: {"meters": False}})
    unpoliced = api.reserve(1, 4, 7000, bandwidth="1Mbps")
    assert "no limit to the bursts" in refusal(api, 2, 4, **STRICT)["detail"]
    api.release(unpoliced)
    api.reserve(2, 4, 7001, **STRICT)
    assert "No burst would fit" in refusal(api, bandwidth="1Mbps", burst="2kB")["detail"]


@pytest.mark.parametrize("by_tc", [False, True])
def test_the_bursts_must_fit_the_buffer(by_tc):
    ports = [] if by_tc else [{"switch": 1, "port": 2, "buffer": "15kB"}]
    world, api, _ = watched(CABLE, links={**CLASSES, "ports": ports})
    if by_tc:
        world.act(
            lambda: world.controller.shaping_read(Endpoint(1, 2), Shaping(buffer_bytes=15000))
        )
    problem = refusal(api, **STRICT | {"burst": "20kB"})
    assert "buffer of 15 kB" in problem["detail"]
    assert 12_000 < fitting_bytes(problem) < 15_000 - 1500
    api.reserve(1, 4, 7000, **STRICT | {"burst": "10kB"})
    assert "buffer" in refusal(api, bandwidth="1Mbps", burst="5kB", match={"dscp": EF})["detail"]


def test_best_effort_has_a_short_burst_only_while_a_strict_flow_is_there():
    world = make_physical(World(CABLE)).start().introduce_hosts()
    api, one, four = Client(world), world.hosts[1], world.hosts[4]
    call(world, port=9)

    def passing_at_once():
        world.run(1)
        sent = Sent(one, four, 9)
        sent.send([1000] * 50)
        world.run(0.2)
        return len(sent.delays_ms)

    api.reserve(1, 4, 7000, bandwidth="100kbps")
    assert passing_at_once() == 50
    url = api.reserve(1, 4, 7001, **STRICT | {"bandwidth": "100kbps"})
    assert passing_at_once() == 3
    api.release(url)
    assert passing_at_once() == 50


def test_it_is_not_active_until_a_flood_has_drained_from_its_queue():
    world = make_physical(World(CABLE)).start().introduce_hosts()
    api, one, four = Client(world), world.hosts[1], world.hosts[4]
    Sent(one, four, 9).follow(paced(1100, 1400), 4)
    world.run(3.2)
    flow = api.get(api.reserve(1, 4, 7000, **STRICT, priority=1))
    sent = Sent(one, four, 7000).follow(paced(100, 500), 0.5)
    world.run(0.8)
    assert (sent.lost, max(sent.delays_ms.values()) < flow["delay_bound_ms"] < 12) == (0, True)


def test_the_last_burst_of_a_flow_that_has_left_delays_nobody():
    world = make_physical(World(CABLE)).start().introduce_hosts()
    api, one, four = Client(world), world.hosts[1], world.hosts[4]
    url = api.reserve(1, 4, 7000, **STRICT)
    bulky = api.reserve(1, 4, 7001, **BULKY | {"burst": "36kB"})
    Sent(one, four, 7001).send([1500] * 24)
    api.release(bulky)
    api.finish(api.ask_for(1, 4, 7002, **BULKY | {"burst": "36kB"}))
    Sent(one, four, 7002).send([1500] * 24)
    sent = Sent(one, four, 7000)
    sent.send([1500] * 2)
    world.run(0.2)
    assert 30 < max(sent.delays_ms.values()) < api.get(url)["delay_bound_ms"]


def test_a_strict_service_goes_first_whatever_mark_it_is_matched_by():
    service = {"name": "control", "match": {"dscp": "AF41"}, **STRICT, "max_delay": "13ms"}
    world = running(CABLE, service)
    api = Client(world)
    for port in (7000, 7001, 7002):
        call(world, port=port, dscp=AF41)
    flows = api.get("/v1/flows")
    assert [flow["state"] for flow in flows] == ["active", "active", "refused"]
    assert "would fit" in flows[2]["reason"]
    assert {dscp for *_, dscp in journey_of(world, 7000, dscp=AF41).hops} == {EF}
    Oracle(api).at_rest()


def test_two_matches_that_its_mark_would_make_alike_are_rivals():
    _, api, _ = watched(CABLE)
    api.reserve(1, 4, 6999, **STRICT, match={"dscp": AF41})
    assert refusal(api, bandwidth="100kbps", burst="2kB", match={"dscp": EF})["cause"] == "match"
    assert refusal(api, **STRICT, match={"dscp": 26})["cause"] == "match"


@pytest.mark.parametrize(
    "terms", [{"bandwidth": None, "burst": None}, {"max_delay": None}, {"guarantee": "hard"}]
)
def test_it_needs_a_bandwidth_and_a_limit(terms):
    api = Client(running(CABLE))
    answer = api.finish(api.ask_for(1, 4, 7000, **STRICT | terms))
    assert (answer.status_code, "strict" in answer.text) == (422, True)


@pytest.mark.parametrize("seed", range(2))
def test_the_calendar_admits_what_would_fit_at_each_moment_and_no_more(seed):
    """The reference books only the flows of one moment, as if they had no start or end."""
    chance, cables = Random(seed), [(1, 2, 2), (2, 3, 2), (3, 1, 2)]
    world, reference = running(cables, links=CLASSES), running(cables, links=CLASSES)
    api, at_once, made, outcomes = Client(world), Client(reference), [], set()
    hours = [world.time_in(3600 * hour) for hour in range(1, 8)]

    def ask(client, port, terms, **more):
        path = terms["path"]
        return client.finish(client.ask_for(path[0], path[-1], port, **terms, **more))

    def fit_together(all_terms):
        answers = [ask(at_once, 7000 + n, each) for n, each in enumerate(all_terms)]
        for answer in answers:
            if answer.location:
                at_once.release(answer.location)
        return all(answer.status_code == 201 for answer in answers)

    for port in range(7000, 7016):
        first, (start, end) = chance.randrange(3), sorted(chance.sample(range(7), 2))
        terms = STRICT | {
            "path": [(first + hop) % 3 + 1 for hop in range(chance.randint(2, 3))],
            "bandwidth": f"{chance.randint(1, 2)}Mbps",
            "burst": f"{chance.randint(2, 14)}kB",
        }
        fits = all(
            fit_together([terms, *(each for a, b, each in made if a <= hour < b)])
            for hour in range(start, end)
        )
        answer = ask(api, port, terms, start=hours[start], end=hours[end])
        assert (answer.status_code == 201) == fits, answer.json
        outcomes.add(fits)
        made += [(start, end, terms)] * fits
    assert outcomes == {True, False}


@pytest.mark.parametrize("is_asked_for_strict", [False, True])
def test_many_calls_are_entered_once_somebody_looks_or_a_strict_flow_needs_it(
    monkeypatch, is_asked_for_strict
):
    monkeypatch.setattr("qos_app.control.flows.bounds._MOST_STALE", 4)
    monkeypatch.setattr("qos_app.control.flows.bounds._ENTERED_AT_ONCE", 2)
    service = {"match": {"dst_port": 5060}, "bandwidth": "64kbps", "burst": "3kB"}
    world = running(CABLE, service, links=CLASSES)
    api, (src, dst) = Client(world), world.hosts.values()
    for port in range(20):
        for tenth in range(50):  # or it would be idle, and give its booking up
            frame = src.frame(dst, 5060, src_port=1000 + port)
            world.at(world.now + tenth / 10, lambda frame=frame: src.send(frame))
    world.run(2)
    (gap,) = api.get("/v1/flows?kind=service")[0]["not_enforced"]
    assert "still being worked out" in gap
    if is_asked_for_strict:
        api.reserve(1, 4, 7000, **STRICT)
    else:
        world.run(1)
    bounds_ms = {flow["delay_bound_ms"] for flow in api.get("/v1/flows?kind=service")}
    assert len(bounds_ms) == 1
    assert 20 * 2.4 < bounds_ms.pop() < 30 * 2.4


def test_bookings_with_times_give_the_bound_that_they_would_give_without():
    """Those are summed another way, and each burst has grown on its way to the second link."""
    bounds = []
    for start, end in (None, None), (600, 1200):
        world, api, _ = watched([(1, 2, 2), (2, 3, 2), (3, 4, 2)])
        times = during(world, start, end)
        api.reserve(1, 4, 7001, bandwidth="4Mbps", burst="10kB", **times)
        url = api.reserve(1, 4, 7000, **STRICT | {"max_delay": "500ms"}, **times)
        bounds.append([hop["queueing_ms"] for hop in api.get(url)["delay_bound_hops"]])
    assert bounds[1] == pytest.approx(bounds[0], rel=0.02)
    assert bounds[0] == sorted(set(bounds[0]))


def test_another_flows_burst_must_fit_what_a_long_cable_leaves_of_the_limit():
    for delay_ms, status in (2, 201), (25, 409):
        _, api, _ = watched([(1, 4, delay_ms)])
        api.reserve(1, 4, 7000, **STRICT)
        bursty = api.ask_for(1, 4, 7001, bandwidth="1Mbps", burst="25kB")
        assert api.finish(bursty).status_code == status


def test_the_burst_of_a_protected_flow_counts_on_its_backup_and_on_its_way_back_to_that():
    for ends in (1, 3), (2, 1):
        _, api, _ = watched([(1, 2, 1), (2, 4, 1), (1, 3, 3), (3, 4, 3)])
        url = api.reserve(*ends, 7000, **STRICT | {"max_delay": "200ms"}, max_hops=1)
        alone = api.get(url)["delay_bound_ms"]
        api.reserve(1, 4, 7001, bandwidth="1Mbps", burst="10kB", protect=True)
        assert api.get(url)["delay_bound_ms"] > alone + 8


def test_a_burst_is_taken_only_from_a_flow_that_may_be_preempted():
    _, api, _ = watched(CABLE)
    small, large = (api.reserve(1, 4, n, bandwidth="1Mbps", burst=f"{n}kB") for n in (20, 25))
    terms = {**STRICT, "priority": 1}
    assert refusal(api, **terms, may_preempt=[])["cause"] == "preemption"
    api.reserve(1, 4, 7000, **terms, may_preempt=[id_of(small)])
    assert states(api, [small, large]) == ["degraded", "active"]
