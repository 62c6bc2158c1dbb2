"""Judges a world from outside: by the switches' tables, the cables and the REST API alone.

It imports nothing of the controller's, so it cannot share the controller's mistakes.
"""

from collections import Counter
from functools import cache
from itertools import permutations
from math import inf

import networkx as nx

from tests.model import packets
from tests.model.account import amount_of, seconds_of, span_of
from tests.model.journey import follow, stamp
from tests.model.switch import word

BEST_EFFORT_PORT, EXPEDITED = 9, 46
MEASURING_ERROR_MS = 1.5
"""For each link: what the control channel's own jitter may add to its delay, or hide."""


def broadcast_of(host):
    return _broadcast_from(host.mac, host.ip)


@cache
def _broadcast_from(mac, ip):
    return packets.udp(mac, packets.BROADCAST, ip, "10.255.255.255", 9)


def directions_of(flow):
    """A flow as the API gives it, and its way back in the same form."""
    if not flow["bidirectional"]:
        return [flow]
    swapped = {"src": "dst", "src_port": "dst_port", "eth_src": "eth_dst"}
    swapped |= {b: a for a, b in swapped.items()}
    back = {"match": {swapped.get(name, name): value for name, value in flow["match"].items()}}
    for name in ("links", "backup_links"):
        back[name] = [{"src": link["dst"], "dst": link["src"]} for link in reversed(flow[name])]
    return [flow, flow | back]


class Oracle:
    def __init__(self, client):
        self.client, self.world = client, client.world
        self._former_capacity_mbps = 0
        """After a reload that lowers it, flows need time to leave, and switches that obey."""
        self._judged = None
        self._samples = {}
        """A packet of every flow that there has been, since its rules might outlive it."""

    def always(self):
        """What holds at every moment, however much is under way. Returns the flows."""
        flows = self.client.get("/v1/flows")
        for flow in flows:
            for direction in directions_of(flow):
                self._samples[self.sample_of(direction)] = None
        self.in_the_switches()
        self.active_flows_are_as_reported(flows)
        self.active_flows_are_steered(flows)
        self.bursts_leave_strict_flows_in_time(flows)
        self.times_are_kept(flows)
        self.what_is_drained_carries_nothing()
        assert all(request.answers <= 1 for request in self.client.requests)
        return flows

    def in_the_switches(self):
        """The part of `always` that needs no controller."""
        state = (
            stamp(self.world),
            len(self._samples),
            self._former_capacity_mbps,
            self.capacity_mbps,
        )
        if state != self._judged:
            self.no_overbooking()
            self.no_storm()
            self._judged = state

    def at_rest(self, are_switches_sound=True):
        if are_switches_sound:
            self._former_capacity_mbps = 0
        flows = self.always()
        self.delays_are_within_limits(flows)
        self.bursts_leave_strict_flows_in_time(flows, with_cables=True)
        self.every_request_is_answered()
        self.links_are_as_cabled()
        self.bookings_are_those_of_the_flows()
        self.calendar_is_not_overbooked(flows)
        self.drains_list_all_that_remains()
        self.best_effort_keeps_to_its_share()
        self.broadcast_reaches_all()
        self.connected_hosts_can_talk()

    @property
    def capacity_mbps(self):
        return amount_of(self.world.config["links"].get("default_capacity", "10Gbps"))

    def delay_ms(self, links):
        return sum(self.world.plugged[start].delay_ms for start, _ in links)

    def sample_of(self, flow):
        """(sender, receiver, a packet of the flow)."""
        match = flow["match"]
        src, dst = (self.world.hosts[int(match[end][-2:], 16)] for end in ("eth_src", "eth_dst"))
        if src.gateway:
            dst = next(
                (h for h in self.world.hosts.values() if match.get("dst") in (h.ip, h.ipv6)), dst
            )
        port, src_port = (
            int(str(match.get(name, usual)).partition("-")[0])
            for name, usual in (("dst_port", BEST_EFFORT_PORT), ("src_port", 40000))
        )
        is_ipv6 = match.get("eth_type") == 0x86DD or ":" in match.get("dst", "")
        return src, dst, src.frame(dst, port, match.get("dscp", 0), is_ipv6, src_port=src_port)

    def no_overbooking(self):
        """Following each packet also finds any loop."""
        policed = {}
        most = self._former_capacity_mbps = max(self._former_capacity_mbps, self.capacity_mbps)
        for src, _, frame in self._samples:
            journey = follow(self.world, src, frame)
            crossed = {(start, end) for start, end, _ in journey.hops}
            for start, end, dscp in journey.hops:
                # The way back from a failure to a backup path is not booked.
                if journey.meter and (end, start) not in crossed:
                    policed.setdefault(start, set()).add(journey.meter)
                is_policeable = self.world.switches[src.at[0]].has_meters
                assert journey.meter or not dscp or not is_policeable, "priority with no meter"
        for start, meters in policed.items():
            mbps = sum(kbps for _, _, kbps in meters) / 1000
            assert mbps <= most, f"{mbps} Mbit/s may leave by {start}"

    def no_storm(self):
        for host in self.world.hosts.values():
            ends = follow(self.world, host, broadcast_of(host)).ends
            ends = [end for end in ends if end != "controller"]
            assert len(ends) == len(set(ends))
            assert host not in ends

    def active_flows_are_as_reported(self, flows):
        world = self.world
        # Nobody can know what a switch has yet to say.
        if any(c.is_open and c.reports_under_way for c in world.connections.values()):
            return
        arriving = [f for f in flows if f["kind"] == "reservation" and f["state"] == "installing"]
        taken = {self.sample_of(each) for f in arriving for each in directions_of(f)}
        for flow in (each for f in flows if f["state"] == "active" for each in directions_of(f)):
            src, dst, frame = sample = self.sample_of(flow)
            if sample in taken:
                continue
            journey = follow(world, src, frame, as_if_mended=True)
            reported = [tuple(tuple(e.values()) for e in link.values()) for link in flow["links"]]
            assert [hop[:2] for hop in journey.hops] == reported, flow
            assert journey.ends == [dst], flow
            assert not any(world.plugged[start].is_cut for start, _ in reported), flow
            assert {dscp for _, _, dscp in journey.hops} <= {flow["mark"]}, flow
            if asked := flow["demands"] and flow["demands"]["bandwidth_mbps"]:
                assert flow["mark"], flow
                assert flow["reserved_mbps"] == asked, flow
                if world.switches[src.at[0]].has_meters:
                    assert journey.meter[2] == asked * 1000, flow

    def active_flows_are_steered(self, flows):
        for flow in flows:
            if flow["state"] != "active" or not (demands := flow["demands"]):
                continue
            assert flow["path"] == demands.get("path", flow["path"]), flow
            via = demands.get("via", [])
            assert [dpid for dpid in flow["path"] if dpid in via] == via, flow
            assert len(set(flow["path"])) == len(flow["path"]) or flow["routers"], flow
            for place in demands.get("avoid", ()):
                assert not self._meets(flow["links"] + flow["backup_links"], place), flow
            for risk in self._risks(flow["links"]):
                assert not self._meets(flow["backup_links"], {"risk": risk}), flow

    def bursts_leave_strict_flows_in_time(self, flows, with_cables=False):
        """If all meters were emptied at once, each in front of the packet at every link."""
        strict = [
            f for f in flows if f["state"] == "active" and "guarantee" in (f["demands"] or ())
        ]
        ahead, world = {}, self.world
        senders = [(src, frame) for src, _, frame in self._samples]
        senders += [(host, broadcast_of(host)) for host in world.hosts.values()]
        for src, frame in senders if strict else ():
            journey = follow(world, src, frame)
            for start, _, dscp in journey.hops:
                has_classes = world.config["links"].get("isolation") == "dscp"
                if dscp == EXPEDITED or (dscp and not has_classes):
                    ahead.setdefault(start, {})[journey.meter] = journey.bursts.get(None, inf)
                elif not (has_classes or world.switches[start[0]].has_queues):
                    # One that is losing its booking is still held by its own policer.
                    size = journey.bursts.get(start) or journey.bursts.get(journey.hops[0][0], inf)
                    ahead.setdefault(start, {})[frame == broadcast_of(src), size] = size
        mbps = max(self._former_capacity_mbps, self.capacity_mbps)
        for flow in (each for f in strict for each in directions_of(f)):
            links, limit = list(map(ends_of, flow["links"])), flow["demands"]["max_delay_ms"]
            late_ms = sum(sum(ahead.get(start, {}).values()) for start, _ in links) / mbps / 125
            if with_cables:
                late_ms += self.delay_ms(links) - MEASURING_ERROR_MS * len(links)
                assert late_ms <= flow["delay_bound_ms"] <= limit * 1.001, (late_ms, flow)
            assert flow["mark"] == EXPEDITED, flow
            assert late_ms <= limit, (late_ms, flow)

    def times_are_kept(self, flows):
        now = self.world.wall_clock()
        for flow in flows if self.world.now - self.world.clock_set_at > 1 else ():
            assert seconds_of(flow["end"], now) > now - 1, flow
            if flow["state"] == "scheduled":
                assert seconds_of(flow["start"], None) > now - 0.1, flow

    def delays_are_within_limits(self, flows):
        for flow in flows:
            limit = (flow["demands"] or {}).get("max_delay_ms", inf)
            for way in ("links", "backup_links") if flow["state"] == "active" else ():
                links = [ends_of(link) for link in flow[way]]
                assert self.delay_ms(links) <= limit + MEASURING_ERROR_MS * len(links), flow

    def calendar_is_not_overbooked(self, flows):
        """The reservations that give no warning all fit together, now and later."""
        calendars = {}
        for flow in flows:
            if flow["kind"] == "reservation" and not flow["reason"]:
                start, end = span_of(flow)
                start = start if flow["state"] == "scheduled" else -inf
                for link in links_of(flow):
                    entry = start, end, flow["demands"]["bandwidth_mbps"]
                    calendars.setdefault(link, []).append(entry)
        most = max(self._former_capacity_mbps, self.capacity_mbps)
        for link, entries in calendars.items():
            assert peak(entries) <= most + 1e-6, (link, entries)

    def what_is_drained_carries_nothing(self):
        has_any = any("drains" in request.url for request in self.client.requests)
        for drain in self.client.get("/v1/drains") if has_any else ():
            for src, _, frame in self._samples if drain["state"] == "drained" else ():
                assert not self._crosses(src, frame, drain), (drain, packets.fields(frame))

    def _crosses(self, src, frame, drain):
        place = {name: drain[name] for name in ("switch", "port") if drain[name]}
        hops = follow(self.world, src, frame).hops
        return self._meets([{"src": _end(a), "dst": _end(b)} for a, b, _ in hops], place)

    def drains_list_all_that_remains(self):
        for drain in self.client.get("/v1/drains"):
            listed = {entry["flow"] for entry in drain["remaining"]}
            for flow in self.client.get("/v1/flows?state=active"):
                src, _, frame = self.sample_of(flow)
                assert flow["id"] in listed or not self._crosses(src, frame, drain), (drain, flow)
            for host in (
                () if drain["carries_broadcast"] or not drain["port"] else self.world.hosts.values()
            ):
                hops = follow(self.world, host, broadcast_of(host)).hops
                assert not any((drain["switch"], drain["port"]) in hop[:2] for hop in hops), drain

    def _risks(self, links):
        ends = {end for link in links for end in ends_of(link)}
        ports = self.world.config["links"].get("ports", ())
        return {r for p in ports if (p["switch"], p["port"]) in ends for r in p.get("risks", ())}

    def _meets(self, links, place):
        if "risk" in place:
            return place["risk"] in self._risks(links)
        return any(
            dpid == place["switch"] and port == place.get("port", port)
            for link in links
            for dpid, port in ends_of(link)
        )

    def every_request_is_answered(self):
        for request in self.client.requests:
            if request.controller is self.world.controller:  # or its connection broke
                assert request.answers == 1 or request.status == 422, request
                assert request.status in (200, 201, 204, 404, 409, 422, 503), request

    def links_are_as_cabled(self):
        world, graph = self.world, self.working_graph()
        expected = {
            (at, far)
            for cable in world.cables
            for at in cable.ends
            if (far := world.far_end(at)) and at[0] in graph and far[0] in graph
        }
        assert {ends_of(link) for link in self.client.get("/v1/links")} == expected

    def bookings_are_those_of_the_flows(self):
        """A link may hold more only for rules on a switch that cannot be reached."""
        booked = Counter()
        for flow in self.client.get("/v1/flows"):
            for link in links_of(flow):
                booked[link] += flow["reserved_mbps"]
        is_whole = all(connection.is_open for connection in self.world.connections.values())
        for link in self.client.get("/v1/links"):
            assert booked[ends_of(link)] <= link["reserved_mbps"], link
            assert booked[ends_of(link)] == link["reserved_mbps"] or not is_whole, link

    def best_effort_keeps_to_its_share(self):
        """On a link that is said to have a meter: most of what is not booked, and no more."""
        metered = {ends_of(k): k for k in self.client.get("/v1/links") if k["isolation"] == "meter"}
        beside_strict = strict_links(self.client.get("/v1/flows"))
        for flow in self.client.get("/v1/flows?state=active&state=refused"):
            src, _, frame = self.sample_of(flow)
            journey = follow(self.world, src, frame)
            for start, end, dscp in journey.hops:
                if not dscp and (link := metered.get((start, end))):
                    free = link["capacity_mbps"] - link["reserved_mbps"]
                    mbps = journey.limits[start] / 1000
                    kept = 0.03 * link["capacity_mbps"] * ((start, end) in beside_strict)
                    assert mbps >= (0.85 * (free - kept) if link["reserved_mbps"] else 1000), link
                    assert mbps <= max(free, 0.05) or not link["reserved_mbps"], link

    def broadcast_reaches_all(self):
        for hosts in self.connected_hosts():
            for host in hosts:
                self._assert_arrives(host, hosts - {host}, broadcast_of(host))

    def connected_hosts_can_talk(self):
        """But for a reservation that would sooner lose its packets than go another way."""
        held_back = {
            self.sample_of(direction)[-1]
            for flow in self.client.get("/v1/reservations?state=degraded")
            if flow["demands"].keys() & {"path", "via", "avoid"}
            for direction in directions_of(flow)
        }
        for hosts in self.connected_hosts():
            for src, dst, frame in self._samples:
                if {src, dst} <= hosts and frame not in held_back:
                    self._assert_arrives(src, [dst], frame)

    def all_hosts_can_talk(self):
        for src, dst in permutations(self.world.hosts.values(), 2):
            self._assert_arrives(src, [dst], src.frame(dst, BEST_EFFORT_PORT))

    def nothing_is_left_over(self):
        """Each flow's rule lies on a listed flow's way, and each meter and group has a use."""
        world, used = self.world, set()
        placed = (flow for flow in self.client.get("/v1/flows") if flow["state"] != "scheduled")
        for flow in (direction for each in placed for direction in directions_of(each)):
            src, dst, _ = self.sample_of(flow)
            ways = [ends_of(link) for link in flow["links"] + flow["backup_links"]]
            ways_back = [start for start, _ in ways if flow["backup_links"]]
            used |= {(src.mac, dst.mac, at) for at in [src.at, *ways_back, *(e for _, e in ways)]}
        for dpid in self.working_graph():
            switch = world.switches[dpid]
            entries = switch.flows.values()
            for entry in entries:
                if entry.is_a_flows:
                    (src, _), (dst, _) = entry.match[packets.ETH_SRC], entry.match[packets.ETH_DST]
                    assert (src, dst, (dpid, entry.in_port)) in used, (
                        f"switch {dpid}: {entry.match}"
                    )
            # A link keeps a meter for best effort, which limits nothing until it has a booking.
            unused = switch.meters.keys() - {entry.meter for entry in entries}
            limiting = [number for number in unused if word(switch.meters[number], 12) < 10**6]
            links = self.client.get(f"/v1/links?dpid={dpid}")
            assert len(limiting) <= sum(
                k["src"]["dpid"] == dpid for k in links if k["reserved_mbps"]
            )
            assert len(unused) <= sum(at[0] == dpid for cable in world.cables for at in cable.ends)
            failovers = {number for number, group in switch.groups.items() if group[2]}
            assert failovers <= {entry.group for entry in entries}

    def working_graph(self):
        world, graph = self.world, nx.MultiGraph()
        graph.add_nodes_from(d for d, connection in world.connections.items() if connection.is_open)
        for cable in world.cables:
            ends = [dpid for dpid, _ in cable.ends]
            if not cable.is_cut and not cable.silent_from and all(dpid in graph for dpid in ends):
                graph.add_edge(*ends)
        return graph

    def connected_hosts(self):
        parts = nx.connected_components(self.working_graph())
        return [{h for h in self.world.hosts.values() if h.at[0] in part} for part in parts]

    def _assert_arrives(self, src, receivers, frame):
        """By the rules alone, or else with the controller's help."""
        world = self.world
        ends = follow(world, src, frame).ends
        if set(ends) >= set(receivers):
            return
        tag = world.random.randbytes(8)
        src.send(frame + tag)
        world.run(0.05)

        def is_accounted_for():
            has_arrived = (any(f.endswith(tag) for f in host.received) for host in receivers)
            return all(has_arrived) or self._is_dropped_on_purpose(frame)

        world.run_until(is_accounted_for, 4)

    def _is_dropped_on_purpose(self, frame):
        refused = self.client.get("/v1/flows?state=refused")
        dropped = [self.sample_of(flow) for flow in refused if not flow["path"]]
        return any(packets.is_same_conversation(frame, sample) for _, _, sample in dropped)


def peak(entries, start=-inf, end=inf):
    """The most that some (start, end, amount) add up to, at any moment of a span."""
    moments = {max(start, a) for a, b, _ in entries if a < end and start < b}
    return max((sum(n for a, b, n in entries if a <= at < b) for at in moments), default=0)


def _end(at):
    return {"dpid": at[0], "port": at[1]}


def links_of(flow):
    return [
        ends_of(k) for each in directions_of(flow) for k in each["links"] + each["backup_links"]
    ]


def strict_links(flows):
    return {k for flow in flows if "guarantee" in (flow["demands"] or ()) for k in links_of(flow)}


def ends_of(link):
    return tuple((link[end]["dpid"], link[end]["port"]) for end in ("src", "dst"))
