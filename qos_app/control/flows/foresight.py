"""Moves flows and claims that have nothing wrong with them yet, out of the way of what is coming.

That is a drain, a lapse, or a failure under a reservation that has yet to start. Others may be
moved to make room, but nobody loses a booking now. With nowhere better to go, a flow keeps all that
it has, and is *blocked*.
"""

from dataclasses import replace

from qos_app.control.common.words import joined
from qos_app.control.flows.calendar import Calendar
from qos_app.control.flows.choice import Chooser, present_plan, query_of
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.lifecycle import Change, Lifecycle
from qos_app.control.flows.offers import Offers
from qos_app.control.flows.placer import Placer
from qos_app.control.flows.transactions import Transactions
from qos_app.control.flows.wording import Course
from qos_app.control.network.context import Context
from qos_app.control.network.places import lies_in
from qos_app.control.network.topology import LinkKey
from qos_app.control.paths.query import NOTHING, Plan, Refusal
from qos_app.control.pipeline.ends import explain_gaps
from qos_app.control.pipeline.placement import Placement, branches_of


class Foresight:
    def __init__(
        self,
        context: Context,
        lifecycle: Lifecycle,
        calendar: Calendar,
        transactions: Transactions,
        chooser: Chooser,
        offers: Offers,
        placer: Placer,
    ) -> None:
        self._context = context
        self._names = context.names
        self._lifecycle = lifecycle
        self._calendar = calendar
        self._transactions = transactions
        self._chooser = chooser
        self._offers = offers
        self._placer = placer
        self.blocked: dict[Flow, str] = {}
        """Why each cannot leave."""

    def look_ahead(self, flow: Flow) -> bool:
        """Returns whether the flow is blocked."""
        was_blocked = flow in self.blocked
        if flow.stage is Stage.SCHEDULED:
            why = self._review_claim(flow)
        elif flow.wanted and (drained := self.first_drained(flow, flow.wanted)):
            why = self._leave_drained(flow, flow.wanted, f"{self._names.link(drained)} is drained")
        elif flow.stage is Stage.ACTIVE and (warning := flow.contract.warning_in(self._names)):
            why = self._escape_lapse(flow, warning)
            if why and not was_blocked:
                self._lifecycle.note(flow, "at-risk", warning)
        else:
            why = None
        if why:
            self.blocked[flow] = why
        else:
            self.blocked.pop(flow, None)
        return why is not None

    def first_drained(self, flow: Flow, placement: Placement) -> LinkKey | None:
        """A flow cannot keep off the switches of its own hosts and routers."""
        context = self._context
        if not context.drained:
            return None
        places = context.drained - {at.dpid for at in flow.traffic.ports}
        return next((k for k in placement.links if lies_in(k, places, context.settings)), None)

    def _review_claim(self, flow: Flow) -> str | None:
        if (trouble := self._trouble_of_claim(flow)) is None:
            self._lifecycle.apply(flow, Change.SCHEDULE)
            return None
        query, before = query_of(flow), flow.contract.claim
        offer = self._offers.find(flow, query, present_plan(flow))
        if isinstance(offer, Refusal):
            return self._warn(flow, joined(trouble, offer.reason))
        claim = query.placement(offer.plan)
        if not claim.left_out:
            self._lifecycle.apply(flow, Change.SCHEDULE)
        self._transactions.amend_claim(flow, claim, offer.victims)
        if claim != before:
            self._lifecycle.note(flow, "moved", Course(claim, self._names, trouble))
        if left_out := claim.left_out:
            return self._warn(flow, explain_gaps(claim.traffic, claim.path, left_out))
        return None

    def _warn(self, flow: Flow, why: str) -> str:
        reason = f"it may be degraded at its start: {why}"
        if flow.reason is None:
            self._lifecycle.note(flow, "at-risk", reason)
        self._lifecycle.apply(flow, Change.FALL_SHORT, reason)
        return reason

    def _trouble_of_claim(self, flow: Flow) -> str | None:
        """Measurements are not heeded, since they will be others by its start."""
        claim = flow.contract.claim
        if claim is None or claim.traffic.place != flow.traffic.place:
            return "its host moved"
        if claim.traffic.pairs != flow.traffic.pairs or claim.left_out:
            return "its hosts changed"
        if gap := self._context.topology.first_gap(claim.links):
            return f"{self._names.link(gap)} is down"
        if drained := self.first_drained(flow, claim):
            return f"{self._names.link(drained)} is drained"
        if warning := flow.contract.warning_in(self._names):
            return warning
        overfull = (key for key in claim.booked_links if self._calendar.overflow(flow, key))
        key = next(overfull, None)
        return key and f"{self._names.link(key)} is promised to more than it can carry"

    def _escape_lapse(self, flow: Flow, warning: str) -> str | None:
        query = query_of(flow)
        offer = self._offers.find(flow, query, present_plan(flow))
        if isinstance(offer, Refusal):
            return offer.reason
        if offer.evicted:
            return "the room elsewhere is in use"
        placement = query.placement(offer.plan)
        if flow.wanted and placement.books_as(flow.wanted) and not offer.moves:
            self._transactions.amend_claim(flow, placement, offer.victims)
        else:
            self._lifecycle.upset([flow])
            self._placer.take(flow, offer, placement, warning)
        return None

    def _leave_drained(self, flow: Flow, wanted: Placement, why: str) -> str | None:
        closed = self._chooser.drained_for(flow)
        if wanted.booked_bps or (flow.demands and flow.stage is Stage.ACTIVE):
            return self._move_with_its_demands(flow, closed, why)
        setbacks = self._chooser.setbacks.get(flow)
        if setbacks and setbacks.is_final:
            return setbacks.cause
        if (path := self._chooser.best_effort(flow, avoid=closed)) is None:
            return setbacks.cause if setbacks else "it has no other path"
        if flow.stage is Stage.ACTIVE:
            self._lifecycle.upset([flow])
        branches = branches_of(flow.traffic, path)
        self._placer.place(flow, wanted._replace(traffic=flow.traffic, branches=branches), why)
        return None

    def _move_with_its_demands(
        self, flow: Flow, closed: frozenset[LinkKey], why: str
    ) -> str | None:
        query, plan = query_of(flow).avoiding(closed), present_plan(flow)
        offer = self._offers.find_anew(flow, query, plan, may_preempt=())
        if not isinstance(offer, Refusal):
            self._lifecycle.upset([flow])
            self._placer.take(flow, offer, query.placement(offer.plan), why)
            return None
        if plan and query.demands.path and not closed.isdisjoint(plan.path):
            return "it is pinned to its path"
        if plan and plan.backup and not closed.isdisjoint(plan.path):
            # Its packets at least can leave, if the backup is fit to carry them.
            alone = query._replace(demands=replace(query.demands, protect=False), promised=NOTHING)
            if self._chooser.fits(flow, alone, Plan(plan.backup)):
                self._placer.move(flow, Plan(plan.backup, plan.path), why)
        return offer.reason
