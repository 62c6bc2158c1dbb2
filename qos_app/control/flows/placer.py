"""Acts on an offer: clears its way, has the ledger place the flow, and judges what switches say."""

from functools import partial

from qos_app.control.common.failure import Failure
from qos_app.control.common.match import Match
from qos_app.control.flows.choice import Chooser, plan_of, query_of
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.health import Ailment, Health
from qos_app.control.flows.held_packets import HeldPackets
from qos_app.control.flows.ledger import Ledger
from qos_app.control.flows.lifecycle import Change, Lifecycle
from qos_app.control.flows.offer import Offer
from qos_app.control.flows.table import FlowTable
from qos_app.control.flows.transactions import Transactions, why_preempted
from qos_app.control.flows.wording import Course
from qos_app.control.network.context import Context
from qos_app.control.network.topology import LinkKey, Path
from qos_app.control.paths.query import Plan
from qos_app.control.pipeline.mesh import mesh_of
from qos_app.control.pipeline.placement import Placement, Traffic, bookings_of, branches_of

_EVICTIONS_PER_TURN = 30


class Placer:
    def __init__(
        self,
        context: Context,
        flows: FlowTable,
        lifecycle: Lifecycle,
        ledger: Ledger,
        transactions: Transactions,
        chooser: Chooser,
        health: Health,
        packets: HeldPackets,
    ) -> None:
        self._context = context
        self._flows = flows
        self._lifecycle = lifecycle
        self._ledger = ledger
        self._transactions = transactions
        self._chooser = chooser
        self._health = health
        self._packets = packets

    def take(self, flow: Flow, offer: Offer, placement: Placement, why: str = "") -> bool:
        """Clear the way for the offer's placement, and place the flow. As `place`."""
        first, rest = offer.evicted[:_EVICTIONS_PER_TURN], offer.evicted[_EVICTIONS_PER_TURN:]
        if offer.victims:
            self._transactions.include_victims(flow, offer._replace(evicted=first))
        for other, plan in offer.moves:
            self._context.journal.counts["moves_for_room"] += 1
            self.move(other, plan, f"{self._context.names.flow(flow.id)} needed its room")
        for victim in first:
            self._evict(victim, flow, bookings_of([placement]))
        is_new = self.place(flow, placement, why, offer.must_wait)
        if rest and self._ledger.waits(flow):
            self._evict_in_turns(flow, offer._replace(evicted=rest), placement)
        return is_new

    def move(self, flow: Flow, plan: Plan, why: str) -> None:
        """Give another path to a flow that has nothing wrong with it."""
        self._lifecycle.apply(flow, Change.UPSET)
        self.place(flow, query_of(flow).placement(plan), why)

    def place_unbooked(
        self,
        flow: Flow,
        prefer: Path | None = None,
        why: str = "",
        avoid: frozenset[LinkKey] = frozenset(),
    ) -> bool:
        """As best effort, or dropped if its refusal says so. False if there is no way."""
        if (setbacks := self._chooser.setbacks.get(flow)) and setbacks.is_final:
            return False
        path = None
        if not flow.is_dropped and (path := self._chooser.best_effort(flow, prefer, avoid)) is None:
            return False
        branches = branches_of(flow.traffic, path)
        self.place(flow, Placement(flow.traffic, branches, 0, flow.stage is Stage.REFUSED), why)
        return True

    def place(
        self, flow: Flow, placement: Placement, why: str = "", must_wait: bool = False
    ) -> bool:
        """`why` is the reason, if this turns out to be a move. False if it is placed so already."""
        if placement == flow.wanted and (flow.awaits_switches or not flow.doubt):
            if not flow.awaits_switches:
                self._transactions.follow_placement(flow)
            return False
        settled = partial(self._settled, flow, flow.confirmed, why)
        self._ledger.want(flow, placement, settled, partial(self._packets.entered, flow), must_wait)
        if placement.traffic.dscp is not None:
            self._lifecycle.upset(self._flows.overridden_by(placement))
        return True

    def give_up_booking(self, flow: Flow, why: str) -> None:
        """It goes on as best effort, on the path that it has unless a host has moved."""
        self._lifecycle.apply(flow, Change.FALL_SHORT, why)
        plan = plan_of(flow.wanted, flow)
        if not self.place_unbooked(flow, plan.path if plan else None):
            self.withdraw(flow)

    def withdraw(self, flow: Flow) -> None:
        self._ledger.withdraw(flow)
        self._transactions.placement_failed(flow)

    def judge(self, flow: Flow) -> None:
        """The switches have confirmed all that was sent for the flow."""
        if flow.stage is Stage.REFUSED:
            return
        # One measurement degrades no flow, so its limits are left to the watch.
        is_degraded = flow.stage is Stage.DEGRADED
        trouble = self._health.diagnose(flow) if is_degraded else self._health.of_placement(flow)
        if trouble is None:
            self._chooser.forgive(flow)
            self.satisfy(flow)
        elif trouble.ailment is Ailment.NOT_SERVED:
            assert flow.wanted
            is_searched = mesh_of(flow.wanted.path).gaps.keys() >= set(flow.wanted.left_out)
            self._lifecycle.apply(
                flow, Change.FALL_SHORT if is_searched else Change.UPSET, trouble.text
            )
        elif not (is_degraded and trouble.ailment.can_wait):  # or it is the best that was on offer
            self._lifecycle.apply(flow, Change.UPSET)

    def satisfy(self, flow: Flow) -> None:
        """A flow is not active by the terms of a draft, which may yet be dropped."""
        if flow.stage is Stage.PENDING:
            self._answer(flow, None)
        elif flow.aim is flow.contract:
            if flow.contract.lapses:
                self._transactions.forget_taker(flow)
            self._lifecycle.apply(flow, Change.SATISFY)

    def fall_short(self, flow: Flow, why: str) -> None:
        if flow.stage is Stage.PENDING:
            self._answer(flow, why)
        else:
            self._lifecycle.apply(flow, Change.FALL_SHORT, why)

    def reshape(self, flow: Flow, traffic: Traffic) -> None:
        """Give a flow other packets or other ends. Its rules follow as soon as it has a turn."""
        self._flows.relocate(flow, traffic)
        self._ledger.doubt(flow, "its packets changed")
        self._lifecycle.apply(flow, Change.UPSET)

    def end_conversation(self, flow: Flow, match: Match, why: str) -> None:
        """The flow ends with its last one."""
        left = [talk for talk in flow.traffic.conversations if talk.match != match]
        if not left:
            self.end(flow, why)
        elif len(left) <= len(flow.traffic.more):
            (first, other_dscps), *more = left
            traffic = flow.traffic._replace(match=first, other_dscps=other_dscps, more=tuple(more))
            self.reshape(flow, traffic)

    def end(self, flow: Flow, why: str) -> None:
        self._lifecycle.apply(flow, Change.END, why)
        self._packets.not_installed(flow)
        self._chooser.forgive(flow)
        self._flows.remove(flow)
        self._ledger.withdraw(flow)
        self._transactions.end(flow)

    def _answer(self, flow: Flow, trouble: str | None) -> None:
        self._lifecycle.apply(flow, Change.ANSWER)
        self._transactions.report_installed(flow, trouble)

    def _evict_in_turns(self, taker: Flow, offer: Offer, placement: Placement) -> None:
        """The taker is booked already, so nobody else gets the room that they leave."""
        needs = dict.fromkeys(placement.booked_links, 0)

        def evict(victim: Flow) -> None:
            is_awaited = taker.wanted is placement and self._ledger.waits(taker)
            is_in_the_way = victim.wanted and not needs.keys().isdisjoint(
                victim.wanted.booked_links
            )
            if is_awaited and is_in_the_way:
                self._transactions.include_victims(
                    taker, Offer(offer.plan, (), (victim,), (victim,))
                )
                self._evict(victim, taker, needs)

        cleared = self._ledger.wait_for_clearing(taker)
        self._context.schedule.in_turns(offer.evicted, evict, _EVICTIONS_PER_TURN, cleared)

    def _evict(self, victim: Flow, taker: Flow, needs: dict[LinkKey, int]) -> None:
        """`needs` is what the taker has yet to book. No contract changes until that commits."""
        why = why_preempted(victim, taker, self._context.names)
        if victim.stage is Stage.PENDING:
            self._answer(victim, why)
        if victim.wanted is None:
            return
        unprotected = victim.wanted.without_backup()
        shared = needs.keys() & unprotected.booked_links
        presumed = self._context.bookings.presumed
        is_path_in_the_way = any(
            self._ledger.excess_bps(key, needs[key] + presumed.get(key.src, 0)) for key in shared
        )
        if (taker.demands and taker.demands.is_strict) or self._context.bookings.strict:
            is_path_in_the_way |= any(not key.host_port for key in shared)  # by its burst
        if victim.wanted.backup and not (victim.is_idle or is_path_in_the_way):
            self._lifecycle.apply(victim, Change.FALL_SHORT, why)
            self.place(victim, unprotected)
        else:
            self.give_up_booking(victim, why)

    def _settled(
        self, flow: Flow, before: Placement | None, why: str, failure: Failure | None
    ) -> None:
        journal = self._context.journal
        if failure:
            journal.fault(
                "failed_installs", f"for {self._context.names.flow(flow.id)}, {failure.cause}"
            )
            self._chooser.failed(flow, failure)
            self._packets.not_installed(flow)
            self._lifecycle.apply(flow, Change.UPSET)
            self._transactions.placement_failed(flow)
            return
        self._packets.installed(flow)
        placement = flow.confirmed
        assert placement
        if why and flow.is_admitted and (before and before.links) != placement.links:
            journal.counts["moves"] += 1
            self._lifecycle.note(flow, "moved", Course(placement, self._context.names, why))
        self._transactions.follow_placement(flow)
        self.judge(flow)
