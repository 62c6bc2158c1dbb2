"""Random histories in which circuits, trees and prefixes compete with pairs of hosts.

Hosts join, leave and move meanwhile. `QOS_APP_MODEL_SEEDS` chooses the seeds here too.
"""

import os
from functools import partial
from itertools import count

import pytest

from tests.model.account import RESERVATIONS
from tests.model.ends import Customer, Listener, to_group
from tests.model.ends_oracle import EndsOracle, has_two_hosts
from tests.model.fairness import LONGEST_RETRY, Fairness
from tests.model.test_histories import SEEDS, History

RARE = {
    4004: "a service is removed while the controller restarts, and its punts are left over",
    4015: "a reservation between prefixes is asked to make room",
}
SEEDS = SEEDS if "QOS_APP_MODEL_SEEDS" in os.environ else [*range(4), *RARE]
STEPS = 50
LISTENERS = {17: 1, 18: 2, 33: 4, 34: 5}
PREFIXES = [
    ("10.0.0.16/28", "10.0.0.32/28"),
    ("fd00::10/124", "fd00::30/124"),
    ("10.0.0.0/30", "10.0.0.33"),
]
GROUPS = ["239.1.1.1", "ff15::1"]
TELEVISION = {"name": "tv", "match": {"dst": "239.1.1.0/24", "dst_port": 5004}, "bandwidth": "2M"}


class Judge(Fairness):
    """It keeps the account of what was acknowledged. Its search for a way knows only two hosts."""

    def __init__(self, oracle):
        oracle.client, two_hosts = oracle.api, oracle.client
        super().__init__(oracle)
        oracle.client = two_hosts
        self.api.on_answer = self.account.answered

    def always(self):
        flows = self.oracle.always()
        self.account.agrees_with({flow["id"]: flow for flow in self.api.get(RESERVATIONS)})
        if not self.harmed_switches:
            self.oracle.circuits_are_private(flow for flow in flows if flow["state"] == "active")
        self._looked_at = self.world.now
        return flows

    def at_rest(self):
        self.oracle.at_rest(are_switches_sound=not self.harmed_switches)
        deadline = self.world.now + LONGEST_RETRY
        while needless := self._degraded_with_room_everywhere():
            assert self.world.now < deadline, needless
            self.world.run(1)

    def _degraded_with_room_everywhere(self):
        flows, links = self.always(), self.api.get("/v1/links")
        if self.harmed or self.api.get("/v1/drains"):
            return None
        for flow in (f for f in flows if f["state"] == "degraded" and not has_two_hosts(f)):
            demands = flow["demands"]
            asked = sum(other["demands"]["bandwidth_mbps"] for other in flows if other["demands"])
            is_free = demands.keys() <= {"bandwidth_mbps", "protect", "priority", "receivers"}
            if is_free and not demands["protect"] and asked < links[0]["capacity_mbps"] - 1:
                return flow
        return None


class EndsHistory(History):
    def __init__(self, seed):
        super().__init__(seed)
        world = self.world
        world.after_message = lambda: None
        self.listeners = [Listener(world, number, dpid) for number, dpid in LISTENERS.items()]
        self.customers = [Customer(world, dpid) for dpid in (1, 2, 4, 4)]
        world.run(1)
        world.introduce_hosts()
        self.oracle = EndsOracle(self.api)
        self.judge, self.names = Judge(self.oracle), map(str, count())
        world.after_message = self.oracle.in_the_switches

    def some_request(self):
        kinds = [self.a_circuit, self.a_tree, self.some_prefixes, None]
        if (kind := self.chance.choice(kinds)) is None:
            return super().some_request()
        body = {
            "name": next(self.names),
            "match": {"protocol": "udp", "dst_port": next(self.ports)},
            "bandwidth": self.pick(["0Mbps", "2Mbps", "2Mbps", "4Mbps", "6Mbps"]),
            "max_delay": self.pick(["15ms", "40ms", None, None]),
            **self.more_terms(),
            **kind(),
        }
        return lambda **more: self.api.begin("POST", RESERVATIONS, body | more)

    def try_and_reserve(self):
        """A tree's answer waits for its hosts' reports, so the two are not decided at once."""
        self.some_request()(dry_run=True)

    def a_circuit(self):
        ends = self.chance.sample(self.customers, 2)
        src, dst = (each.end(self.pick([None, 100, 100, 200])) for each in ends)
        protect = self.pick([True, False, False])
        return {"src": src, "dst": dst, "match": {}, "bidirectional": True, "protect": protect}

    def a_tree(self):
        group, sender = self.pick(GROUPS), self.world.hosts[self.pick([17, 17, 33])]
        address = partial(_address, is_ipv6=":" in group)
        listed = [address(self.world.hosts[number]) for number in (18, 34, 6)]
        return {"src": address(sender), "dst": group, "receivers": self.pick([listed, None, None])}

    def some_prefixes(self):
        return dict(zip(("src", "dst"), self.pick(PREFIXES), strict=True))

    def start_or_stop_talking(self):
        sender = self.world.hosts[self.pick([17, 1])]
        sender.send(to_group(sender, GROUPS[0], TELEVISION["match"]["dst_port"]))

    def send(self):
        if self.pick([True, False, False]):
            super().send()
            return
        listener, group = self.chance.choice(self.listeners), self.pick(GROUPS)
        print("     ", listener.ip, "leaves" if group in listener.groups else "joins")
        if self.world.connections[listener.at[0]].is_open:
            (listener.leave if group in listener.groups else listener.join)(group)

    def reload(self):
        services = [each for each in self.world.config["services"] if each is not TELEVISION]
        self.world.reload(services=self.pick([services, [*services, TELEVISION]]))

    def move_host(self):
        world, host = self.world, self.world.hosts[self.pick([1, 17, 18, 34])]
        dpid = self.pick(range(1, 7))
        if world.connections[host.at[0]].is_open and world.connections[dpid].is_open:
            self.judge.harm(host.at[0], dpid, seconds=0)
            world.move_host(host, dpid)
            host.announce()

    def finish(self):
        self.world.reload(services=[])
        super().finish()


def _address(host, is_ipv6):
    return host.ipv6 if is_ipv6 else host.ip


def priorities_in(world):
    return {rule.priority for switch in world.switches.values() for rule in switch.flows.values()}


@pytest.mark.parametrize("seed", SEEDS)
def test_the_promises_of_every_kind_of_end_hold_through_a_random_history(seed):
    history = EndsHistory(seed)
    before = priorities_in(history.world)
    if seed % 2:
        history.world.reload(services=[TELEVISION])
        history.world.run(2)
    for _ in range(STEPS):
        history.step()
    history.finish()
    history.world.run(35)
    assert priorities_in(history.world) <= before
