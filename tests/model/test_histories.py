"""Random histories of requests and faults, in which each may come before the last has settled.

The oracle judges after every step, and checks the switches after every change to a rule.
`QOS_APP_MODEL_SEEDS=500` runs that many, and `1000-1499` those. A failure prints its history, and
repeats with its seed.
"""

import os
from functools import partial
from random import Random

import pytest

from qos_app.openflow.inheritance import INHERITANCE_TIME
from tests.model.client import Client
from tests.model.consistency import indexes_equal_recompute, nothing_is_remembered
from tests.model.fairness import Fairness
from tests.model.oracle import Oracle
from tests.model.world import World

FIRST, _, LAST = os.environ.get("QOS_APP_MODEL_SEEDS", "12").rpartition("-")
SEEDS = range(int(FIRST), int(LAST) + 1) if FIRST else range(int(LAST))
STEPS = 80
VOICE = {"name": "voice", "match": {"dscp": "EF"}, "bandwidth": "3M", "max_delay": "25ms"}
SAFE = {"name": "safe", "match": {"dst_port": "6000-6009"}, "bandwidth": "4M", "protect": True}
URGENT = {**VOICE, "priority": 2, "avoid": [6]}
STRICT = {**SAFE, "bandwidth": "6M", "protect": False, "on_refusal": "drop"}
CONFIG = {"flows": {"idle_timeout": "10s"}, "services": [VOICE, SAFE]}
RELOADS = [
    {"services": [VOICE, SAFE]},
    {"services": [STRICT, VOICE]},
    {"services": [URGENT, SAFE]},
    {"monitor": {"interval": "500ms"}},
    {"monitor": {"interval": "1s"}},
]
CABLES = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (1, 4), (2, 5), (2, 3)]
OPTIONS = {3: {"meters": False}, 5: {"queues": True}, 6: {"groups": False}}
# Few, so that their flows compete.
PAIRS = [(1, 4), (1, 4), (2, 4), (1, 5), (4, 1), (6, 3), (3, 5)]
PAUSES = [0, 0.001, 0.003, 0.01, 0.03, 0.03, 0.3, 1.5]
# A fault excuses a loss, so most of what is unfair shows only in a history that has few.
FAULT_RATES = [1, 0.2, 0]


class History:
    def __init__(self, seed):
        world = self.world = World(CABLES, CONFIG, seed, OPTIONS)
        self.chance = Random(seed)
        """Apart from the world's, so that a seed keeps its history when the messages change."""
        world.channel_delay = 0.0002, 0.002
        for cable in world.cables:
            cable.delay_ms = self.chance.uniform(1, 10)
        world.start().introduce_hosts()
        self.api = Client(world)
        self.oracle = Oracle(self.api)
        self.judge = Fairness(self.oracle)
        self.fault_rate = FAULT_RATES[seed % len(FAULT_RATES)]
        self.ports = iter(range(7000, 9000, 10))
        world.after_message = self.oracle.in_the_switches

    def pick(self, options):
        choice = self.chance.choice(list(options))
        print("     ", getattr(choice, "ends", choice))
        return choice

    def step(self):
        faults = {
            self.move_host: 2, self.cut_or_mend: 2, self.hurt_a_link_in_use: 5,
            self.run_out_of_room: 3, self.refuse_rules_at_random: 1, self.confirm_late: 1,
            self.break_or_mend_the_store: 1, self.lose_or_regain_a_switch: 2,
            self.delete_every_rule: 1, self.set_the_clock: 0.5, self.change_the_capacity: 0.6,
        }  # fmt: skip
        weights = {
            self.reserve: 8, self.try_and_reserve: 3, self.change: 6, self.release: 5, self.send: 7,
            self.drain_or_stop: 2, self.reload: 1.4, self.restart: 1, self.settle: 1,
            self.start_or_stop_talking: 1.5,
            self.mend_everything: 3 * self.fault_rate**0.5,
            **{fault: weight * self.fault_rate for fault, weight in faults.items()},
        }  # fmt: skip
        (action,) = self.chance.choices(list(weights), list(weights.values()))
        print(f"{self.world.now:.3f} {action.__name__}")
        action()
        self.pass_time(self.chance.choice(PAUSES))
        indexes_equal_recompute(self.world)

    def pass_time(self, seconds):
        """Its start is looked at closely, for as long as anything is on its way."""
        is_still = False
        for step in (0.003,) * 4 + (0.02,) * 3 + (0.4,) * 4 + (seconds,):
            before = self.changes()
            self.world.run(min(step, seconds))
            seconds -= step
            if seconds <= 0 or not is_still or self.changes() != before:
                flows = self.judge.always()
                is_still = all(flow["state"] != "installing" for flow in flows)
            if seconds <= 0:
                return

    def changes(self):
        return sum(switch.changes for switch in self.world.switches.values())

    # What users do.

    def reserve(self):
        self.some_request()()

    def try_and_reserve(self):
        """With nothing between them, a dry run and its request are decided alike."""
        ask = self.some_change() if self.pick([True, False, False]) else self.some_request()
        if not ask or (dry := ask(dry_run=True)).status not in (200, 409):
            return
        victims = dry.response.json.get("preempts", [])
        allowed = self.pick([victims, victims, victims[1:]])
        real = ask(may_preempt=allowed)
        if self.world.context.work.is_under_way:  # it is decided in slices, so time does pass
            return
        if dry.status == 409:
            assert (real.status, real.response.json["cause"]) == (409, dry.response.json["cause"])
        else:
            assert (real.status == 409) == (allowed != victims), (dry, real)

    def some_request(self):
        port = next(self.ports)
        return partial(
            self.api.ask_for,
            *self.pick(PAIRS),
            self.pick([port, port, f"{port}-{port + 2}"]),
            bandwidth=self.pick(["0Mbps", "2Mbps", "4Mbps", "6Mbps", "8Mbps"]),
            max_delay=self.pick(["15ms", "40ms", None]),
            protect=self.pick([True, False, False]),
            **self.more_terms(),
        )

    def more_terms(self):
        later = self.world.time_in
        return self.pick(
            [
                *[{}] * 4,
                *({"priority": priority} for priority in (0, 1, 3)),
                {"bidirectional": True},
                {"bidirectional": False, "start": None, "end": None, "via": None},
                {"bidirectional": True, "priority": 2, "start": later(0.5)},
                {"start": later(0.1), "end": later(2)},
                {"start": later(3), "end": later(30), "priority": 1},
                {"start": later(1000)},
                {"start": later(1000), "priority": 4},
                {"start": self.some_end() or later(2), "end": None},
                {"end": later(1)},
                {"via": [2]},
                {"path": [1, 2, 3, 4], "via": None, "bidirectional": True},
                {"avoid": ["1:4"]},
            ]
        )

    def some_end(self):
        """So that one reservation follows another at once."""
        ends = [contract.terms.end for contract in self.judge.account.contracts.values()]
        return max(filter(None, ends), default=None)

    def change(self):
        if ask := self.some_change():
            ask()

    def some_change(self):
        if not (made := self.acknowledged()):
            return None
        demand = self.pick(
            [
                *({"bandwidth": f"{mbps}Mbps"} for mbps in (0, 1, 5, 9)),
                *({"max_delay": "15ms"}, {"protect": True}, {"protect": False}, {}),
            ]
        )
        url, body = self.pick(made), demand | self.more_terms()
        return lambda **more: self.api.begin("PATCH", url, body | more)

    def drain_or_stop(self):
        if (drains := self.api.get("/v1/drains")) and self.pick([True, False]):
            self.api.begin("DELETE", f"/v1/drains/{self.pick(drains)['id']}")
        else:
            switch, port = self.pick(self.pick(self.world.cables).ends)
            self.api.begin(
                "POST", "/v1/drains", {"switch": switch, "port": self.pick([port, None])}
            )

    def release(self):
        if made := self.acknowledged():
            self.api.begin("DELETE", self.pick(made))

    def send(self):
        src, dst = (self.world.hosts[number] for number in self.pick(PAIRS))
        port, dscp = self.pick([9, 6001, 6001]), self.pick([0, 10, 46])
        src.send(src.frame(dst, port, dscp, ipv6=self.pick([True, False, False])))

    def start_or_stop_talking(self):
        """A service's flow that goes on sending, at 80 kbit/s."""
        talkers, world = self.judge.talkers, self.world
        if len(talkers) > self.pick([1, 2]):
            talkers.remove(min(talkers))
            return
        src, dst = (world.hosts[number] for number in self.pick(PAIRS))
        talkers.add(talker := (src.ip, 30000 + next(self.ports)))
        port, dscp = self.pick([(9, 46), (6001, 0)])
        frame = src.frame(dst, port, dscp, src_port=talker[1], payload=bytes(1200))

        def talk():
            if talker in talkers:
                src.send(frame)
                world.at(world.now + 0.125, talk)

        talk()

    def reload(self):
        self.world.reload(**self.pick(RELOADS))

    def move_host(self):
        world, host, dpid = self.world, self.world.hosts[self.pick([1, 4])], self.pick(range(1, 7))
        if world.connections[host.at[0]].is_open and world.connections[dpid].is_open:
            self.judge.harm(host.at[0], dpid, seconds=0)
            world.move_host(host, dpid)
            host.announce()

    # What goes wrong.

    def cut_or_mend(self):
        cable = self.pick(self.world.cables)
        self.judge.harm(cable)
        self.world.set_cut(cable, not cable.is_cut)

    def hurt_a_link_in_use(self):
        used = [link["src"] for flow in self.api.get("/v1/flows") for link in flow["links"]]
        cable = self.world.plugged[tuple(self.pick(used).values())] if used else None
        how = self.pick(["cut", "cut", "slow", "silent"]) if cable and not cable.is_cut else None
        if how:
            self.judge.harm(cable)
        if how == "cut":
            self.world.set_cut(cable)
        elif how == "slow":
            cable.delay_ms = 30
        elif how == "silent" and self.is_listed(cable):  # as in `restart`
            cable.silent_from.update(cable.ends)

    def is_listed(self, cable):
        return any(tuple(link["src"].values()) in cable.ends for link in self.api.get("/v1/links"))

    def harm_a_switch(self, **how_long):
        self.judge.harm(dpid := self.pick(range(1, 7)), **how_long)
        return self.world.switches[dpid]

    def change_the_capacity(self):
        self.judge.harm(*self.world.cables, seconds=0)
        self.world.reload(links={"default_capacity": self.pick(["7Mbps", "10Mbps"])})

    def run_out_of_room(self):
        switch, left = self.harm_a_switch(), self.pick([0, 0, 1, 2])
        if (what := self.pick(["rule", "rule", "meter", "group"])) == "rule":
            switch.table_size = len(switch.flows) + left
        else:
            switch.room[what] = len(getattr(switch, what + "s")) + left

    def refuse_rules_at_random(self):
        chance, switch = self.world.random, self.harm_a_switch()
        switch.refuses = lambda rule: rule.is_a_flows and chance.random() < 0.4

    def set_the_clock(self):
        self.judge.harm(*self.world.cables, seconds=0)
        self.world.set_clock(self.pick([-20, 3, 20]))

    def confirm_late(self):
        self.world.barrier_lag[self.harm_a_switch().dpid] = self.pick([0.02, 0.5])

    def break_or_mend_the_store(self):
        store = self.world.store
        store.failure = None if store.failure else "the disk is full"

    def lose_or_regain_a_switch(self):
        if not self.world.connections[dpid := self.harm_a_switch().dpid].is_open:
            self.world.connect(dpid)
            return
        self.world.disconnect(dpid)
        if self.pick(["it reboots", None]):
            self.world.switches[dpid].wipe()

    def delete_every_rule(self):
        self.harm_a_switch(seconds=0).remove(lambda rule: True)

    def restart(self):
        world = self.world
        if world.store.failure:  # its records may be out of date
            self.judge.harm(*world.cables)
        world.kill()
        for cable in world.cables:  # or it would pass for two hosts' ports; see docs/limits.md
            if cable.silent_from:
                world.set_cut(cable)
                cable.silent_from.clear()
        world.run(self.pick(PAUSES))
        world.start(connect=False, settle=0)
        self.judge.restarted()
        self.judge.always()
        gap = self.pick([0, 0.3])
        for dpid in self.chance.sample(list(world.switches), len(world.switches)):
            world.connect(dpid)
            self.pass_time(gap)

    def mend_everything(self):
        world = self.world
        self.judge.mended()
        world.store.failure, world.barrier_lag = None, {}
        for cable in world.cables:
            cable.silent_from.clear()
            cable.delay_ms = min(cable.delay_ms, 10)
            if cable.is_cut:
                world.set_cut(cable, False)
        for dpid, switch in world.switches.items():
            switch.make_room()
            if not world.connections[dpid].is_open:
                world.connect(dpid)

    # What must hold.

    def settle(self):
        """Only a fault or a restart takes long to get over."""
        long_enough = self.judge.disturbed_at + 16
        self.pass_time(4 if long_enough > self.world.now else 1)
        self.world.introduce_hosts()
        self.pass_time(max(3, long_enough - self.world.now))
        self.judge.at_rest()

    def finish(self):
        """With every fault mended, all is as promised. With all released, nothing is left."""
        api = self.api
        self.mend_everything()
        self.settle()
        self.judge.talkers.clear()
        drains = [f"/v1/drains/{drain['id']}" for drain in api.get("/v1/drains")]
        for url in [*drains, *self.acknowledged()]:
            api.release(url)
        self.judge.always()
        assert not self.acknowledged()
        self.oracle.all_hosts_can_talk()
        self.world.run(max(0, self.judge.restarted_at + 5 + INHERITANCE_TIME - self.world.now))
        deadline = self.world.now + 60  # a refused flow's idle time starts again when it gets in
        while api.get("/v1/flows") and self.world.now < deadline:
            self.world.run(2)
        assert not api.get("/v1/flows")
        self.world.run(2)
        self.oracle.nothing_is_left_over()
        self.oracle.bookings_are_those_of_the_flows()
        assert not self.world.store.texts
        nothing_is_remembered(self.world)
        assert not api.get("/v1/stats")["faults"].keys() & {"loops", "internal_errors"}

    def acknowledged(self):
        return [f"/v1/reservations/{flow_id}" for flow_id in self.judge.account.contracts]


RARE = {
    3141: "a flow that gets no new rules after a restart is still on a drained switch",
    3421: "the rules of a failed attempt outrank those of a plain flow",
    3482: "a pre-emption needs room beside flows that are yet to be read back",
    4044: "a flow is pre-empted after its host has moved, and before it has followed",
}


@pytest.mark.parametrize("seed", SEEDS if FIRST else [*SEEDS, *RARE])
def test_the_promises_hold_through_a_random_history(seed):
    history = History(seed)
    for _ in range(STEPS):
        history.step()
    history.finish()
