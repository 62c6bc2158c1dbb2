"""Plain learning switches between ours. The judge is what the hosts receive."""

from collections import Counter
from itertools import permutations

import pytest

from tests.model import packets
from tests.model.client import Client
from tests.model.networks import numbers
from tests.model.oracle import broadcast_of
from tests.model.world import Host, World

either_kind = pytest.mark.parametrize("passes_lldp", [False, True], ids=["drops", "passes"])


class Socket(Host):
    """One port of a learning switch, which is a host as far as the world can tell."""

    def __init__(self, bridge, deliver):
        self.bridge, self.deliver = bridge, deliver

    def receive(self, frame):
        self.bridge.forward(self, frame)


class Bridge:
    def __init__(self, world, dpids, passes_lldp):
        self.world, self.passes_lldp = world, passes_lldp
        self.sockets, self.learned, self.carried = [], {}, 0
        for dpid in dpids:
            self.plug_into(dpid)

    def plug_into(self, dpid):
        at = self.world.new_port(dpid)
        socket = Socket(self, lambda frame: self.world.switches[dpid].receive(at[1], frame))
        self.world.plugged[at] = socket
        self.sockets.append(socket)

    def add_host(self, number):
        host = self.world.hosts[number] = Host(self.world, number, None)
        self.sockets.append(socket := Socket(self, host.receive))
        host.send = socket.receive
        return host

    def forward(self, source, frame):
        self.carried += 1
        assert self.carried < 20_000, "a storm"
        if frame[12:14] == b"\x88\xcc" and not self.passes_lldp:
            return
        self.learned[frame[6:12]] = source
        known = self.learned.get(frame[:6])
        for socket in [known] if known else self.sockets:
            if socket is not source:
                self.world.at(self.world.now + 0.001, lambda s=socket: s.deliver(frame))


def network(cables, bridges, passes_lldp, hosts_on_bridges=True):
    """Switches 1 to 3 each have a host. Each bridge joins some of them, and may have a host."""
    world = World([(1, 2), (2, 3)])
    for cable in list(world.cables):
        world.set_cut(cable)
    world.cables.clear()
    for cable in cables:
        world.add_cable(*cable)
    made = [Bridge(world, dpids, passes_lldp) for dpids in bridges]
    for number, bridge in enumerate(made if hosts_on_bridges else (), 7):
        bridge.add_host(number)
    return world.start(), made


def datagrams(host):
    """Those that are meant for it, since a learning switch floods what it cannot place."""
    arrived = ((frame, packets.fields(frame)) for frame in host.data())
    return [
        frame
        for frame, fields in arrived
        if fields[packets.PROTOCOL] == 17
        and fields[packets.ETH_DST] in (host.mac, packets.BROADCAST)
    ]


def all_is_delivered_once(world, ipv6=False):
    hosts = list(world.hosts.values())
    for src, dst in permutations(hosts, 2):
        world.stream(src, dst, 9, seconds=0.1, ipv6=ipv6)
        world.run(0.8)
        assert sorted(numbers(datagrams(dst))) == list(range(5)), (src.mac, dst.mac)
    world.introduce_hosts().run(1)
    for src in hosts:
        for host in hosts:
            host.data()
        src.send(broadcast_of(src))
        world.run(0.1)
        assert [len(datagrams(host)) for host in hosts] == [host is not src for host in hosts]


def traffic_stays_in_the_switches(world):
    api, pairs = Client(world), list(permutations(world.hosts.values(), 2))
    for seconds in 0.1, 1:
        before = api.get("/v1/stats")["packet_ins"]
        sent = Counter()
        for src, dst in pairs:
            dst.data()
            sent[dst] += world.stream(src, dst, 9, seconds)
        world.run(seconds + 0.5)
    assert {host: len(datagrams(host)) for host in sent} == sent
    assert api.get("/v1/stats")["packet_ins"] == before


SHAPES = {
    "between two": ([(2, 3)], [(1, 2)]),
    "between three": ([], [(1, 2, 3)]),
    "two in a row": ([], [(1, 2), (2, 3)]),
}
LOOPS = {
    "beside a cable": ([(1, 2), (2, 3)], [(1, 3)]),
    "twice on one switch": ([(1, 2), (2, 3)], [(2, 2)]),
    "two side by side": ([(2, 3)], [(1, 2), (1, 3)]),
    "three and a cable": ([(2, 3)], [(1, 2, 3)]),
}


@either_kind
@pytest.mark.parametrize("has_hosts", [False, True], ids=["bare", "with hosts"])
@pytest.mark.parametrize("shape", [*SHAPES, *LOOPS])
def test_every_host_reaches_every_other_once(shape, has_hosts, passes_lldp):
    world, _ = network(*(SHAPES | LOOPS)[shape], passes_lldp, has_hosts)
    all_is_delivered_once(world, ipv6=passes_lldp)
    traffic_stays_in_the_switches(world)
    assert shape in LOOPS or not world.faults["loops"]


def test_a_host_on_what_seems_a_cable_is_not_placed_on_the_segment_that_first_heard_it():
    world, (_, cable) = network([], [(1, 2), (2, 3)], passes_lldp=False, hosts_on_bridges=False)
    cable.passes_lldp = True
    world.run(4)
    cable.add_host(7).announce()
    world.run(0.01)
    world.hosts[1].send(world.hosts[1].frame(world.hosts[7], 9))
    world.run(0.6)
    assert len(datagrams(world.hosts[7])) == 1
    all_is_delivered_once(world)


@pytest.mark.parametrize("seed", range(6))
def test_a_learning_switch_is_not_told_where_a_host_is_while_that_is_in_doubt(seed):
    world, (_, cable) = network([], [(1, 2), (2, 3)], passes_lldp=False, hosts_on_bridges=False)
    cable.passes_lldp = True
    world.run(4)
    world.random.seed(seed)
    world.channel_delay = 0.0002, 0.02  # so that the host's answers can outrun what we say
    src, dst = world.hosts[1], cable.add_host(7)
    src.send(packets.arp(1, src.mac, src.ip, packets.BROADCAST, dst.ip))
    world.run(0.02)
    src.send(src.frame(dst, 9))
    world.run(1)
    assert len(datagrams(dst)) == 1


@either_kind
def test_reservations_cross_it_and_reach_its_hosts(passes_lldp):
    world, _ = network(*SHAPES["between two"], passes_lldp)
    api = Client(world)
    ways = {(7, 3): [2, 3], (1, 7): [1], (7, 1): [1], (1, 3): [1, 2, 3]}
    urls = {ends: api.reserve(*ends, 7000, bandwidth="1Mbps", max_loss="1%") for ends in ways}
    for (src, dst), url in urls.items():
        sent = world.stream(world.hosts[src], world.hosts[dst], 7000, seconds=2)
        world.run(2.2)
        marks = [packets.fields(frame)[packets.DSCP] for frame in datagrams(world.hosts[dst])]
        assert marks == [44] * sent
        assert (api.get(url)["state"], api.get(url)["path"]) == ("active", ways[src, dst])


def test_it_takes_over_from_a_cable_and_gives_way_to_it_again():
    world, _ = network(*LOOPS["beside a cable"], passes_lldp=False)
    all_is_delivered_once(world)
    for is_cut in True, False:
        world.set_cut(world.cable(1, 2), is_cut)
        world.run(1)
        sent = world.stream(world.hosts[1], world.hosts[3], 9, seconds=0.2)
        world.run(0.5)
        assert len(datagrams(world.hosts[3])) == sent
        all_is_delivered_once(world)


@either_kind
def test_a_loop_that_forms_with_no_port_coming_up_is_broken(passes_lldp):
    world, (one, other) = network([(1, 2), (2, 3)], [(1,), (3,)], passes_lldp)
    all_is_delivered_once(world)
    one.sockets += other.sockets
    for socket in other.sockets:
        socket.bridge = one
    world.hosts[2].send(broadcast_of(world.hosts[2]))
    world.run(2)
    for host in world.hosts.values():
        host.data()
    world.introduce_hosts()
    all_is_delivered_once(world)


@either_kind
def test_it_works_again_after_a_restart(passes_lldp):
    world, _ = network(*SHAPES["between two"], passes_lldp)
    all_is_delivered_once(world)
    world.kill()
    world.start(settle=2)
    all_is_delivered_once(world)
