"""Random requests, failures, reconnects and restarts, with the invariants checked after each."""

import os

import pytest

from qos_app.control.flows.flow import Flow
from qos_app.openflow.fabric import INHERITANCE_TIME
from tests.model import invariants
from tests.model.world import World

SEEDS = range(int(os.environ.get("QOS_APP_MODEL_SEEDS", "6")))
STEPS = 30
CONFIG = {
    "monitor": {"interval": "1s"},
    "flows": {"idle_timeout": "20s"},
    "services": [
        {"name": "voice", "match": {"dscp": "EF"}, "bandwidth": "1M", "max_delay": "25ms"},
        {"name": "safe", "match": {"dst_port": "6000-6009"}, "bandwidth": "2M", "protect": True},
    ],
}
CABLES = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (1, 4), (2, 5), (2, 3)]


class History:
    def __init__(self, seed):
        self.world = World(CABLES, CONFIG, seed, {3: {"meters": False}, 6: {"groups": False}})
        self.random = self.world.random
        self.world.channel_delay = 0.0002, 0.002
        for cable in self.world.cables:
            cable.delay_ms = self.random.uniform(1, 10)
        self.world.start().introduce_hosts()
        self.acknowledged = set()
        self.restarted_at = float("-inf")
        self.ports = iter(range(7000, 8000))

    def reserve(self):
        answers = [self._ask() for _ in range(self.random.randint(1, 3))]
        self.world.run_until(lambda: all(answers), 10)
        self.acknowledged |= {answer.id for (answer,) in answers if isinstance(answer, Flow)}

    def release(self):
        if self.acknowledged:
            chosen = self.random.choice(sorted(self.acknowledged))
            assert isinstance(self.world.release(chosen), Flow)
            self.acknowledged.remove(chosen)

    def send(self):
        for _ in range(3):
            src, dst = self.random.sample(list(self.world.hosts.values()), 2)
            port, dscp = self.random.choice([(9, 0), (9, 46), (6001, 0), (6001, 46)])
            src.send(src.frame(dst, port, dscp, ipv6=self.random.random() < 0.3))

    def cut_or_mend(self):
        cable = self.random.choice(self.world.cables)
        self.world.set_cut(cable, not cable.is_cut)

    def mend_all(self):
        for cable in self.world.cables:
            cable.silent_from.clear()
            if cable.is_cut:
                self.world.set_cut(cable, False)
        # A link that was silent since the controller started looks like two hosts' ports until
        # the next probe.
        self.world.run(1.1)

    def silence(self):
        cable = self.random.choice(self.world.cables)
        if not cable.is_cut:
            cable.silent_from.update(cable.ends)
            self.world.run(2)

    def change_delay(self):
        self.random.choice(self.world.cables).delay_ms = self.random.choice([2, 8, 30])

    def lose_or_regain_switch(self):
        dpid = self.random.choice(list(self.world.switches))
        if self.world.connections[dpid].is_open:
            self.world.disconnect(dpid)
        else:
            self.world.connect(dpid)

    def reboot_switch(self):
        dpid = self.random.choice(list(self.world.switches))
        self.world.disconnect(dpid)
        self.world.switches[dpid].wipe()
        self.world.run(self.random.uniform(0, 1))
        self.world.connect(dpid)

    def restart(self):
        """Killed at any moment, perhaps half way through a reservation or a move."""
        world = self.world
        answers = self._ask()
        self.random.choice([self.cut_or_mend, self.send])()
        world.run(self.random.uniform(0, 0.04))
        world.kill()
        self.acknowledged |= {answer.id for answer in answers if isinstance(answer, Flow)}
        world.run(self.random.uniform(0, 1))
        world.start(connect=False, settle=0)
        found = {flow.id for flow in world.controller.reservations.acknowledged()}
        assert self.acknowledged <= found
        assert len(found - self.acknowledged) <= 1
        self.acknowledged = found
        for dpid in self.random.sample(list(world.switches), len(world.switches)):
            world.connect(dpid)
            world.run(self.random.uniform(0, 0.6))
        self.restarted_at = world.now
        world.introduce_hosts().run(4)

    def _ask(self):
        src, dst = self.random.sample(list(self.world.hosts), 2)
        return self.world.ask(
            src,
            dst,
            next(self.ports),
            bandwidth=f"{self.random.randint(1, 6)}Mbps",
            max_delay=self.random.choice(["15ms", "40ms", None]),
            protect=self.random.random() < 0.4,
        )

    def step(self):
        weights = {
            self.reserve: 5, self.send: 4, self.release: 2, self.cut_or_mend: 3, self.mend_all: 1,
            self.silence: 1, self.change_delay: 2, self.lose_or_regain_switch: 1,
            self.reboot_switch: 1, self.restart: 1,
        }  # fmt: skip
        (action,) = self.random.choices(list(weights), list(weights.values()))
        print(f"{self.world.now:.2f} {action.__name__}")
        action()
        for _ in range(16):
            self.world.run(0.25)
            invariants.always(self.world)
        invariants.at_rest(self.world)
        assert {f.id for f in self.world.flows if f.is_reservation} == self.acknowledged
        if self.world.now - self.restarted_at > INHERITANCE_TIME:
            self.world.run_until_still()
            invariants.no_orphans(self.world)


@pytest.mark.parametrize("seed", SEEDS)
def test_invariants_hold_through_a_random_history(seed):
    history = History(seed)
    world = history.world
    for _ in range(STEPS):
        history.step()

    history.mend_all()
    for dpid, connection in world.connections.items():
        if not connection.is_open:
            world.connect(dpid)
    while history.acknowledged:
        history.release()
    world.run(INHERITANCE_TIME + 20)
    invariants.at_rest(world)
    invariants.no_orphans(world)
    assert not world.flows
    assert not world.store.texts
    assert not world.context.flows.reserved_bps
    assert not world.faults.keys() & {"switch_errors", "missing_rules", "loops"}
