"""The flows that there are, by the packets that they take and the places where they end."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from qos_app.control.common.match import Match
from qos_app.control.flows.flow import Flow
from qos_app.control.flows.index import FlowSet, Index
from qos_app.control.hosts.table import Host
from qos_app.control.network.context import Context
from qos_app.control.network.topology import Endpoint
from qos_app.control.pipeline import priorities
from qos_app.control.pipeline.placement import ADMITTED_DSCP, Placement, Traffic


class FlowTable:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.by_id: dict[str, Flow] = {}
        self.by_match: dict[Match, Flow] = {}
        """The flows that packets started, which are all but the reservations."""
        self.of_host: Index[int] = Index()
        """The same flows, by the MAC address of either host."""
        self.reservations_of: Index[int] = Index()
        self.at_port: Index[Endpoint] = Index()
        """By the host ports where they enter and leave."""
        self.entering: Counter[Endpoint] = Counter()
        self.watched: FlowSet = {}
        """Flows with a limit that a measurement can break."""
        self.tightest_ms = float("inf")
        """The lowest limit on delay or jitter that any flow has had."""
        self._with_dscp: Index[Match] = Index()
        """Flows of one DSCP, by the rest of their match."""

    def __contains__(self, flow: Flow) -> bool:
        return self.by_id.get(flow.id) is flow

    def add(self, flow: Flow) -> None:
        self.by_id[flow.id] = flow
        demands = flow.demands
        if demands and (demands.limits or demands.protect):
            self.watched[flow] = None
            for limit in (demands.max_delay_ms, demands.max_jitter_ms):
                if limit is not None:
                    self.tightest_ms = min(self.tightest_ms, limit)
        self._list(flow)

    def remove(self, flow: Flow) -> None:
        del self.by_id[flow.id]
        self.watched.pop(flow, None)
        self._unlist(flow)

    def started_with(self, host: Host) -> Iterator[Flow]:
        """The flows that packets started, from or to this host."""
        flows = self.of_host.get(host.mac, ())
        return (flow for flow in flows if flow.traffic.match.vlan in (host.vlan, None))

    def relocate(self, flow: Flow, traffic: Traffic) -> None:
        self._unlist(flow)
        flow.traffic = traffic
        self._list(flow)

    def overriding(self, traffic: Traffic, is_booked: bool) -> list[Placement]:
        """The placements that would take this traffic's packets, on any link that it shared.

        They are of flows that differ from it only by a DSCP, which marking has made the same.
        """
        if not self._with_dscp or self._context.settings.marking == "keep":
            return []
        match, mark = traffic.match, traffic.mark(is_booked)
        keys = dict.fromkeys([match._replace(dscp=None), Match(match.eth_dst, match.eth_src)])
        alike = (other.wanted for key in keys for other in self._with_dscp.get(key, ()))
        return [other for other in alike if other and _overrides(other, traffic, mark)]

    def overridden_by(self, placement: Placement) -> list[Flow]:
        """The converse of `overriding`, for a placement of one DSCP."""
        traffic = placement.traffic
        if placement.mark not in (0, ADMITTED_DSCP):
            return []
        if traffic.selector:
            sender, _ = traffic.macs
            alike = [*self.of_host.get(sender, ()), *self.reservations_of.get(sender, ())]
        else:
            rest = traffic.match._replace(dscp=None)
            alike = [*filter(None, [self.by_match.get(rest)]), *self._with_dscp.get(rest, ())]
        return [f for f in alike if f.wanted and _overrides(placement, f.traffic, f.wanted.mark)]

    def _list(self, flow: Flow) -> None:
        traffic = flow.traffic
        if traffic.selector:
            self.reservations_of.enter(traffic.macs, flow)
        else:
            self.by_match[traffic.match] = flow
            self.of_host.enter(traffic.macs, flow)
        if traffic.dscp is not None:
            self._with_dscp.enter([traffic.match._replace(dscp=None)], flow)
        self.entering[traffic.src] += 1
        self.at_port.enter(traffic.ends, flow)

    def _unlist(self, flow: Flow) -> None:
        traffic = flow.traffic
        if traffic.selector:
            self.reservations_of.leave(set(traffic.macs), flow)
        else:
            del self.by_match[traffic.match]
            self.of_host.leave(set(traffic.macs), flow)
        if traffic.dscp is not None:
            self._with_dscp.leave([traffic.match._replace(dscp=None)], flow)
        self.entering[traffic.src] -= 1
        if not self.entering[traffic.src]:
            del self.entering[traffic.src]
        self.at_port.leave(set(traffic.ends), flow)


def _overrides(placement: Placement, lower: Traffic, mark: int | None) -> bool:
    higher = placement.traffic
    if placement.mark != mark or higher.dscp == lower.dscp or higher.macs != lower.macs:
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
