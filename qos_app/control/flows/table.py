"""The flows that there are, by the packets that they take and the places where they end."""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import product
from operator import attrgetter
from typing import Any

from qos_app.control.common.classes import EXPEDITED_DSCP
from qos_app.control.common.match import Address, Match
from qos_app.control.common.settings import Service
from qos_app.control.flows.flow import Flow
from qos_app.control.flows.ids import FlowIds
from qos_app.control.flows.index import FlowSet, Index
from qos_app.control.hosts.table import Host
from qos_app.control.network.context import Context
from qos_app.control.network.dataplane import DRAIN_TIME
from qos_app.control.network.topology import Endpoint
from qos_app.control.pipeline import priorities
from qos_app.control.pipeline.ends import Group
from qos_app.control.pipeline.placement import ADMITTED_DSCP, Placement, Traffic

_CONVERSATION = attrgetter("eth_type", "protocol", "src", "dst", "src_port", "dst_port")
_PAIR = attrgetter("eth_src", "eth_dst", "tag", "eth_type", "src", "dst")
_TIME_TO_DELETE = 0.1


class FlowTable:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.ids = FlowIds(context.moment)
        self.by_id: dict[str, Flow] = {}
        self.by_match: dict[Match, Flow] = {}
        """The flows that packets started, which are all but the reservations."""
        self.of_host: Index[int] = Index()
        """The same flows, by the MAC address of either host."""
        self.reservations_of: Index[int] = Index()
        self.spread: Index[Address | None] = Index()
        """Multicast trees by their group, and reservations between prefixes under None."""
        self.at_port: Index[Endpoint] = Index()
        """By the host ports where they enter and leave."""
        self.entering: Counter[Endpoint] = Counter()
        """How many flows the packets from each port have started."""
        self.watched: FlowSet = {}
        """Flows with a limit that a measurement can break."""
        self.tightest_ms = float("inf")
        """The lowest limit on delay or jitter that any flow has had."""
        self._by_conversation: dict[Hashable, Flow] = {}
        self._by_pair: dict[Hashable, Flow] = {}
        self._with_dscp: Index[Match] = Index()
        """Flows of one DSCP, by the rest of their match."""
        self._draining: dict[Match, list[Placement]] = {}

    def __contains__(self, flow: Flow) -> bool:
        return self.by_id.get(flow.id) is flow

    def new_id(self, match: Match, service: Service | None, is_inherited: bool) -> str:
        is_of_pair = service and service.is_per_host_pair
        packets = (service.name, _PAIR(match)) if service and is_of_pair else tuple(match)
        if is_inherited and (flow_id := self.ids.inherited(packets)) not in self.by_id:
            return flow_id
        return self.ids.new(packets)

    def find(self, flow_id: str) -> Flow | None:
        """By its id, or by one that it had before a restart."""
        return self.by_id.get(flow_id) or self.by_id.get(self.ids.successor_of(flow_id) or "")

    def add(self, flow: Flow) -> None:
        self.by_id[flow.id] = flow
        self.watch(flow)
        self._list(flow)

    def watch(self, flow: Flow) -> None:
        """Its demands are new."""
        demands = flow.demands
        if not (demands and (demands.limits or demands.protect or demands.avoid)):
            self.watched.pop(flow, None)
            return
        self.watched[flow] = None
        for limit in (demands.max_delay_ms, demands.max_jitter_ms):
            if limit is not None and limit < self.tightest_ms:
                self.tightest_ms = limit

    def remove(self, flow: Flow) -> None:
        del self.by_id[flow.id]
        self.watched.pop(flow, None)
        self._unlist(flow)

    def is_reserved(self, match: Match) -> bool:
        """Whether a reservation's rules take all these packets."""
        macs = match.eth_src, match.eth_dst
        near = (self.reservations_of.get(mac, {}) for mac in macs if isinstance(mac, int))
        placed = (flow.confirmed for flow in min(near, key=len) if flow.confirmed)
        return any(
            each.macs == macs and each.selector and each.selector.covers(match)
            for placement in placed
            for each in placement.traffic.directions()
        )

    def note_draining(self, old: Placement) -> None:
        """Its flow has another mark now, or has ended. Its rules still take others' packets."""

        def forget() -> None:
            for key in keys:
                self._draining[key].remove(old)
                if not self._draining[key]:
                    del self._draining[key]

        keys = _without_dscp(old.traffic)
        for key in keys:
            self._draining.setdefault(key, []).append(old)
        self._context.schedule.after(DRAIN_TIME + _TIME_TO_DELETE, forget)

    def draining(self) -> Iterator[Placement]:
        return (old for olds in self._draining.values() for old in olds)

    def started_with(self, host: Host) -> Iterator[Flow]:
        """The flows that packets started, from or to this host."""
        flows = self.of_host.get(host.mac, ())
        return (
            flow
            for flow in flows
            if any(leg.match.vlan in (host.vlan, None) for leg in flow.traffic.legs())
        )

    def carrying(self, match: Match) -> Flow | None:
        """A service's flow with these IP addresses and ports, whatever their MAC addresses."""
        return self._by_conversation.get(_CONVERSATION(match))

    def of_pair(self, service: Service, match: Match) -> Flow | None:
        return self._by_pair.get((service.name, _PAIR(match)))

    def relocate(self, flow: Flow, traffic: Traffic) -> None:
        self._unlist(flow)
        flow.traffic = traffic
        self._list(flow)

    @property
    def may_override(self) -> bool:
        return bool(self._with_dscp or self._draining)

    def overriding(self, traffic: Traffic, mark: int | None) -> list[Placement]:
        """The placements that would take this traffic's packets, on any link that it shared.

        They are of flows that differ from it only by a DSCP, which marking has made the same.
        """
        if not self.may_override or self._context.settings.marking == "keep":
            return []
        if len(directions := traffic.directions()) > 1:
            forth, back = (self.overriding(each, mark) for each in directions)
            return forth + [other.mirrored() for other in back]
        match = traffic.match
        keys = dict.fromkeys([match._replace(dscp=None), Match(match.eth_dst, match.eth_src)])
        alike = [other.wanted for key in keys for other in self._with_dscp.get(key, ())]
        alike += (old for key in keys for old in self._draining.get(key, ()))
        each_way = (direction for other in alike if other for direction in other.directions())
        return [other for other in each_way if _overrides(other, traffic, mark)]

    def overridden_by(self, placement: Placement) -> list[Flow]:
        """The converse of `overriding`, for a placement of one DSCP."""
        traffic = placement.traffic
        may_be_strict = placement.mark == EXPEDITED_DSCP and self._context.bookings.strict
        if placement.mark not in (0, ADMITTED_DSCP) and not may_be_strict:
            return []
        if traffic.selector:
            sender, _ = traffic.macs
            alike = [*self.of_host.get(sender, ()), *self.reservations_of.get(sender, ())]
        else:
            rest = traffic.match._replace(dscp=None)
            alike = [*filter(None, [self.by_match.get(rest)]), *self._with_dscp.get(rest, ())]
        return [
            flow
            for flow in alike
            if flow.wanted
            and any(
                _overrides(higher, lower, flow.wanted.mark)
                for higher, lower in product(placement.directions(), flow.traffic.directions())
            )
        ]

    def _list(self, flow: Flow) -> None:
        traffic = flow.traffic
        for leg in traffic.legs():
            (self.reservations_of if leg.selector else self.of_host).enter(leg.macs, flow)
            self.at_port.enter(leg.ends, flow)
        if traffic.has_mesh:
            self.spread.enter([_group_of(traffic)], flow)
        for index, key in self._keys(flow):
            index[key] = flow
        if traffic.dscp is not None:
            self._with_dscp.enter(_without_dscp(traffic), flow)
        if not traffic.selector:
            self.entering[traffic.src] += 1

    def _unlist(self, flow: Flow) -> None:
        traffic = flow.traffic
        for leg in traffic.legs():
            (self.reservations_of if leg.selector else self.of_host).leave(leg.macs, flow)
            self.at_port.leave(leg.ends, flow)
        if traffic.has_mesh:
            self.spread.leave([_group_of(traffic)], flow)
        for index, key in self._keys(flow):
            if index.get(key) is flow:
                del index[key]
        if traffic.dscp is not None:
            self._with_dscp.leave(_without_dscp(traffic), flow)
        if not traffic.selector:
            self.entering[traffic.src] -= 1
            if not self.entering[traffic.src]:
                del self.entering[traffic.src]

    def _keys(self, flow: Flow) -> Iterator[tuple[dict[Any, Flow], Hashable]]:
        """The indexes in which a packet can find this flow, and its keys there."""
        traffic, service = flow.traffic, flow.service
        if traffic.selector:
            return
        for leg in traffic.legs():
            for match in leg.matches():
                yield self.by_match, match
                if service:
                    yield self._by_conversation, _CONVERSATION(match)
        if service and service.is_per_host_pair:
            yield self._by_pair, (service.name, _PAIR(traffic.match))


def _group_of(traffic: Traffic) -> Address | None:
    return traffic.addresses[1] if isinstance(traffic, Group) else None


def _without_dscp(traffic: Traffic) -> list[Match]:
    return [direction.match._replace(dscp=None) for direction in traffic.directions()]


def _overrides(placement: Placement, lower: Traffic, mark: int | None) -> bool:
    higher = placement.traffic
    if placement.mark != mark or higher.dscp == lower.dscp or higher.place != lower.place:
        return False
    if priorities.of_entry(higher.match, higher.selector) <= priorities.of_entry(
        lower.match, lower.selector
    ):
        return False
    if higher.selector is None:
        return True  # they are one conversation
    theirs, ours = replace(higher.selector, dscp=None), lower.selector
    if ours is None:
        return theirs.covers(lower.match)
    return (ours.src, ours.dst) == (theirs.src, theirs.dst) and theirs.overlaps(ours)
