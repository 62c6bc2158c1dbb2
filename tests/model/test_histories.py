"""Random histories of requests and faults, in which each may come before the last has settled.

The oracle judges after every step, and checks the switches after every change to a rule.
`QOS_APP_MODEL_SEEDS=500` runs that many. A failure prints its history, and repeats with its seed.
"""

import os

import pytest

from qos_app.openflow.inheritance import INHERITANCE_TIME
from tests.model.client import Client
from tests.model.consistency import indexes_equal_recompute
from tests.model.oracle import Oracle
from tests.model.world import World

SEEDS = range(int(os.environ.get("QOS_APP_MODEL_SEEDS", "8")))
STEPS = 80
VOICE = {"name": "voice", "match": {"dscp": "EF"}, "bandwidth": "3M", "max_delay": "25ms"}
SAFE = {"name": "safe", "match": {"dst_port": "6000-6009"}, "bandwidth": "4M", "protect": True}
URGENT = {**VOICE, "priority": 2, "avoid": [6]}
STRICT = {**SAFE, "bandwidth": "6M", "protect": False, "on_refusal": "drop"}
CONFIG = {"flows": {"idle_timeout": "20s"}, "services": [VOICE, SAFE]}
RELOADS = [
    {"services": [VOICE, SAFE]},
    {"services": [STRICT, VOICE]},
    {"services": [URGENT, SAFE]},
    {"monitor": {"interval": "500ms"}},
    {"monitor": {"interval": "1s"}},
    {"links": {"default_capacity": "7Mbps"}},
    {"links": {"default_capacity": "10Mbps"}},
]
CABLES = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (1, 4), (2, 5), (2, 3)]
OPTIONS = {3: {"meters": False}, 5: {"queues": True}, 6: {"groups": False}}
# Few, so that their flows compete.
PAIRS = [(1, 4), (1, 4), (2, 4), (1, 5), (4, 1), (6, 3), (3, 5)]
PAUSES = [0, 0.001, 0.003, 0.01, 0.03, 0.03, 0.3, 1.5]


class History:
    def __init__(self, seed):
        world = self.world = World(CABLES, CONFIG, seed, OPTIONS)
        world.channel_delay = 0.0002, 0.002
        for cable in world.cables:
            cable.delay_ms = world.random.uniform(1, 10)
        world.start().introduce_hosts()
        self.api = Client(world)
        self.oracle = Oracle(self.api)
        self.ports = iter(range(7000, 9000, 10))
        world.after_message = self.oracle.in_the_switches

    def pick(self, options):
        choice = self.world.random.choice(list(options))
        print("     ", getattr(choice, "ends", choice))
        return choice

    def step(self):
        weights = {
            self.reserve: 10, self.release: 5, self.send: 8, self.reload: 2, self.move_host: 2,
            self.cut_or_mend: 2, self.hurt_a_link_in_use: 5, self.run_out_of_room: 3,
            self.refuse_rules_at_random: 1, self.confirm_late: 1, self.break_or_mend_the_store: 1,
            self.lose_or_regain_a_switch: 2, self.restart: 1, self.mend_everything: 3,
            self.delete_every_rule: 1, self.settle: 1, self.change: 6, self.drain_or_stop: 2,
            self.set_the_clock: 0.5,
        }  # fmt: skip
        (action,) = self.world.random.choices(list(weights), list(weights.values()))
        print(f"{self.world.now:.3f} {action.__name__}")
        action()
        self.pass_time(self.world.random.choice(PAUSES))
        indexes_equal_recompute(self.world)

    def pass_time(self, seconds):
        """Its start is looked at closely, since that is when rules are on their way."""
        for step in (0.003,) * 4 + (0.02,) * 3 + (0.4,) * 4 + (seconds,):
            self.world.run(min(step, seconds))
            self.oracle.always()
            if (seconds := seconds - step) <= 0:
                return

    # What users do.

    def reserve(self):
        port = next(self.ports)
        self.api.ask_for(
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
                {"end": later(1)},
                {"via": [2]},
                {"path": [1, 2, 3, 4], "via": None, "bidirectional": True},
                {"avoid": ["1:4"]},
            ]
        )

    def change(self):
        if made := self.acknowledged():
            demand = self.pick(
                [
                    *({"bandwidth": f"{mbps}Mbps"} for mbps in (0, 1, 5, 9)),
                    *({"max_delay": "15ms"}, {"protect": True}, {"protect": False}, {}),
                ]
            )
            self.api.begin("PATCH", self.pick(sorted(made)), demand | self.more_terms())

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
            self.api.begin("DELETE", self.pick(sorted(made)))

    def send(self):
        src, dst = (self.world.hosts[number] for number in self.pick(PAIRS))
        port, dscp = self.pick([9, 6001, 6001]), self.pick([0, 10, 46])
        src.send(src.frame(dst, port, dscp, ipv6=self.pick([True, False, False])))

    def reload(self):
        self.world.reload(**self.pick(RELOADS))

    def move_host(self):
        world, host, dpid = self.world, self.world.hosts[self.pick([1, 4])], self.pick(range(1, 7))
        if world.connections[host.at[0]].is_open and world.connections[dpid].is_open:
            world.move_host(host, dpid)
            host.announce()

    # What goes wrong.

    def cut_or_mend(self):
        cable = self.pick(self.world.cables)
        self.world.set_cut(cable, not cable.is_cut)

    def hurt_a_link_in_use(self):
        used = [link["src"] for flow in self.api.get("/v1/flows") for link in flow["links"]]
        cable = self.world.plugged[tuple(self.pick(used).values())] if used else None
        how = self.pick(["cut", "cut", "slow", "silent"]) if cable and not cable.is_cut else None
        if how == "cut":
            self.world.set_cut(cable)
        elif how == "slow":
            cable.delay_ms = 30
        elif how == "silent" and self.is_listed(cable):  # as in `restart`
            cable.silent_from.update(cable.ends)

    def is_listed(self, cable):
        return any(tuple(link["src"].values()) in cable.ends for link in self.api.get("/v1/links"))

    def run_out_of_room(self):
        switch, left = self.world.switches[self.pick(range(1, 7))], self.pick([0, 0, 1, 2])
        if (what := self.pick(["rule", "rule", "meter", "group"])) == "rule":
            switch.table_size = len(switch.flows) + left
        else:
            switch.room[what] = len(getattr(switch, what + "s")) + left

    def refuse_rules_at_random(self):
        chance, switch = self.world.random, self.world.switches[self.pick(range(1, 7))]
        switch.refuses = lambda rule: rule.is_a_flows and chance.random() < 0.4

    def set_the_clock(self):
        self.world.set_clock(self.pick([-20, 3, 20]))

    def confirm_late(self):
        self.world.barrier_lag[self.pick(range(1, 7))] = self.pick([0.02, 0.5])

    def break_or_mend_the_store(self):
        store = self.world.store
        store.failure = None if store.failure else "the disk is full"

    def lose_or_regain_a_switch(self):
        if not self.world.connections[dpid := self.pick(range(1, 7))].is_open:
            self.world.connect(dpid)
            return
        self.world.disconnect(dpid)
        if self.pick(["it reboots", None]):
            self.world.switches[dpid].wipe()

    def delete_every_rule(self):
        self.world.switches[self.pick(range(1, 7))].remove(lambda rule: True)

    def restart(self):
        world, owed = self.world, self.owed()
        world.kill()
        for cable in world.cables:  # or it would pass for two hosts' ports; see docs/limits.md
            if cable.silent_from:
                world.set_cut(cable)
                cable.silent_from.clear()
        world.run(self.pick(PAUSES))
        world.start(connect=False, settle=0)
        assert owed <= self.listed()
        gap = self.pick([0, 0.3])
        for dpid in world.random.sample(list(world.switches), len(world.switches)):
            world.connect(dpid)
            self.pass_time(gap)

    def mend_everything(self):
        world = self.world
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
        self.pass_time(4)
        self.world.introduce_hosts()
        self.pass_time(12)
        self.oracle.at_rest()

    def finish(self):
        """With every fault mended, all is as promised. With all released, nothing is left."""
        api = self.api
        self.mend_everything()
        self.settle()
        assert self.owed() <= self.listed()
        assert self.listed().isdisjoint(r.url for r in api.requests if r.status == 204)
        drains = [f"/v1/drains/{drain['id']}" for drain in api.get("/v1/drains")]
        for url in [*drains, *sorted(self.listed())]:
            assert api.release(url) == 204 or url not in self.owed()
        self.oracle.all_hosts_can_talk()
        self.world.run(INHERITANCE_TIME)
        deadline = self.world.now + 60  # a refused flow's idle time starts again when it gets in
        while api.get("/v1/flows") and self.world.now < deadline:
            self.world.run(5)
        assert not api.get("/v1/flows")
        self.world.run(2)
        self.oracle.nothing_is_left_over()
        self.oracle.bookings_are_those_of_the_flows()
        assert not self.world.store.texts
        assert not api.get("/v1/stats")["faults"].keys() & {"loops", "internal_errors"}

    def acknowledged(self):
        made = {
            r.response.location
            for r in self.api.requests
            if r.status == 201 and "drain" not in r.url
        }
        return made - {r.url for r in self.api.requests if r.status in (204, 404)}

    def owed(self):
        """A release that was never answered, or failed, may yet have reached the store."""
        may_be_over = {
            r.response.location if r.status == 201 else r.url
            for r in self.api.requests
            if r.method == "DELETE" or (r.body or {}).get("end")
        }
        return self.acknowledged() - may_be_over

    def listed(self):
        return {f"/v1/reservations/{entry['id']}" for entry in self.api.get("/v1/reservations")}


@pytest.mark.parametrize("seed", SEEDS)
def test_the_promises_hold_through_a_random_history(seed):
    history = History(seed)
    for _ in range(STEPS):
        history.step()
    history.finish()
