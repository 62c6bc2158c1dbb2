"""What must hold of a world, checked from the switches' own tables and by recomputing."""

from collections import Counter

import networkx as nx

from qos_app.control.common.match import format_mac
from qos_app.control.common.rules import Kind
from qos_app.control.flows.flow import FlowTable
from qos_app.control.network.topology import switches_of
from qos_app.control.pipeline.flow_rules import flow_rules
from qos_app.control.pipeline.punts import punt_rules
from qos_app.openflow.cookies import cookie_of, kind_of
from tests.model import packets

CAPACITY_BPS = 10_000_000


def sample_of(world, flow):
    """(sender, receiver, a packet of the flow)."""
    src, dst = (world.hosts[mac] for mac in flow.macs)
    if flow.selector:
        return src, dst, src.frame(dst, flow.selector.dst_ports[0])
    match = flow.match
    return src, dst, src.frame(dst, match.dst_port or 9, match.dscp or 0, match.eth_type != 0x0800)


def broadcast_of(host):
    return packets.udp(host.mac, packets.BROADCAST, host.ip, "10.255.255.255", 9)


def no_loop(world):
    for flow in world.flows:
        src, _, frame = sample_of(world, flow)
        world.trace(src, frame)


def no_storm(world):
    for host in world.hosts.values():
        _, ends = world.trace(host, broadcast_of(host))
        ends = [end for end in ends if end != "controller"]
        assert len(ends) == len(set(ends))
        assert host not in ends


def no_overbooking(world):
    booked = Counter()
    for flow in world.flows:
        for key in flow.links:
            booked[key] += flow.booked_bps
    assert max(booked.values(), default=0) <= CAPACITY_BPS


def working_graph(world):
    graph = nx.MultiGraph()
    graph.add_nodes_from(d for d, connection in world.connections.items() if connection.is_open)
    for cable in world.cables:
        ends = [dpid for dpid, _ in cable.ends]
        if not cable.is_cut and not cable.silent_from and all(dpid in graph for dpid in ends):
            graph.add_edge(*ends)
    return graph


def no_black_hole(world):
    graph = working_graph(world)
    for flow in world.flows:
        src, dst, frame = sample_of(world, flow)
        ends = src.at[0], dst.at[0]
        if all(end in graph for end in ends) and nx.has_path(graph, *ends):
            met, arrivals = world.trace(src, frame)
            name = f"{flow.id} from {format_mac(src.mac)}: {flow.state}, {flow.reason}"
            assert arrivals == [dst], name
            if flow.is_admitted:
                assert met == switches_of(flow.src, flow.path), name


def broadcast_reaches_all(world):
    for part in nx.connected_components(working_graph(world)):
        hosts = {host for host in world.hosts.values() if host.at[0] in part}
        for host in hosts:
            assert set(world.trace(host, broadcast_of(host))[1]) >= hosts - {host}


def no_orphans(world):
    """Each connected switch holds just what a full recompute from the flows would give it."""
    context = world.context
    # A reservation whose host moved out of reach has no rules until it has a path.
    placed = [flow for flow in world.flows if flow.path is not None or not flow.is_reservation]
    wanted = [rule for f in placed for rule in flow_rules(f, context.topology, context.settings)]
    for dpid in working_graph(world):
        switch = world.switches[dpid]
        entries = switch.flows.values()
        rules = [rule for rule in wanted if rule.dpid == dpid] + punt_rules(
            context.topology.switches[dpid], context.settings
        )
        held = {e.cookie for e in entries if kind_of(e.cookie) not in (Kind.TREE, Kind.FLOOD)}
        if any(flow.install_failure for flow in world.flows):
            continue  # such a flow keeps its old rules until it can have new ones
        assert held == set(map(cookie_of, rules)), f"switch {dpid}"
        assert set(switch.meters) == {entry.meter for entry in entries} - {None}
        assert set(switch.groups) == {entry.group for entry in entries} - {None}


def indexes_equal_recompute(world):
    kept, fresh = world.context.flows, FlowTable()
    for flow in world.flows:
        paths = flow.path, flow.backup, flow.booked_bps
        carried, flow.carried_bps = flow.carried_bps, 0
        flow.path, flow.backup, flow.booked_bps = None, None, 0
        fresh.add(flow)
        fresh.assign(flow, *paths)
        fresh.set_carried(flow, carried)
    for name in vars(kept).keys() - {"troubled", "tightest_ms"}:
        assert getattr(kept, name) == getattr(fresh, name), name
    assert set(kept.troubled) == {
        f for f in world.flows if f.state.value in ("degraded", "refused")
    }

    view, links = world.controller.view, world.context.topology.links
    for link in view.exact().links:
        assert link.metrics == {**view.measured(links[link.key]), "cost": 1.0}
    for link in view.advertised().links:
        for metric, policy in links[link.key].policies.items():
            assert link.metrics[metric] == policy.advertised.value
    assert {link.key for link in view.advertised().links} == set(links)


def topology_is_true(world):
    graph = working_graph(world)
    expected = {
        (at, far)
        for cable in world.cables
        for at in cable.ends
        if (far := world.far_end(at)) and at[0] in graph and far[0] in graph
    }
    assert set(world.context.topology.links) == expected


def always(world):
    no_loop(world)
    no_storm(world)
    no_overbooking(world)


def at_rest(world):
    always(world)
    topology_is_true(world)
    no_black_hole(world)
    broadcast_reaches_all(world)
    indexes_equal_recompute(world)
