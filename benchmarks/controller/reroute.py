"""A link that carries every flow fails."""

from bisect import bisect
from collections.abc import Iterator
from itertools import islice
from time import monotonic

import networkx as nx

from benchmarks.controller.bench import Options, Row, bench
from benchmarks.controller.load import wire
from benchmarks.controller.load.hosts import FLOW_FIELDS
from benchmarks.controller.load.network import BenchmarkError, Network, mesh
from benchmarks.controller.load.table import Rule
from benchmarks.controller.load.traffic import SERVICE_PORT, random_flows, set_up, verify
from benchmarks.controller.process import OURS, VOICE

_LESSER_PORT = SERVICE_PORT + 1
_LESSER = {**VOICE, "name": "lesser", "match": {"protocol": "udp", "dst_port": _LESSER_PORT}}
_QUIET_TIME = 2.0


def reroute(options: Options) -> Iterator[Row]:
    """Flows are set up while one link joins two meshes. Then another comes up, and it fails."""
    half = options.setup_switches // 2
    graph = nx.disjoint_union(mesh(half), mesh(half))
    with bench(OURS, graph, options, {"services": [VOICE, _LESSER]}) as run:
        network = run.network
        doomed, spare = network.add_link(0, half), network.add_link(1, half + 1)
        network.links += doomed, spare
        network.set_link(spare, False)
        run.discover()
        run.announce_hosts()
        middle = len(network.hosts) // 2
        crossing = random_flows(network.hosts[:middle], network.hosts[middle:])
        flows = [
            flow._replace(dst_port=_LESSER_PORT) if number % 2 else flow
            for number, flow in enumerate(islice(crossing, options.rerouted_flows))
        ]
        with run.controller.measure("set-up before the failure"):
            setup_seconds = set_up(network, flows, in_flight=len(flows)).seconds
        verify(network, flows)
        network.set_link(spare, True)
        run.wait_for_links()
        network.run_for(1)

        with run.controller.measure("reroute"):
            network.set_link(doomed, False)
            moved_after = _watch_moves(network)
        verify(network, flows, sample=len(flows))
        yield from run.troubles()
    if any(flow.identity not in moved_after for flow in flows):
        raise BenchmarkError("some flows were not on the link that failed")

    seconds = max(moved_after.values())
    figures = f"{seconds:.2f} s; set up in {setup_seconds:.2f} s"
    yield Row(f"{len(flows):,} flows rerouted", figures, setup_seconds / seconds, at_least=2)
    first, second = (sorted(moved_after[flow.identity] for flow in flows[k::2]) for k in (0, 1))
    in_order = sum(bisect(first, moment) for moment in second) / (len(first) * len(second))
    figures = f"the first service's last flow after {first[-1]:.2f} s"
    yield Row("pairs rerouted in order of importance", figures, 100 * in_order, "%", at_least=90)


def _watch_moves(network: Network) -> dict[tuple[int, ...], float]:
    """By flow, the seconds until its last new rule arrived."""
    start = monotonic()
    arrivals: list[tuple[float, bytes]] = []
    network.on_flow_mod = lambda body: arrivals.append((monotonic(), body))
    network.run_until(
        lambda: arrivals and monotonic() - arrivals[-1][0] > _QUIET_TIME, "the rules to settle"
    )
    moved_after = {}
    for moment, body in arrivals:
        rule = Rule(body)
        fields = {field: value for field, value, _ in wire.match_fields(rule.match)}
        if rule.is_added and fields.keys() >= set(FLOW_FIELDS):
            moved_after[tuple(fields[field] for field in FLOW_FIELDS)] = moment - start
    return moved_after
