"""Multicast trees, on model switches."""

import pytest

from tests.model import packets
from tests.model.client import Client
from tests.model.ends import Listener, group_message, spread, to_group
from tests.model.ends_oracle import EndsOracle
from tests.model.networks import numbers, running
from tests.requests.common import during, restart

URL = "/v1/reservations"
# The way to 3 and 4 forks at 2. The way by 5 is slow.
FORK = [(1, 2, 2), (2, 3, 2), (2, 4, 2), (1, 5, 20), (5, 4, 20)]
GROUP, PORT = "239.1.1.1", 5004
TELEVISION = {"name": "tv", "match": {"dst": "239.0.0.0/8"}, "bandwidth": "4Mbps"}
both_families = pytest.mark.parametrize("group", [GROUP, "ff15::1"])


class Studio:
    """Host 11 sends, at switch 1. Hosts 13, 14 and 15 may listen, at their switches."""

    def __init__(self, *services, group=GROUP):
        world = self.world = running(FORK, *services)
        self.sender, *self.listeners = (Listener(world, 10 + dpid, dpid) for dpid in (1, 3, 4, 5))
        self.api, self.group = Client(world), group
        self.oracle = EndsOracle(self.api)
        world.run(1)
        world.introduce_hosts()

    def ask(self, **terms):
        src = self.sender.ipv6 if ":" in self.group else self.sender.ip
        match = {"protocol": "udp", "dst_port": PORT}
        body = {"src": src, "dst": self.group, "match": match, "bandwidth": "6Mbps"}
        return self.api.post(URL, **body | terms)

    def book(self, **terms):
        made = self.ask(**terms)
        assert made.status_code == 201, made.json
        return made.location

    def stream(self, seconds):
        world = self.world
        for host in world.hosts.values():
            host.received = []
        for number in range(seconds * 50):
            frame = to_group(self.sender, self.group, PORT, payload=number.to_bytes(4, "big"))
            world.at(world.now + number / 50, lambda frame=frame: self.sender.send(frame))
        return list(range(seconds * 50))

    def reached(self, group=None):
        frame = to_group(self.sender, group or self.group, PORT)
        return sorted(host.mac for host in spread(self.world, self.sender, frame).hosts)

    def booked(self):
        links = (link for link in self.api.get("/v1/links") if link["reserved_mbps"])
        return {(k["src"]["dpid"], k["dst"]["dpid"]): k["reserved_mbps"] for k in links}


def heard(host):
    return numbers(each for each in host.data() if packets.fields(each).get(16) == PORT)


@both_families
def test_it_books_each_link_once_and_reaches_just_its_listed_receivers(group):
    studio = Studio(group=group)
    listed = [each.ipv6 if ":" in group else each.ip for each in studio.listeners[:2]]
    flow = studio.api.get(studio.book(receivers=listed, max_delay="10ms"))
    assert studio.booked() == {(1, 2): 6, (2, 3): 6, (2, 4): 6}
    assert (flow["state"], len(flow["links"]), len(flow["path"])) == ("active", 3, 3)
    assert [member["path"] for member in flow["members"]] == [[], [1, 2, 3], [1, 2, 4]]
    assert studio.reached() == [13, 14]
    assert len(studio.reached(group[:-1] + "2")) == len(studio.world.hosts) - 1
    studio.oracle.at_rest()


@both_families
@pytest.mark.parametrize("is_old", [False, True])
def test_a_join_or_a_leave_changes_one_branch_within_2_s_and_others_lose_nothing(group, is_old):
    studio = Studio(group=group)
    world, (steady, passing, _) = studio.world, studio.listeners
    steady.is_old = passing.is_old = is_old
    steady.groups.add(group)  # it joined long ago, and says so only if it is asked
    url = studio.book()
    sent, changes = studio.stream(5), world.switches[3].changes
    world.run(1)
    passing.join(group)
    assert world.run_until(lambda: studio.reached() == [13, 14]) < 0.2
    world.run(1)
    passing.leave(group)
    assert world.run_until(lambda: studio.reached() == [13]) < 1
    world.run(5)
    assert heard(steady) == sent
    assert world.switches[3].changes == changes
    assert studio.booked() == {(1, 2): 6, (2, 3): 6}
    delivery = studio.api.get(url)["delivery"]
    assert (delivery["offered_packets"], delivery["loss"]) == (len(sent), 0)
    assert delivery["delivered_packets"] == len(sent)


def test_a_host_that_falls_silent_is_dropped_and_one_that_wants_another_source_gets_nothing():
    studio = Studio()
    silent, choosy, steady = studio.listeners
    studio.book()
    assert studio.reached() == []
    silent.join(GROUP)
    steady.join(GROUP)
    choosy.report(GROUP, 5, ["10.0.0.99"])
    studio.world.run(1)
    assert studio.reached() == [13, 15]
    silent.groups.clear()
    studio.world.run(85)
    assert studio.reached() == [15]


def test_a_receiver_that_cannot_be_served_is_named_and_is_served_once_it_can_be():
    studio = Studio()
    api, (near, _, far) = studio.api, studio.listeners
    near.join(GROUP)
    url = studio.book(max_delay="10ms")
    sent = studio.stream(3)
    far.join(GROUP)
    studio.world.run(4)
    flow = api.get(url)
    assert flow["state"] == "degraded"
    assert flow["reason"].startswith("Receiver 10.0.0.15 cannot be served")
    assert [bool(member["reason"]) for member in flow["members"]] == [False, False, True]
    assert (heard(near), heard(far)) == (sent, [])
    studio.world.cable(1, 5).delay_ms = 2
    studio.world.run_until(lambda: api.get(url)["state"] == "active", 20)
    assert studio.reached() == [13, 15]


def test_a_join_that_lacks_bandwidth_takes_it_only_from_a_lower_priority():
    studio = Studio()
    api, (first, second, _) = studio.api, studio.listeners
    rival = api.reserve(2, 3, 7000, bandwidth="6Mbps", priority=1)
    second.join(GROUP)
    url = studio.book()
    first.join(GROUP)
    studio.world.run(2)
    assert (api.get(url)["state"], studio.reached()) == ("degraded", [14])
    assert api.change(url, priority=2).status_code == 200
    studio.world.run_until(lambda: api.get(url)["state"] == "active")
    assert (api.get(rival)["preempted_by"], studio.reached()) == (api.get(url)["id"], [13, 14])


def test_a_cut_moves_only_the_branch_that_it_breaks():
    studio = Studio()
    url = studio.book(receivers=["10.0.0.13", "10.0.0.14"])
    sent = studio.stream(3)
    studio.world.run(1)
    studio.world.set_cut(studio.world.cable(2, 4))
    studio.world.run(3)
    assert heard(studio.listeners[0]) == sent
    assert len(heard(studio.listeners[1])) > len(sent) - 5
    assert studio.api.get(url)["path"] == [1, 5, 4]
    studio.oracle.at_rest()


def test_its_receivers_and_its_steering_can_be_changed():
    studio = Studio()
    api, url = studio.api, studio.book(receivers=["10.0.0.13", "10.0.0.99"])
    assert "10.0.0.99 cannot be served: no host answers" in api.get(url)["reason"]
    assert api.change(url, receivers=["10.0.0.14"], avoid=[2]).json["path"] == [1, 5, 4]
    assert (api.get(url)["state"], studio.reached()) == ("active", [14])
    studio.listeners[2].join(GROUP)
    assert api.change(url, receivers=None).status_code == 200
    assert studio.reached() == [15]


@pytest.mark.parametrize("is_service", [False, True])
def test_it_is_taken_back_after_a_restart_with_no_packet_lost(is_service):
    studio = Studio(*[TELEVISION] * is_service)
    world = studio.world
    for each in studio.listeners[:2]:
        each.join(GROUP)
    world.run(0.1)
    if not is_service:
        studio.book(bandwidth="4Mbps")
    sent = studio.stream(20)
    world.run(2)
    restart(world, late=4)
    world.run(19)
    assert [heard(each) for each in studio.listeners] == [sent, sent, []]
    assert [flow["state"] for flow in studio.api.get("/v1/flows")] == ["active"]
    assert studio.booked() == {(1, 2): 4, (2, 3): 4, (2, 4): 4}


def test_a_services_tree_ends_when_its_sender_stops():
    studio = Studio(TELEVISION)
    studio.listeners[0].join(GROUP)
    studio.stream(1)
    studio.world.run(1)
    (flow,) = studio.api.get("/v1/flows")
    assert (flow["service"], flow["match"]["dst"], flow["path"]) == ("tv", GROUP, [1, 2, 3])
    studio.world.run_until(lambda: not studio.api.get("/v1/flows"), 90)


def test_it_follows_its_sender_and_keeps_its_times():
    studio = Studio()
    world = studio.world
    url = studio.book(**during(world, 5, 8))
    studio.listeners[0].join(GROUP)
    world.move_host(studio.sender, 4)
    world.run(1)
    studio.sender.announce()
    world.run(1)
    assert (studio.api.get(url)["path"], len(studio.reached())) == ([4, 2, 3], 8)
    world.run(4)
    assert studio.reached() == [13]
    world.run(4)
    assert len(studio.reached()) == 8


def test_a_real_querier_gets_the_reports_and_a_broken_one_is_a_fault():
    studio = Studio(TELEVISION)
    router, listener = studio.world.hosts[2], studio.listeners[0]
    listener.groups.add(GROUP)
    router.say(group_message(router, "224.0.0.1", b"\x11\x64" + bytes(6)))
    listener.say(group_message(listener, "224.0.0.22", b"\x22" + bytes(6) + b"\x09"))
    studio.world.run(0.2)
    assert [frame[38] for frame in router.data() if frame[23] == 2] == [0x22]
    assert studio.world.faults == {"malformed_frames": 1}


def test_a_strict_tree_has_the_bound_of_its_slowest_receiver():
    studio = Studio()
    terms = {"bandwidth": "1Mbps", "burst": "3kB", "guarantee": "strict"}
    url = studio.book(receivers=["10.0.0.13", "10.0.0.15"], max_delay="40ms", **terms)
    flow = studio.api.get(url)
    assert (flow["state"], flow["mark"]) == ("active", 46)
    assert 20 < flow["delay_bound_ms"] < 40
    assert [hop["dst"]["dpid"] for hop in flow["delay_bound_hops"] if hop["dst"]] == [5]
    assert studio.api.change(url, max_delay="21ms").status_code == 409


@pytest.mark.parametrize(
    ("terms", "status", "said"),
    [
        ({"protect": True}, 422, "a backup can stand beside only a single path"),
        ({"path": [1, 2]}, 422, "cannot be pinned"),
        ({"bidirectional": True}, 422, "goes one way"),
        ({"src": "10.0.0.0/24"}, 422, "one sender"),
        ({"src": GROUP}, 422, "can only be the dst"),
        ({"dst": "239.1.1.0/24"}, 422, "one multicast group"),
        ({"dst": "224.0.0.5"}, 422, "always flooded"),
        ({"receivers": ["fd00::13"]}, 422, "is not IPv4"),
        ({"receivers": ["10.0.0.11"]}, 422, "is its sender"),
        ({"receivers": ["10.0.0.99"]}, 422, "o host answers at 10.0.0.99"),
        ({"receivers": ["10.0.0.13"], "max_delay": "1ms"}, 409, "10.0.0.13 cannot be served"),
        ({"match": {}}, 409, "already has packets"),
    ],
)
def test_what_makes_no_sense_for_a_tree_is_refused_with_the_cause(terms, status, said):
    studio = Studio()
    if "match" in terms:
        studio.book(match={})
    refused = studio.ask(**terms)
    assert (refused.status_code, said in refused.text) == (status, True), refused.json


def test_packets_that_vanish_on_one_branch_are_noticed_and_placed():
    studio = Studio()
    api, world = studio.api, studio.world
    url = studio.book(receivers=["10.0.0.13", "10.0.0.14"])
    at = next(end for end in world.cable(2, 3).ends if end[0] == 2)
    world.switches[2].ports[at[1]].mtu = 200
    for number in range(400):
        frame = to_group(studio.sender, GROUP, PORT, payload=bytes(500))
        world.at(world.now + number / 50, lambda frame=frame: studio.sender.send(frame))
    world.run(6)
    assert (api.get(url)["state"], api.get(url)["delivery"]["loss"]) == ("degraded", 1)
    trace = api.finish(api.begin("GET", url.replace("reservations", "flows") + "/trace")).json
    assert trace["lost_at"]["dpid"] == 3
    assert len(heard(studio.listeners[1])) > 290


def test_its_history_says_which_receiver_came_or_left():
    studio = Studio()
    first, second, _ = studio.listeners
    first.join(GROUP)
    url = studio.book()
    for change, news in (
        (second.join, f"{second.ip} has come"),
        (first.leave, f"{first.ip} has left"),
    ):
        change(GROUP)
        studio.world.run(3)
        assert studio.api.get(url)["history"][-1]["reason"].startswith(news)


def test_the_packets_that_come_while_a_services_tree_is_set_up_all_arrive():
    studio = Studio(TELEVISION)
    studio.listeners[0].join(GROUP)
    studio.world.run(1)
    studio.listeners[0].received = []
    for _ in range(5):
        studio.sender.send(to_group(studio.sender, GROUP, PORT))
    studio.world.run(0.5)
    assert len([f for f in studio.listeners[0].data() if packets.fields(f).get(16) == PORT]) == 5
    assert len(studio.api.get("/v1/flows?service=tv")) == 1


def test_a_tree_from_a_sender_that_is_not_there_is_refused():
    answer = Studio().ask(src="10.0.0.99")
    assert (answer.status_code, "10.0.0.99" in answer.json["detail"]) == (422, True)
