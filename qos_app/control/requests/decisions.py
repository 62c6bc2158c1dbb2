"""Decides a request, for a new reservation or for a change. Nothing changes here.

So a dry run, a question for a path and the request itself all get the same answer.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from math import inf
from typing import NamedTuple

from qos_app.control.common.timeline import ALWAYS
from qos_app.control.common.words import joined, listed
from qos_app.control.common.work import OutOfBudgetError
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.choice import Chooser, asks_for_more, plan_of, present_plan
from qos_app.control.flows.contract import Contract
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.health import Health
from qos_app.control.flows.offer import Offer
from qos_app.control.flows.offers import Offers
from qos_app.control.flows.timetable import Timetable
from qos_app.control.flows.transactions import Transactions
from qos_app.control.network.context import Context
from qos_app.control.paths.query import NOTHING, Query, Refusal
from qos_app.control.pipeline.mesh import NO_ROUTES
from qos_app.control.pipeline.placement import Placement, Traffic
from qos_app.control.requests.checks import check_match
from qos_app.control.requests.earliest import Earliest
from qos_app.control.requests.locator import Locator
from qos_app.control.requests.register import Terms
from qos_app.control.requests.rejection import Obstacle, Rejection
from qos_app.routing.questions import Reason

_MOST_NAMED = 10


class Decision(NamedTuple):
    flow: Flow
    draft: Contract
    offer: Offer | None = None
    """None if the reservation only gives something up, and stays where it is."""

    @property
    def placement(self) -> Placement:
        """Where it would be."""
        stays_at = None if self.offer else self.flow.confirmed
        return stays_at or self.draft.claim or Placement(self.flow.traffic)


class Decisions:
    def __init__(
        self,
        context: Context,
        chooser: Chooser,
        health: Health,
        offers: Offers,
        admission: Admission,
        transactions: Transactions,
        earliest: Earliest,
        timetable: Timetable,
        locator: Locator,
    ) -> None:
        self._locator = locator
        self._context = context
        self._chooser = chooser
        self._health = health
        self._offers = offers
        self._admission = admission
        self._transactions = transactions
        self._rivals = transactions.rivals
        self._earliest = earliest
        self._timetable = timetable

    def take_up(
        self,
        flow: Flow,
        terms: Terms,
        decide: Callable[[], None],
        other_premises: Callable[[], object],
    ) -> None:
        """Run what decides a request as a job, which may take several turns."""
        context, transactions = self._context, self._transactions
        traffic, was_busy = flow.traffic.with_way_back(terms.is_two_way), transactions.is_busy

        def premises() -> object:
            rival = self._rivals.of(flow, traffic, terms.span)
            is_still_busy = was_busy and transactions.is_busy
            network = context.topology.version, context.settings
            return network, flow.standing, rival, is_still_busy, other_premises()

        asked = f"reservation {flow.id}" if flow.id else "a path"
        context.work.start(f"a request for {asked}", decide, premises)

    def for_new(
        self, flow: Flow, may_preempt: Collection[str] | None, is_real: bool, has_match: bool = True
    ) -> Decision | Rejection:
        """A question that names no packets has no rivals."""
        query = _query(flow, flow.traffic, flow.contract, "new" if is_real else "enquiry")
        if has_match and (rejection := check_match(flow, query, self._rivals, self._context.names)):
            return self._with_earliest_start(flow, query, rejection)
        if is_real:
            offer = self._admission.request(flow, query)
        else:
            offer = self._offers.find(flow, query, is_awaited=True)
        offer = self._within(may_preempt, offer, flow, query)
        if isinstance(offer, Refusal):
            return self._with_earliest_start(flow, query, _rejection(offer))
        return self._accept(flow, flow.contract, query, offer)

    def for_change(
        self, flow: Flow, new: Terms, may_preempt: Collection[str] | None, is_real: bool
    ) -> Decision | Rejection:
        contract, old = flow.contract, Terms.of(flow)
        has_begun = new.span.start <= self._context.moment or (
            contract.has_begun and new.span.start == old.span.start
        )
        draft = contract._replace(**new._asdict(), has_begun=has_begun)
        traffic = self._locator.traffic_under(flow, new.demands, new.is_two_way)
        query = _query(flow, traffic, draft, "change" if is_real else "enquiry")
        needs_no_more = has_begun == contract.has_begun and not asks_for_more(flow, query)
        if needs_no_more and new == old._replace(span=new.span, name=new.name):
            return Decision(flow, draft)
        if rejection := check_match(flow, query, self._rivals, self._context.names):
            return rejection
        offer = self._within(may_preempt, self._offer_for_change(flow, query), flow, query)
        if isinstance(offer, Offer):
            return self._accept(flow, draft._replace(lapses=()), query, offer)
        if not needs_no_more or (
            self._chooser.strictness.concerns(query) and _is_burstier(old, new)
        ):
            return _rejection(offer)
        if kept := self._where_it_is(flow, query):
            return Decision(flow, draft._replace(claim=query.placement(kept.plan)), kept)
        return (
            Decision(flow, _with_smaller_claim(draft))
            if _is_no_harder(old, new)
            else _rejection(offer)
        )

    def defer(self, outcome: Decision | Rejection, again: Callable[[], None]) -> bool:
        """Whether the outcome rests on an open transaction. If so, `again` is called later."""
        if self._transactions.wait_until_finished(again):
            return True
        if isinstance(outcome, Rejection):
            return bool(outcome.refusal) and self._transactions.wait_for_others((), again)
        offer = outcome.offer
        if offer is None or not offer.must_wait:
            return False
        return self._transactions.wait_for_others(offer.victims, again)

    def _accept(
        self, flow: Flow, draft: Contract, query: Query, offer: Offer
    ) -> Decision | Rejection:
        """After a restart, only the bandwidth is known of a flow that is yet to be read back."""
        claim, presumed = query.placement(offer.plan), self._context.bookings.presumed
        if query.demands.is_strict and not query.span.has_start:
            for key in claim.booked_links:
                if key.src in presumed:
                    link = self._context.names.link(key)
                    why = f"the flows on {link} are still being read back after a restart"
                    return Rejection(Obstacle.UNAVAILABLE, f"{why}, so their bursts are not known")
        return Decision(flow, draft._replace(claim=claim), offer)

    def _offer_for_change(self, flow: Flow, query: Query) -> Offer | Refusal:
        if not query.span.has_start and (why := self._health.lost_end(query.traffic)):
            return Refusal("no_path", why)
        self._chooser.forgive(flow)
        # A path that its old algorithm chose need not be the new one's choice.
        keeps_path = _way_of_choosing(Terms.of(flow)) == _way_of_choosing(query)
        prefer = present_plan(flow) if keeps_path else None
        query = query if keeps_path else query._replace(held=NO_ROUTES)
        return self._offers.find(flow, query, prefer, is_awaited=True)

    def _where_it_is(self, flow: Flow, query: Query) -> Offer | None:
        """One that will lose its place to another may change its terms until then."""
        contract = flow.contract
        plan = plan_of(contract.claim, flow)
        is_safe_for_now = flow.stage is not Stage.DEGRADED and contract.lapses_to_come
        if plan and is_safe_for_now:
            plan = plan if query.demands.protect else plan._replace(backup=None)
            if self._chooser.fits(flow, query._replace(promised=NOTHING), plan):
                return Offer(plan)
        return None

    def _within(
        self, may_preempt: Collection[str] | None, offer: Offer | Refusal, flow: Flow, query: Query
    ) -> Offer | Refusal:
        """This offer, or another whose victims are all allowed."""
        if may_preempt is None or isinstance(offer, Refusal):
            return offer
        if not (others := [victim.id for victim in offer.victims if victim.id not in may_preempt]):
            return offer
        other = self._offers.find(flow, query, present_plan(flow), may_preempt, is_awaited=True)
        if isinstance(other, Offer):
            return other
        named = [*map(self._context.names.flow, others[:_MOST_NAMED])]
        named += ["more"] if others[_MOST_NAMED:] else []
        reason = f"it would pre-empt {listed(named)}, and it was not allowed to"
        return Refusal("preemption", reason, is_proved=False)

    def _with_earliest_start(self, flow: Flow, query: Query, rejection: Rejection) -> Rejection:
        """Only if time may mend it: the request or something in its way has a time."""
        is_timed = flow.contract.span != ALWAYS or self._timetable
        if not is_timed or rejection.cause in ("no_path", "drain", "preemption"):
            return rejection
        search = partial(self._earliest.start_for, flow, query._replace(span=flow.contract.span))
        try:
            start = self._context.work.decide(search, lambda start: start)
        except OutOfBudgetError:
            untried = "the budget ran out before an earliest start was found"
            return rejection._replace(detail=joined(rejection.detail, untried))
        return rejection._replace(earliest_start=start)


def _query(flow: Flow, traffic: Traffic, contract: Contract, reason: Reason) -> Query:
    assert contract.demands
    return Query(traffic, contract.demands, contract.claimed_span, flow_id=flow.id, reason=reason)


def _rejection(refusal: Refusal) -> Rejection:
    return Rejection(Obstacle.CONFLICT, refusal.reason, refusal.cause, refusal=refusal)


def _way_of_choosing(asked: Terms | Query) -> tuple[object, ...]:
    return asked.demands.algorithm, asked.demands.minimize, asked.demands.parameters


def _with_smaller_claim(draft: Contract) -> Contract:
    claim, demands = draft.claim, draft.demands
    if claim is None or demands is None:
        return draft
    claim = claim if demands.protect else claim.without_backup()
    return draft._replace(claim=claim.booked_for(demands))


def _is_burstier(old: Terms, new: Terms) -> bool:
    """A default burst can grow with a looser limit, and another class has other neighbours."""
    before, after = old.demands, new.demands
    return after.burst_bytes > before.burst_bytes or after.is_strict != before.is_strict


def _is_no_harder(old: Terms, new: Terms) -> bool:
    """Such a change takes nothing from anyone, so it is not refused for want of a path."""
    before, after = old.demands, new.demands
    amounts = "bandwidth_mbps", "priority", "protect"
    limits = "max_delay_ms", "max_jitter_ms", "max_loss", "max_hops"
    rest = replace(after, **{name: getattr(before, name) for name in (*amounts, *limits, "burst")})
    return (
        old.is_two_way == new.is_two_way
        and all(getattr(after, name) <= getattr(before, name) for name in amounts)
        and all(before.limits.get(name, inf) <= most for name, most in after.limits.items())
        and (after.burst == before.burst or after.burst_bytes <= before.burst_bytes)
        and rest == before
    )
