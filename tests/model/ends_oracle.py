"""The oracle, for circuits, trees and prefixes. It works out for itself whom each should serve."""

from collections import Counter, defaultdict
from ipaddress import ip_address, ip_network
from itertools import product
from math import inf

from tests.model import packets
from tests.model.ends import CUSTOMERS_MAC, Customer, customers_frame, spread, to_group
from tests.model.oracle import MEASURING_ERROR_MS, Oracle, broadcast_of, ends_of, links_of


def is_circuit(flow):
    return "eth_src" not in flow["match"] and "members" not in flow


def is_tree(flow):
    return "members" in flow and ip_network(flow["match"]["dst"]).is_multicast


def has_two_hosts(flow):
    return "eth_src" in flow["match"] and "members" not in flow


class _TwoHosts:
    """The API, with only the flows that the plain oracle understands."""

    def __init__(self, client):
        self._client, self.world, self.requests = client, client.world, client.requests

    def get(self, url):
        found = self._client.get(url)
        is_of_flows = url.partition("?")[0] in ("/v1/flows", "/v1/reservations")
        return list(filter(has_two_hosts, found)) if is_of_flows else found


class EndsOracle(Oracle):
    def __init__(self, client):
        super().__init__(_TwoHosts(client))
        self.api = client
        self._strands = {}
        """The id of the flow, by each (sender, frame) that any of these has had."""

    def always(self):
        flows = self.api.get("/v1/flows")
        wide = [flow for flow in flows if not has_two_hosts(flow)]
        for flow in wide:
            self._strands |= {strand[:2]: flow["id"] for strand in self.strands_of(flow)}
        super().always()
        self.times_are_kept(wide)
        connections = self.world.connections.values()
        if not any(each.is_open and each.reports_under_way for each in connections):
            for flow in (flow for flow in wide if flow["state"] == "active"):
                self.is_as_reported(flow)
        return flows

    def at_rest(self, are_switches_sound=True):
        super().at_rest(are_switches_sound)
        for flow in self.api.get("/v1/flows?state=active&state=degraded"):
            if not has_two_hosts(flow) and are_switches_sound:
                self.serves_whom_it_should(flow)

    def strands_of(self, flow):
        """(sender, frame, the hosts that should get it, the frame's VLAN as they should)."""
        match = flow["match"]
        if is_circuit(flow):
            ends = list(map(self._attachment, (match["src"], match["dst"])))
            return [
                (a, customers_frame(vlan), {b}, far) for (a, vlan), (b, far) in (ends, ends[::-1])
            ]
        senders, port = self._hosts_in(match["src"]), match["dst_port"]
        if is_tree(flow):
            group, listed = match["dst"], flow["demands"].get("receivers")
            hosts = self.world.hosts.values()
            joined = {host for host in hosts if group in getattr(host, "groups", ())}
            receivers = set().union(*map(self._hosts_in, listed)) if listed else joined
            return [(src, to_group(src, group, port), receivers - {src}, None) for src in senders]
        strands, is_ipv6 = [], ":" in match["dst"]
        for src, dst in product(senders, self._hosts_in(match["dst"])):
            if src is not dst:
                strands.append((src, src.frame(dst, port, ipv6=is_ipv6), {dst}, None))
            if src is not dst and flow["bidirectional"]:
                strands.append((dst, dst.frame(src, 9, ipv6=is_ipv6, src_port=port), {src}, None))
        return strands

    def _hosts_in(self, text):
        prefix, hosts = ip_network(text), self.world.hosts.values()
        return [h for h in hosts if ip_address(h.ipv6 if ":" in text else h.ip) in prefix]

    def _attachment(self, text):
        place, _, vlan = text.partition(".")
        return self.world.plugged[tuple(map(int, place.split(":")))], int(vlan) if vlan else None

    def is_as_reported(self, flow):
        """For the hosts that it lists, where it lists them."""
        listed = {tuple(m["at"].values()) for m in flow.get("members", ()) if m["at"]}
        for src, frame, receivers, vlan in self.strands_of(flow):
            if is_circuit(flow):
                self._assert_serves(flow, src, frame, receivers, vlan)
            elif src.at in listed and (known := {h for h in receivers if h.at in listed}):
                self._assert_serves(flow, src, frame, known, vlan)

    def serves_whom_it_should(self, flow):
        """Each that it does not say that it has left out, and nobody else."""
        is_active = flow["state"] == "active"
        assert is_active or flow["reason"], flow
        if not (is_active or (is_tree(flow) and "cannot be served" in flow["reason"])):
            return
        left_out = {member["ip"] for member in flow.get("members", ()) if member["reason"]}
        assert not (is_active and left_out), flow
        policers = {}
        for src, frame, receivers, vlan in self.strands_of(flow):
            served = {h for h in receivers if not left_out & {h.ip, h.ipv6}}
            served = {h for h in served if self.world.connections[h.at[0]].is_open}
            found = self._assert_serves(flow, src, frame, served, vlan)
            assert set(found.hosts) <= receivers, flow
            for copy in found.crossings if flow["reserved_mbps"] else ():
                is_one = policers.setdefault(copy.links[-1], copy.policer) == copy.policer
                assert is_one or flow["not_enforced"][0].startswith("policing"), flow
            if is_tree(flow) and is_active:
                assert {copy.links[-1] for copy in found.crossings} == set(links_of(flow)), flow

    def _assert_serves(self, flow, src, frame, receivers, vlan):
        world, demands = self.world, flow["demands"]
        found, links = spread(world, src, frame, as_if_mended=True), set(links_of(flow))
        assert all(found.hosts.count(host) == 1 for host in receivers), (found.hosts, flow)
        for host, copy in (each for each in found.arrivals if each[0] in receivers):
            assert packets.untagged(copy.frame)[1] == vlan, flow
            assert links.issuperset(copy.links), (host.at, flow)
            switches = [src.at[0], *(end[0] for _, end in copy.links)]
            assert set(demands.get("via", ())) <= set(switches), flow
            hops = [{"src": _end(a), "dst": _end(b)} for a, b in copy.links]
            assert not any(self._meets(hops, place) for place in demands.get("avoid", ())), flow
            if (asked := demands["bandwidth_mbps"]) and copy.links:
                assert flow["reserved_mbps"] == asked, flow
                assert all(each.has_priority for each in found.crossings), flow
                if world.switches[src.at[0]].has_meters:
                    assert copy.policer[2] == asked * 1000, flow
        return found

    def delays_are_within_limits(self, flows):
        super().delays_are_within_limits(filter(has_two_hosts, flows))
        for flow in self.api.get("/v1/flows?state=active"):
            limit = (flow["demands"] or {}).get("max_delay_ms", inf)
            for src, frame, _, _ in () if has_two_hosts(flow) else self.strands_of(flow):
                for _, copy in spread(self.world, src, frame).arrivals:
                    most = limit + MEASURING_ERROR_MS * len(copy.links)
                    assert self.delay_ms(copy.links) <= most, flow

    def no_overbooking(self):
        """What crosses a link is held by the tightest meter that it passed, and of equals the last.

        While a switch moves a flow's rules to another meter, one by one, the two count as one.
        """
        super().no_overbooking()
        policers = defaultdict(dict)
        for src, frame in [*self._strands, *((src, frame) for src, _, frame in self._samples)]:
            for copy in spread(self.world, src, frame).crossings:
                is_turned_round = any(link[::-1] in copy.links for link in copy.links[-1:])
                if copy.policer and copy.has_priority and not is_turned_round:
                    dpid, meter, kbps = copy.policer
                    key = dpid, self._strands.get((src, frame), meter)
                    policers[copy.links[-1]][key] = kbps
        for link, meters in policers.items():
            mbps = sum(meters.values()) / 1000
            is_policeable = self.world.switches[link[0][0]].has_meters
            assert mbps <= self._former_capacity_mbps or not is_policeable, (link, meters)

    def circuits_are_private(self, flows):
        """Of those that are in force, on switches that obey."""
        for flow in filter(is_circuit, flows):
            for src, frame, receivers, vlan in self.strands_of(flow):
                for host, copy in spread(self.world, src, frame).arrivals:
                    assert (host, copy.frame) == (*receivers, customers_frame(vlan)), flow
                for host in self.world.hosts.values():
                    sent = packets.tagged(broadcast_of(host), vlan)
                    assert receivers.isdisjoint(spread(self.world, host, sent).hosts), flow
        macs = {int(host["mac"].replace(":", ""), 16) for host in self.api.get("/v1/hosts")}
        assert CUSTOMERS_MAC not in macs

    def no_storm(self):
        super().no_storm()
        for src, frame in self._strands:
            hosts = [h for h in spread(self.world, src, frame).hosts if not isinstance(h, Customer)]
            assert src not in hosts

    def bookings_are_those_of_the_flows(self):
        """Once on each link, however many of a flow's pairs or directions cross it."""
        booked = Counter()
        for flow in self.api.get("/v1/flows"):
            booked.update(dict.fromkeys(links_of(flow), flow["reserved_mbps"]))
        is_whole = all(connection.is_open for connection in self.world.connections.values())
        for link in self.api.get("/v1/links"):
            assert booked[ends_of(link)] <= link["reserved_mbps"], link
            assert booked[ends_of(link)] == link["reserved_mbps"] or not is_whole, link

    def calendar_is_not_overbooked(self, flows):
        once = {"bidirectional": False, "backup_links": []}
        super().calendar_is_not_overbooked(
            flow
            | once
            | {"links": [{"src": _end(a), "dst": _end(b)} for a, b in {*links_of(flow)}]}
            for flow in self.api.get("/v1/flows")
        )

    def drains_list_all_that_remains(self):
        super().drains_list_all_that_remains()
        for drain in self.api.get("/v1/drains"):
            listed = {entry["flow"] for entry in drain["remaining"]}
            for flow in self.api.get("/v1/flows?state=active"):
                for src, frame, _, _ in () if has_two_hosts(flow) else self.strands_of(flow):
                    assert flow["id"] in listed or not self._crosses(src, frame, drain), flow


def _end(at):
    return {"dpid": at[0], "port": at[1]}
