"""Lets in the flows that packets start, and counts every new request for a path."""

from collections.abc import Collection
from functools import partial
from math import inf

from qos_app.control.common.settings import Service
from qos_app.control.flows.choice import query_of
from qos_app.control.flows.contract import NO_PROMISE, Contract
from qos_app.control.flows.feedback import tell_refusal
from qos_app.control.flows.flow import Flow
from qos_app.control.flows.lifecycle import Change, Lifecycle
from qos_app.control.flows.offer import Offer
from qos_app.control.flows.offers import OUT_OF_BUDGET, Offers
from qos_app.control.flows.placer import Placer
from qos_app.control.flows.table import FlowTable
from qos_app.control.flows.wording import Course
from qos_app.control.network.context import Context
from qos_app.control.network.linkview import LinkView
from qos_app.control.network.topology import Path
from qos_app.control.paths.query import Query, Refusal
from qos_app.control.pipeline.placement import Traffic


class Admission:
    def __init__(
        self,
        context: Context,
        view: LinkView,
        flows: FlowTable,
        lifecycle: Lifecycle,
        offers: Offers,
        placer: Placer,
    ) -> None:
        self._context = context
        self._view = view
        self._flows = flows
        self._lifecycle = lifecycle
        self._offers = offers
        self._placer = placer
        self._contracts: dict[str, Contract] = {}

    def new_flow(
        self, traffic: Traffic, service: Service | None, is_inherited: bool = False
    ) -> Flow:
        contract = self._contract_of(service) if service else NO_PROMISE
        flow_id = self._flows.new_id(traffic.match, service, is_inherited)
        flow = Flow(flow_id, traffic, service, contract)
        self._flows.add(flow)
        return flow

    def start(self, flow: Flow) -> None:
        """Give a new flow what its service asks for, or else what its refusal leaves it."""
        if flow.service is None:
            self._lifecycle.apply(flow, Change.ADMIT)
            if not self._placer.place_unbooked(flow):
                self._lifecycle.apply(flow, Change.FALL_SHORT, "it has no path")
            return
        query = query_of(flow, is_counted=True)
        offer = self._offers.inherit(flow, query) or self.request(flow, query)
        if isinstance(offer, Offer):
            self.admit(flow, offer, query)
        else:
            self.count_refusal(flow, offer)
            self.refuse(flow, offer.reason)
            if offer is OUT_OF_BUDGET:  # the reconciler can take longer over it
                self._lifecycle.troubled[flow].tried_at = -inf

    def request(
        self, flow: Flow, query: Query, may_preempt: Collection[str] | None = None
    ) -> Offer | Refusal:
        """Search for a new request, which the update policies learn from."""
        self._context.schedule.once_sent(partial(self._view.learn_request, query.demands))
        journal = self._context.journal
        counted = query if query.is_counted else query._replace(is_counted=True)
        began = journal.stopwatch()
        offer = self._offers.find(flow, counted, None, may_preempt, is_awaited=flow.is_reservation)
        journal.search_times.append(journal.stopwatch() - began)
        return offer

    def count_refusal(self, flow: Flow, refusal: Refusal) -> None:
        self._context.journal.refusals[refusal.cause] += 1
        tell_refusal(flow, refusal.reason)

    def admit(self, flow: Flow, offer: Offer, query: Query | None = None) -> None:
        placement = (query or query_of(flow)).placement(offer.plan)
        self._context.journal.counts["admissions"] += 1
        self._lifecycle.note(flow, "admitted", Course(placement, self._context.names))
        self._lifecycle.apply(flow, Change.ADMIT)
        self._placer.take(flow, offer, placement)

    def refuse(self, flow: Flow, reason: str, prefer: Path | None = None) -> None:
        self._lifecycle.apply(flow, Change.REFUSE, reason)
        self._placer.place_unbooked(flow, prefer)

    def _contract_of(self, service: Service) -> Contract:
        """All its flows share one."""
        contract = self._contracts.get(service.name)
        if contract is None or contract.demands is not service.demands:
            contract = self._contracts[service.name] = Contract(service.demands)
        return contract
