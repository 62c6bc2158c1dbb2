"""Whether some terms could be met just now, by trying every path.

It errs towards "no": a way that it finds has room and time to spare, on sound switches and cables.
"""

from itertools import permutations
from math import inf

import networkx as nx

from tests.model.account import span_of
from tests.model.oracle import MEASURING_ERROR_MS, ends_of, links_of, peak, strict_links

# The tests send no more without a booking, so the controller cannot plead more.
_MOST_LOAD_MBPS = 0.5
_MOST_BYTES = 8000
"""Of a strict flow's default burst, and of all that is unbooked beside it."""


class Possibilities:
    def __init__(self, fairness):
        self._oracle, self._world, api = fairness.oracle, fairness.world, fairness.api
        self._links = {ends_of(link): link for link in api.get("/v1/links")}
        drained = {drain["switch"] for drain in api.get("/v1/drains") if not drain["port"]}
        self._closed = fairness.harmed_switches | drained
        self.bookings = {
            link: api.get("/v1/bookings?dpid={}&port={}".format(*link[0])) for link in self._links
        }
        self._near_strict = _feeding_strict_flows(api.get("/v1/flows"))

    def way_for(self, terms, flow_id, *, has_begun=False, may_take=True):
        """The switches of a path, or None. Flows of a lower priority yield, if it may take."""
        hosts = {host.ip: host.at[0] for host in self._world.hosts.values()}
        src, dst = hosts[terms.src], hosts[terms.dst]
        if src == dst or self._closed & {src, dst}:
            return None
        start, end = terms.span
        start = max(-inf if has_begun else start, self._world.wall_clock())
        least = terms.priority if may_take else 0
        graph = nx.MultiDiGraph()
        graph.add_nodes_from([src, dst])
        for link in filter(self._is_open, self._links):
            directions = [link, link[::-1]] if terms.bidirectional else [link]
            if not terms.mbps and terms.max_delay and any(map(self._is_full, directions)):
                continue  # with no booking, it would wait behind best effort
            if all(self._room(k, flow_id, least, start, end) >= terms.mbps for k in directions):
                graph.add_edge(link[0][0], link[1][0], link)
        paths = [[k for _, _, k in path] for path in nx.all_simple_edge_paths(graph, src, dst)]
        paths = [path for path in paths if self._suits(path, terms)]
        if terms.protect:
            pairs = permutations(filter(self._can_fail_over, paths), 2)
            paths = [a for a, b in pairs if {*a}.isdisjoint([*b, *(k[::-1] for k in b)])]
        ways = [_switches_of(path) for path in paths]
        return next((way for way in ways if way == (terms.path or way)), None)

    def _is_open(self, link):
        return (
            link[::-1] in self._links
            and all(self._world.far_end(at) and at[0] not in self._closed for at in link)
            and not self._links[link]["drained"]
            and self._near_strict.isdisjoint([link, link[::-1]])
        )

    def _is_full(self, link):
        return self._oracle.capacity_mbps - self._links[link]["reserved_mbps"] < _MOST_LOAD_MBPS

    def _room(self, link, flow_id, least_priority, start, end):
        entries, running = [], 0
        for entry in self.bookings[link]:
            since, until = span_of(entry)
            if entry["state"] != "scheduled":
                since, running = (
                    -inf,
                    running + entry["bandwidth_mbps"] * (entry["state"] == "active"),
                )
            if entry["flow"] != flow_id and entry["priority"] >= least_priority:
                entries.append((since, until, entry["bandwidth_mbps"]))
        unexplained = max(0, self._links[link]["reserved_mbps"] - running)
        capacity, view = self._oracle.capacity_mbps, self._links[link]
        load = max(0, capacity - view["reserved_mbps"] - view["measured"]["available_mbps"])
        return capacity - peak(entries, start, end) - unexplained - min(load, _MOST_LOAD_MBPS)

    def _suits(self, path, terms):
        measured = sum(self._links[link]["measured"]["delay_ms"] for link in path)
        delay = max(measured, self._oracle.delay_ms(path)) + MEASURING_ERROR_MS * len(path)
        if terms.guarantee:
            delay += self._queueing_ms(path, terms)
        via, ports = terms.via or [], ["{}:{}".format(*at) for link in path for at in link]
        return (
            delay <= terms.limit_ms
            and [dpid for dpid in _switches_of(path) if dpid in via] == via
            and {*ports, *_switches_of(path)}.isdisjoint(terms.avoid or ())
        )

    def _queueing_ms(self, path, terms):
        """Of a strict flow that has the links to itself, on switches with meters."""
        capacity, switches = self._oracle.capacity_mbps, self._world.switches
        if (
            terms.protect
            or terms.mbps > 0.9 * capacity
            or any(self.bookings[link] or self.bookings[link[::-1]] for link in path)
            or not all(switches[dpid].has_meters for dpid in _switches_of(path))
        ):
            return inf
        total_ms = 0
        for _ in path:
            grown = (terms.burst_bytes or _MOST_BYTES) + 125 * terms.mbps * total_ms
            total_ms += (grown + _MOST_BYTES) / capacity / 125
        return total_ms

    def _can_fail_over(self, path):
        return all(self._world.switches[dpid].has_groups for dpid in _switches_of(path))


def _feeding_strict_flows(flows):
    """The links on which a new burst could reach a strict flow, by way of any others."""
    near, before = strict_links(flows), None
    while near != before:
        before = near
        for links in (set(links_of(flow)) for flow in flows if flow["demands"]):
            links |= {link[::-1] for link in links}
            near = near if near.isdisjoint(links) else near | links
    return near


def _switches_of(path):
    return [path[0][0][0], *(end[0] for _, end in path)]
