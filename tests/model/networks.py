"""Small worlds that tests share."""

from qos_app.control.network.topology import Endpoint, switches_of
from tests.model.client import Client
from tests.model.oracle import Oracle
from tests.model.world import World

# From 1 to 4: two hops take 30 ms, three hops take 6 ms.
DIAMOND = [(1, 2, 15), (2, 4, 15), (1, 3, 2), (3, 5, 2), (5, 4, 2)]
SLOW, FAST = [1, 2, 4], [1, 3, 5, 4]
SQUARE = [(1, 2, 2), (2, 4, 2), (1, 3, 3), (3, 4, 3)]
VOICE = {"name": "voice", "match": {"dst_port": 5060}, "bandwidth": "1Mbps", "max_delay": "20ms"}


def running(cables, *services, switch_options=None, **config):
    world = World(cables, {"services": list(services), **config}, switch_options=switch_options)
    return world.start().introduce_hosts()


def watched(cables, *services, **config):
    world = running(cables, *services, **config)
    api = Client(world)
    oracle = Oracle(api)
    world.after_message = oracle.in_the_switches
    return world, api, oracle


def run_watched(oracle, seconds, step=0.05):
    for _ in range(round(seconds / step)):
        oracle.world.run(step)
        oracle.always()


def judge(world):
    return Oracle(Client(world))


def path_of(flow):
    return switches_of(flow.traffic.src, flow.confirmed.path)


def link(world, a, b):
    at = next(end for end in world.cable(a, b).ends if end[0] == a)
    return world.context.topology.leaving.get(Endpoint(*at))


def call(world, src=1, dst=4, port=5060, **options):
    """Send one packet, and return the newest flow of its sender."""
    sender = world.hosts[src]
    sender.send(sender.frame(world.hosts[dst], port, **options))
    world.run(0.2)
    return [flow for flow in world.flows if flow.traffic.macs[0] == sender.mac][-1]


def numbers(frames):
    return [int.from_bytes(frame[-4:], "big") for frame in frames]


def history(flow):
    return [event.kind for event in flow.history]
