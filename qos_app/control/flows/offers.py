"""Decides what a flow could have. Nothing here changes a contract, a booking or a rule."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial

from qos_app.control.common.settings import LAST_RESORT
from qos_app.control.common.words import joined
from qos_app.control.common.work import OutOfBudgetError
from qos_app.control.flows.burst_room import BurstRoom
from qos_app.control.flows.calendar import Calendar
from qos_app.control.flows.choice import Chooser, plan_of
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.ledger import Ledger
from qos_app.control.flows.making_room import RoomMaker
from qos_app.control.flows.offer import Offer
from qos_app.control.network.context import Context
from qos_app.control.network.topology import LinkKey
from qos_app.control.paths.query import NOTHING, Plan, Query, Refusal
from qos_app.control.pipeline.mesh import mesh_of
from qos_app.control.pipeline.placement import Placement, bookings_of

OUT_OF_BUDGET = Refusal(
    "not_found",
    "the budget for one request ran out before a path was found, so one may exist",
    is_proved=False,
    is_cut_short=True,
)
_MOST_TRIED_SINGLY = 4


class Offers:
    def __init__(
        self, context: Context, ledger: Ledger, calendar: Calendar, chooser: Chooser
    ) -> None:
        self._context = context
        self._ledger = ledger
        self._calendar = calendar
        self._chooser = chooser
        self._room_maker = RoomMaker(context, ledger, calendar, chooser)
        self.refusals: dict[Flow, list[tuple[Query, Refusal]]] = {}
        """Whoever enters a flow here finds what it has been refused since."""
        self._burst_room = BurstRoom(ledger, calendar, chooser.strictness)

    def find(
        self,
        flow: Flow,
        query: Query,
        prefer: Plan | None = None,
        may_preempt: Collection[str] | None = None,
        is_awaited: bool = False,
    ) -> Offer | Refusal:
        """`may_preempt` names the only flows that may lose their bookings. None sets no limit.

        It looks for free bandwidth first. One that has been admitted, has a priority or is a
        built-in service's may then take what best effort is using. Last, room is made for it.
        A mesh goes through the same steps again for the pairs that it lacked the bandwidth for.
        """
        bookings, easings = self._context.bookings, self._context.bookings.easings
        terms = prefer, may_preempt, is_awaited
        try:
            found = self._find(flow, query, *terms)
            if isinstance(found, Refusal) and bookings.easings != easings:  # during a pause
                found = self._find(flow, query._replace(is_counted=False), *terms)
        except OutOfBudgetError:
            found = OUT_OF_BUDGET
        if isinstance(found, Offer):
            if not query.traffic.has_mesh:
                return found
            return _with_more_pairs(found, query, lambda more: self._find(flow, more, *terms))
        if flow in self.refusals:
            self.refusals[flow].append((query, found))
        return found

    def find_anew(
        self, flow: Flow, query: Query, prefer: Plan | None, may_preempt: Collection[str] | None
    ) -> Offer | Refusal:
        """For a flow that must be placed again.

        A reservation goes to its claim if it can. If all else fails, it borrows what others are
        owed but do not use yet.
        """
        if not flow.is_reservation:
            return self.find(flow, query, prefer, may_preempt)
        with suppress(OutOfBudgetError):
            if offer := self._take_back(flow, query, may_preempt):
                return offer
        found = self.find(flow, query, prefer, may_preempt)
        if isinstance(found, Refusal) and flow.draft is None and self._calendar.unused:
            return self.find(flow, query._replace(promised=NOTHING), prefer, may_preempt)
        return found

    def inherit(self, flow: Flow, query: Query) -> Offer | None:
        """The booking of an idle flow of the same service between the same hosts."""
        for idle in self._ledger.idle_siblings_of(flow):
            plan = plan_of(idle.wanted, flow)
            supposed = query._replace(
                freed=self._ledger.booked_by(idle), displace=True, is_counted=False
            )
            if plan and not idle.awaits_switches and self._chooser.fits(flow, supposed, plan):
                offer = Offer(plan, victims=(idle,), evicted=(idle,), must_wait=True)
                return self._burst_room.clear(flow, query, offer, lambda *_: False, ())
        return None

    def taker_of(self, flow: Flow, claim: Placement) -> Flow | None:
        """A flow that is using some of this claim, and that it cannot be taken back from."""
        now = self._context.moment
        takers = {lapse.taker for lapse in flow.contract.lapses if lapse.span.holds(now)}
        for key, bps in bookings_of([claim]).items():
            if not (excess := self._ledger.excess_bps(key, bps)):
                continue
            in_the_way = []
            for other in self._ledger.booked_on(key):
                if self._room_maker.has_borrowed(flow, other, key):
                    excess -= other.wanted_bps
                elif other.id in takers or not self._calendar.has_claim_at(other, key, now):
                    in_the_way.append(other)
            if excess > 0 and in_the_way:
                return max(in_the_way, key=lambda other: (other.id in takers, other.priority))
        return None

    def _find(
        self,
        flow: Flow,
        query: Query,
        prefer: Plan | None,
        may_preempt: Collection[str] | None,
        is_awaited: bool,
    ) -> Offer | Refusal:
        plan = self._plan(flow, query, prefer)
        if isinstance(plan, Plan):
            return Offer(plan)
        if not query.demands.bandwidth_bps:
            return plan
        query = query._replace(is_counted=False)
        is_built_in = flow.service is not None and flow.service.is_built_in
        if flow.is_admitted or query.demands.priority or is_built_in:
            query = query._replace(displace=True)
            if isinstance(plan := self._plan(flow, query, prefer), Plan):
                return Offer(plan)
        found = self._room_maker.offer(flow, query, may_preempt, is_awaited, plan)
        offer, refusal = (found, plan) if isinstance(found, Offer) else (None, found)
        if offer is None and refusal.tried and not refusal.is_cut_short:
            offer = Offer(refusal.tried, must_wait=True)
            if not self._chooser.has_room(flow, query, offer.plan):  # it may be from before a pause
                offer = None
        yields = partial(_yields_its_burst, flow, query)
        allowed = may_preempt if query.demands.priority or self._context.bookings.idle else ()
        if cleared := self._burst_room.clear(flow, query, offer, yields, allowed):
            return cleared
        if refusal.tried and refusal.cause != "guarantee":
            is_read = is_awaited or flow.stage is Stage.NEW
            return self._with_fitting_burst(flow, query, refusal) if is_read else refusal
        return self._with_advice(flow, query, refusal)

    def _with_fitting_burst(self, flow: Flow, query: Query, refusal: Refusal) -> Refusal:
        advise = partial(self._chooser.with_fitting_burst, flow, query, refusal)
        with suppress(OutOfBudgetError):
            return self._context.work.decide(advise, recheck=lambda advised: advised)
        return refusal

    def _plan(self, flow: Flow, query: Query, prefer: Plan | None = None) -> Plan | Refusal:
        def recheck(plan: Plan | Refusal) -> Plan | Refusal | None:
            is_good = isinstance(plan, Refusal) or self._chooser.fits(flow, query, plan)
            return plan if is_good else None

        return self._context.work.decide(lambda: self._chooser.plan(flow, query, prefer), recheck)

    def _take_back(
        self, flow: Flow, query: Query, may_preempt: Collection[str] | None
    ) -> Offer | None:
        contract = flow.aim
        if contract.claim is None or (flow.wanted and flow.wanted.books_as(contract.claim)):
            return None
        is_owed = contract.amounts_at(self._context.moment).keys() >= {*contract.claim.booked_links}
        if not is_owed or (plan := plan_of(contract.claim, flow)) is None:
            return None
        plan = plan if query.demands.protect else Plan(plan.path)
        offer = self._room_maker.take_back(flow, query, plan, may_preempt)
        has_borrowed = partial(self._room_maker.has_borrowed, flow)
        query = query._replace(promised=NOTHING)
        return self._burst_room.clear(flow, query, offer, has_borrowed, may_preempt)

    def _with_advice(self, flow: Flow, query: Query, refusal: Refusal) -> Refusal:
        """Say so if only best effort is in the way."""
        links = self._context.topology.links.values()
        if query.displace or query.span.has_start or not any(link.unbooked_mbps for link in links):
            return refusal
        # Its own algorithm may be a user's, which must be asked only for real decisions.
        demands = replace(query.demands, algorithm=LAST_RESORT, parameters=())
        displacing = query._replace(demands=demands, displace=True)
        if isinstance(self._plan(flow, displacing), Refusal):
            return refusal
        advice = "best effort is in the way, and a priority of 1 or more would take its place"
        return refusal._replace(reason=joined(refusal.reason, advice))


def _yields_its_burst(taker: Flow, query: Query, other: Flow, key: LinkKey) -> bool:
    return other.priority < query.demands.priority or (other.is_idle and taker.is_reservation)


def _with_more_pairs(offer: Offer, query: Query, find: Callable[[Query], Offer | Refusal]) -> Offer:
    gaps = mesh_of(offer.plan.path).gaps
    needy = [pair for pair, gap in gaps.items() if gap.cause == "bandwidth"]
    singly = [[pair] for pair in needy[:_MOST_TRIED_SINGLY] if len(needy) > 1]
    for some in [needy, *singly] if needy else ():
        with suppress(OutOfBudgetError):
            if isinstance(more := find(query._replace(optional=gaps.keys() - some)), Offer):
                return more
    return offer
