"""Picks up, after a restart, the flows that the switches are still carrying.

The switches know best where a flow's packets go, so each flow is taken back on the path that its
rules lead over. Those rules come out the same, and nothing changes on the switches. A reservation
is in the store; any other flow is known by its entry rule. Until a flow has booked a link
again or its old rules are gone, its bandwidth is kept free wherever one of them sends packets.
"""

from collections import deque
from functools import partial

from qos_app.control.common.match import MULTICAST, UNTAGGED, address_of
from qos_app.control.common.rules import ENTRIES, TRANSITS, Kind, Rule
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.audiences import Audiences
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.forwarding import Forwarding
from qos_app.control.flows.ledger import Ledger
from qos_app.control.flows.lifecycle import Change, Lifecycle
from qos_app.control.flows.table import FlowTable
from qos_app.control.flows.trail import NOWHERE, Trail
from qos_app.control.hosts.learning import Learning
from qos_app.control.hosts.table import HostTable
from qos_app.control.network.context import Context
from qos_app.control.network.topology import HOSTS, Endpoint, Role
from qos_app.control.paths.query import Plan
from qos_app.control.pipeline import priorities
from qos_app.control.pipeline.ends import Group
from qos_app.control.pipeline.mesh import Mesh
from qos_app.control.pipeline.placement import Conversation, Placement, Traffic, branches_of
from qos_app.control.pipeline.priorities import Priority
from qos_app.control.pipeline.signatures import (
    Signature,
    first_releases_signatures,
    signature_of,
    signatures,
)

# Open vSwitch waits up to 8 s between attempts to reconnect.
PATIENCE = 12.0
_LINK_PATIENCE = 3.0
_SERVICES_PUNTS = Priority.SERVICE_PUNT, priorities.on_host_port(Priority.SERVICE_PUNT)
_STEP, _PAUSE = 0.2, 0.01
_MOST_UNCONFIRMED = 500
_INSTALL_TIME = 3.0
_FLOWS_PER_TURN, _RULES_PER_TURN = 50, 200


class Recovery:
    def __init__(
        self,
        context: Context,
        hosts: HostTable,
        learning: Learning,
        flows: FlowTable,
        lifecycle: Lifecycle,
        ledger: Ledger,
        admission: Admission,
        forwarding: Forwarding,
        audiences: Audiences,
    ) -> None:
        self._context = context
        self._topology = context.topology
        self._hosts = hosts
        self._learning = learning
        self._flows = flows
        self._lifecycle = lifecycle
        self._ledger = ledger
        self._admission = admission
        self._forwarding = forwarding
        self._audiences = audiences
        self._last_inherited_at = context.now
        self._taken_back_at = float("-inf")
        self._ownerless: dict[int, list[Rule]] = {}
        """By switch, until it is up and they can be removed."""
        self._host_ports: set[Endpoint] = set()
        self._unclaimed: dict[Signature, Trail] = {}
        self._claimed: dict[Flow, Trail] = {}
        """Whatever its flow's new rules do not replace goes when those are confirmed."""
        self._stored: dict[Signature, Trail] = {}
        self._resumed: list[Flow] = []
        context.schedule.after(_STEP, self._sweep)
        context.schedule.after(PATIENCE, self._review_scheduled)

    def expect(self, flow: Flow, metered_bps: int) -> None:
        """Be ready to know a stored reservation's rules. A change may have widened its meter."""
        if flow.stage is not Stage.RESTORING:
            return
        assert flow.demands
        self._last_inherited_at = self._context.now
        flow.has_unknown_past = True
        bps = max(flow.demands.bandwidth_bps, metered_bps)
        trail = self._claimed[flow] = Trail(bps, flow, may_have_grown=metered_bps > 0)
        self._stored.update(dict.fromkeys(signatures(flow.traffic), trail))
        for earlier in first_releases_signatures(flow.traffic):
            self._stored.setdefault(earlier, trail)

    @property
    def is_under_way(self) -> bool:
        is_installing = self._context.now - self._taken_back_at < _INSTALL_TIME
        return bool(self._lifecycle.restoring or self._unclaimed or is_installing)

    @property
    def may_find_flows(self) -> bool:
        return self._context.now - self._last_inherited_at < PATIENCE or bool(self._unclaimed)

    def may_find_flows_at(self, dpid: int) -> bool:
        """Whether the switch may be carrying flows of an earlier run that are not known yet."""
        if dpid not in self._topology.switches:
            return self._context.now - self._last_inherited_at < PATIENCE
        if self._lifecycle.restoring or self._unclaimed:
            return True
        unplaced = (trail for flow, trail in self._claimed.items() if flow.confirmed is None)
        is_recent = self._context.now - self._last_inherited_at < 2 * PATIENCE
        return is_recent and any(trail.entry for trail in unplaced)

    def inherit(self, rule: Rule) -> None:
        if rule.priority in _SERVICES_PUNTS:  # the services that remain put theirs back
            self._ownerless.setdefault(rule.dpid, []).append(rule)
        if rule.in_port is None:
            return
        self._last_inherited_at = self._context.now
        if rule.kind not in (*TRANSITS, Kind.TREE):
            self._host_ports.add(Endpoint(rule.dpid, rule.in_port))
        if rule.kind not in (*TRANSITS, Kind.ROUTED, *ENTRIES):
            return
        if trail := self._trail_of(rule):
            trail.add(rule)
            self._presume(trail, rule)
        else:
            self._discard([rule])

    def switch_up(self, dpid: int) -> None:
        """All its rules have been inherited."""
        ownerless = self._ownerless.pop(dpid, [])
        discard = partial(self._context.dataplane.discard, owner=None, drains=True)
        self._context.schedule.in_turns(ownerless, lambda rule: discard([rule]), _RULES_PER_TURN)

    def placed(self, flow: Flow) -> None:
        if flow in self._claimed and (flow.confirmed is None or not flow.doubt):
            self._drop(self._claimed.pop(flow))

    def _discard(
        self, rules: list[Rule], counted_for: Flow | None = None, drains: bool = True
    ) -> None:
        for rule in rules:
            if rule.dpid not in self._topology.switches:
                self._ownerless.setdefault(rule.dpid, []).append(rule)
        self._context.dataplane.discard(rules, counted_for, drains)

    def _trail_of(self, rule: Rule) -> Trail | None:
        """None for a reservation that was never stored, is released, or has new rules."""
        key = signature_of(rule)
        if priorities.is_a_reservations(rule.priority):
            trail = self._stored.get(key)
            return trail if trail and trail.reservation in self._claimed else None
        trail = self._unclaimed.setdefault(key, Trail(0))
        # In transit the DSCP is the mark, and a booked flow of one DSCP is marked with that.
        # Rules from before it had its booking may still be there, and may be read first.
        service = self._forwarding.classifier.classify(rule.match).service
        if service and service.demands.bandwidth_bps > trail.bandwidth_bps:
            self._stop_presuming(trail)
            trail.bandwidth_bps = service.demands.bandwidth_bps
            for earlier in trail.rules:
                self._presume(trail, earlier)
        return trail

    def _presume(self, trail: Trail, rule: Rule) -> None:
        if not trail.may_be_booked:
            self._stop_presuming(trail)
            return
        ports = [*rule.out_ports, *([rule.fallback] if rule.kind in ENTRIES else [])]
        new = {Endpoint(rule.dpid, port) for port in ports if port} - trail.presumed_at
        if (flow := trail.reservation) and not trail.may_have_grown:
            new -= {key.src for held in flow.held for key in held.booked_links}
        if new:
            trail.presumed_at |= new
            self._ledger.presume(new, trail.bandwidth_bps)

    def _stop_presuming(self, trail: Trail, only_at: frozenset[Endpoint] | None = None) -> None:
        ports = trail.presumed_at if only_at is None else only_at
        self._ledger.presume(ports, -trail.bandwidth_bps)
        trail.presumed_at = trail.presumed_at - ports or NOWHERE

    def _drop(self, trail: Trail, drains: bool = True) -> None:
        self._discard(trail.rules, trail.reservation, drains)
        if trail.entry and trail.presumed_at:
            self._context.dataplane.confirm(trail.entry.dpid, lambda _: self._stop_presuming(trail))
        else:
            self._stop_presuming(trail)

    def _sweep(self) -> None:
        if not self._claimed:
            self._stored.clear()
        self._take_turn(deque([*self._lifecycle.restoring, *self._unclaimed]))

    def _take_turn(self, waiting: deque[Flow | Signature]) -> None:
        """Flows resume no faster than switches confirm them, or probes would queue behind rules."""
        self._resumed = [flow for flow in self._resumed if flow.stage is Stage.MOVING]
        room = min(len(waiting), _FLOWS_PER_TURN, _MOST_UNCONFIRMED - len(self._resumed))
        some = [waiting.popleft() for _ in range(room)]
        if waiting:
            self._context.schedule.after(0 if some else _PAUSE, partial(self._take_turn, waiting))
        else:
            self._context.schedule.after(_STEP, self._sweep)
        for each in some:
            self._look_at(each)

    def _look_at(self, waiting: Flow | Signature) -> None:
        if isinstance(waiting, Flow):
            if waiting.stage is Stage.RESTORING:
                self._resume(waiting)
        elif self._adopt(self._unclaimed[waiting]):
            del self._unclaimed[waiting]
            self._taken_back_at = self._context.now

    def _resume(self, flow: Flow) -> None:
        trail, traffic = self._claimed.get(flow), flow.traffic
        stored = flow.confirmed or flow.contract.claim
        has_ends = all(self._topology.has_role(at, Role.EDGE) for at in traffic.ports)
        is_whole = stored and has_ends and self._topology.first_gap(stored.links) is None
        switches = [key.dst.dpid for key in stored.links] if stored else []
        if not is_whole and self._may_yet_appear([*switches, *(at.dpid for at in traffic.ports)]):
            return
        if trail:
            if not trail.may_have_grown:
                self._stop_presuming(trail)
            plan, dst = self._trace(trail)
            # It may have moved so shortly before the restart that the store never heard.
            is_ours = trail.entry and (trail.entry.dpid, trail.entry.in_port) == traffic.src
            if plan and is_ours and dst == traffic.dst and traffic.is_one_branch:
                self._take_back(flow, trail, plan)
        self._taken_back_at = self._context.now
        self._hand_over(flow)
        if has_ends and flow.has_two_hosts:
            self._recall_hosts(flow)

    def _hand_over(self, flow: Flow) -> None:
        self._lifecycle.apply(flow, Change.RESUME)
        self._resumed.append(flow)

    def _review_scheduled(self) -> None:
        """By now, a link that they lack is down and not just undiscovered."""
        self._lifecycle.upset(self._lifecycle.scheduled)

    def _recall_hosts(self, reservation: Flow) -> None:
        legs, (src, dst) = reservation.traffic.legs(), reservation.addresses
        for number, leg in enumerate(legs):
            vlan = leg.match.vlan if number else reservation.hosts_vlan or None
            addresses = src if leg is legs[0] else None, dst if leg is legs[-1] else None
            for mac, at, address in zip(leg.macs, leg.ends, addresses, strict=True):
                self._learning.recall(mac, vlan, at, address)

    def _adopt(self, trail: Trail) -> bool:
        """False while there is reason to wait."""
        is_late = self._context.now - self._last_inherited_at > PATIENCE
        if (entry := trail.entry) is None:
            if is_over := is_late or self._has_lost_its_entry(trail):
                self._drop(trail, drains=False)
            return is_over
        assert entry.in_port is not None
        assert isinstance(entry.match.eth_dst, int)
        src = Endpoint(entry.dpid, entry.in_port)
        if entry.match.eth_dst & MULTICAST:
            return self._adopt_tree(trail, entry, src, is_late)
        plan, dst = self._trace(trail)
        is_dropped = not entry.out_ports and self._hosts.get(entry.match.eth_dst, entry.match.vlan)
        is_known = (plan or is_dropped) and self._topology.has_role(src, Role.EDGE)
        if not (is_known or is_late or self._is_cut(dst)):
            return False
        flow = self._flow_of(entry, src, dst if plan else None)
        self._give(trail, entry, flow, plan if flow and dst == flow.traffic.dst else None)
        return True

    def _has_lost_its_entry(self, trail: Trail) -> bool:
        """Every switch that could send its packets has been read, and none takes them in."""
        topology, match = self._topology, trail.rules[0].match
        sender = self._hosts.get(match.eth_src or 0, match.vlan)
        is_routed = any(rule.kind is Kind.ROUTED for rule in trail.rules)
        if sender and not (is_routed or sender.at in self._context.islands.segments):
            return topology.has_role(sender.at, Role.EDGE)
        return all(
            at in topology.arriving or topology.has_role(at, Role.DOWN) for at, _ in trail.transit
        )

    def _adopt_tree(self, trail: Trail, entry: Rule, src: Endpoint, is_late: bool) -> bool:
        """Its receivers must say again that they have joined."""
        service, match, other_dscps = self._forwarding.classifier.classify(entry.match)
        if service is None or entry.match.is_fragment or match in self._flows.by_match:
            self._drop(trail)
            return True
        routes, is_edge = trail.routes(self._topology), self._topology.has_role(src, Role.EDGE)
        tree = Group(match, src, HOSTS, None, other_dscps)
        tree = self._audiences.with_receivers(tree, (), match.vlan or UNTAGGED)
        missing = routes.keys() - {pair.dst.at for pair in tree.pairs}
        if not ((is_edge and not missing) or is_late or any(map(self._is_cut, missing))):
            return False
        flow = None
        if is_edge:
            flow = self._forwarding.growth.join(service, Conversation(match, other_dscps))
            flow = flow or self._admission.new_flow(tree, service)
        mesh = Mesh({pair: routes[pair.dst.at] for pair in tree.pairs if pair.dst.at in routes})
        self._give(trail, entry, flow, Plan(mesh))
        return True

    def _give(self, trail: Trail, entry: Rule, flow: Flow | None, plan: Plan | None) -> None:
        if flow is None:
            self._drop(trail)
            return
        if flow.stage is not Stage.NEW:  # it has joined the flow of its two hosts
            self._stop_presuming(trail)
            self._claimed.setdefault(flow, Trail(0)).rules += trail.rules
            return
        self._claimed[flow], flow.has_unknown_past = trail, True
        if flow.service and entry.kind is Kind.REFUSED_ENTRY:
            self._admission.refuse(flow, "it was refused before the restart", plan and plan.path)
        elif plan and self._take_back(flow, trail, plan):
            self._lifecycle.apply(flow, Change.RESTORE, "it was read from the switches")
            self._hand_over(flow)
        else:
            self._admission.start(flow)

    def _flow_of(self, entry: Rule, src: Endpoint, dst: Endpoint | None) -> Flow | None:
        headers = entry.match
        # The next first fragment will show whose the fragments are.
        if headers.is_fragment or not self._topology.has_role(src, Role.EDGE):
            return None
        assert isinstance(headers.eth_src, int)
        assert isinstance(headers.eth_dst, int)
        for mac, at, ip in (headers.eth_src, src, headers.src), (headers.eth_dst, dst, headers.dst):
            if at is not None:
                address = address_of(headers.eth_type, ip) if isinstance(ip, int) else None
                self._learning.recall(mac, headers.vlan, at, address)
        source = self._hosts.get(headers.eth_src, headers.vlan)
        target = self._hosts.get(headers.eth_dst, headers.vlan)
        service, match, other_dscps = self._forwarding.classifier.classify(headers)
        if not (source and target and source.at == src != target.at):
            return None
        if match in self._flows.by_match or self._flows.is_reserved(match):
            return None
        if service and (
            flow := self._forwarding.growth.join(service, Conversation(match, other_dscps))
        ):
            return flow
        traffic = Traffic(match, src, target.at, None, other_dscps)
        return self._admission.new_flow(traffic, service, is_inherited=True)

    def _take_back(self, flow: Flow, trail: Trail, plan: Plan) -> bool:
        """Book the flow where it is. False if it no longer fits there."""
        ledger, demands = self._ledger, flow.demands
        was_booked = trail.entry and trail.entry.kind is Kind.BOOKED_ENTRY
        booked = demands.bandwidth_bps if demands and was_booked else 0
        backup = plan.backup if demands and demands.protect else None
        placement = Placement(flow.traffic, branches_of(flow.traffic, plan.path, backup))
        placement = placement.booked_for(demands) if demands and booked else placement
        stored = flow.confirmed
        if stored and stored.path == plan.path and stored.booked_bps == booked:
            return True
        more = set(placement.booked_links).difference(stored.booked_links if stored else ())
        # If its service has grown, it did not fit like this beside those that are yet to come.
        # With another service it may even have another match, and a policer beside its old one.
        is_alike = trail.entry and trail.entry.match.dscp == flow.traffic.dscp
        replaced = trail.presumed_at & {key.src for key in more if is_alike and flow.service}
        has_grown = booked > trail.bandwidth_bps or (flow.service and not is_alike)
        presumed = self._context.bookings.presumed if has_grown else {}
        for key in more:
            others = presumed.get(key.src, 0) - trail.bandwidth_bps * (key.src in replaced)
            if ledger.excess_bps(key, booked + max(0, others)):
                return False
        ledger.restore(flow, placement)
        self._stop_presuming(trail, replaced)
        return True

    def _trace(self, trail: Trail) -> tuple[Plan | None, Endpoint | None]:
        """The paths, if the rules lead to a host's port, and the port that they last send to."""
        entry = trail.entry
        if entry is None or not entry.out_ports:
            return None, None
        path, end = trail.follow(entry.out_ports[0], self._topology)
        if end not in self._host_ports or not self._topology.has_role(end, Role.EDGE):
            return None, end
        backup, other_end = trail.follow(entry.fallback or 0, self._topology)
        return Plan(path, backup if other_end == end else None), end

    def _is_cut(self, last_port: Endpoint | None) -> bool:
        """Whether the rules end at a port that is down, so that waiting would only lose packets."""
        is_down = last_port is not None and self._topology.has_role(last_port, Role.DOWN)
        return is_down and self._context.now - self._last_inherited_at > _LINK_PATIENCE

    def _may_yet_appear(self, switches: list[int]) -> bool:
        now, since = self._context.now, self._last_inherited_at
        if not all(map(self._topology.is_connected, switches)):
            return now - since < PATIENCE
        newest = max(self._topology.switches[dpid].since for dpid in switches)
        return now - newest < _LINK_PATIENCE and now - since < PATIENCE + _LINK_PATIENCE
