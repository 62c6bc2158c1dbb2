"""The one place where contracts change.

A transaction changes the contracts of a flow and of its victims together, or not at all. While it
is open, every contract stays as it was, and the flow's new one is only a *draft*. So to abort is to
drop the draft: the reconciler then finds placements that differ from their contracts, as it might
for any other reason.

A request opens a transaction, and closes it when the switches and the store have answered. The
controller opens one itself when a flow needs others' room, and the switches' answer closes that.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import partial

from qos_app.control.common.timeline import ALWAYS, Span
from qos_app.control.flows.calendar import Calendar
from qos_app.control.flows.contract import LEAD_MS, NOBODY, Contract, Lapse
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.index import FlowSet, Index
from qos_app.control.flows.lifecycle import Lifecycle
from qos_app.control.flows.offer import Offer
from qos_app.control.flows.rivals import Rivals
from qos_app.control.flows.table import FlowTable
from qos_app.control.network.context import Context
from qos_app.control.network.names import Names
from qos_app.control.network.topology import LinkKey
from qos_app.control.pipeline.placement import Placement

_VICTIMS_PER_TURN = 60

Installed = Callable[[str | None], None]
"""Is told that the switches have confirmed a draft's rules, or why they will not."""


@dataclass(slots=True)
class _Transaction:
    on_installed: Installed | None = None
    victims: FlowSet = field(default_factory=dict)
    evicted: FlowSet = field(default_factory=dict)
    waiting: list[Callable[[], None]] = field(default_factory=list)


@dataclass(eq=False, slots=True)
class _Unfinished:
    """A change to more victims' contracts than one turn can make."""

    taker: Flow
    victims: FlowSet
    """Those that are yet to have theirs."""
    waiting: list[Callable[[], None]] = field(default_factory=list)


class Transactions:
    def __init__(
        self,
        context: Context,
        flows: FlowTable,
        lifecycle: Lifecycle,
        calendar: Calendar,
        on_amended: Callable[[Flow, bool], None],
    ) -> None:
        """`on_amended` is given a flow with a new contract, and whether its terms are new."""
        self._context = context
        self._flows = flows
        self._lifecycle = lifecycle
        self._calendar = calendar
        self._on_amended = on_amended
        self.rivals = Rivals()
        self._open: dict[Flow, _Transaction] = {}
        self._preempting: FlowSet = {}
        self._lapsed_to: Index[str] = Index()
        self._unfinished: list[_Unfinished] = []

    @property
    def is_busy(self) -> bool:
        """Whether a pre-emption is under way, so that both of its sides count."""
        return bool(self._preempting or self._unfinished)

    def open(self, flow: Flow, draft: Contract, on_installed: Installed) -> None:
        self._open[flow] = _Transaction(on_installed)
        self._set(flow, flow.contract, draft)

    def include_victims(self, flow: Flow, offer: Offer) -> None:
        transaction = self._open.setdefault(flow, _Transaction())
        transaction.victims |= dict.fromkeys(offer.victims)
        transaction.evicted |= dict.fromkeys(offer.evicted)
        if not all(victim.is_idle for victim in offer.victims):
            self._preempting[flow] = None

    def may_preempt(self, flow: Flow) -> Collection[str] | None:
        """A request may have only the victims that it was decided with. None sets no limit."""
        return [victim.id for victim in self._open[flow].victims] if flow.draft else None

    def is_open(self, flow: Flow) -> bool:
        return flow in self._open or any(each.taker is flow for each in self._unfinished)

    def is_settling_with(self, victim: Flow) -> bool:
        """Whether it is about to learn what it is owed. It will then be given a turn."""
        if any(victim in self._open[taker].evicted for taker in self._preempting):
            return True
        return any(victim in each.victims for each in self._unfinished)

    def wait_until_finished(self, then: Callable[[], None], taker: Flow | None = None) -> bool:
        """False if every victim, of this taker or else of any, has its new contract already."""
        unfinished = [each for each in self._unfinished if taker in (None, each.taker)]
        if unfinished:
            unfinished[-1].waiting.append(then)
        return bool(unfinished)

    def wait_for_others(self, victims: Iterable[Flow], then: Callable[[], None]) -> bool:
        """For a request that needs more than is free. False if it can be decided now.

        While a pre-emption is under way both of its sides count, so a refusal would mislead. And a
        victim's own change may make it no victim.
        """
        busy = [*self._preempting, *(victim for victim in victims if victim.draft)]
        if busy:
            self._open[busy[-1]].waiting.append(then)
        return bool(busy)

    def report_installed(self, flow: Flow, trouble: str | None) -> None:
        on_installed = self._open[flow].on_installed
        assert on_installed
        on_installed(trouble)

    def commit(self, flow: Flow) -> None:
        transaction = self._close(flow)
        if flow.draft:
            self._set(flow, flow.draft, None)
            self._give_back(flow)

        def preempt(victim: Flow) -> None:
            if flow.stage is Stage.ENDED:
                self._lifecycle.look_at(victim)
            elif not victim.is_idle:
                self._preempt(victim, flow, is_evicted=victim in transaction.evicted)

        def reckon() -> None:
            if flow.contract.lapses_to_come:
                self._reckon_lapses(flow)

        self._for_victims(flow, list(transaction.victims), preempt, reckon)

    def abort(self, flow: Flow) -> None:
        transaction = self._close(flow)
        if flow.draft:
            self._set(flow, flow.contract, None)
        self._lifecycle.upset(victim for victim in transaction.evicted if victim in self._flows)

    def restore(self, flow: Flow) -> None:
        """Its contract is from the store."""
        self._lapsed_to.enter((lapse.taker for lapse in flow.contract.lapses), flow)
        self._follow_terms(flow)
        self._calendar.enter(flow)

    def begin(self, flow: Flow) -> None:
        self._set(flow, flow.contract._replace(has_begun=True), None)

    def end(self, flow: Flow) -> None:
        if flow in self._open:
            self.abort(flow)
        if flow.contract.claim or flow.contract.lapses:
            self._set(flow, flow.contract._replace(claim=None, lapses=()), None)
        self.rivals.remove(flow)
        self._give_back(flow)

    def follow_placement(self, flow: Flow) -> None:
        """Its rules are confirmed. If they are booked, its claim moves to where they lead."""
        if not (flow.is_reservation or flow.contract.lapses or flow in self._open):
            return
        borrowed: Collection[LinkKey] = ()
        if flow.confirmed and _is_all_it_can_claim(flow.confirmed, flow.aim):
            borrowed = self._move_claim(flow, flow.confirmed if flow.is_reservation else None)
        if flow in self._open and not flow.draft:
            if flow.booked_bps:
                self.commit(flow)
            else:
                self.abort(flow)
        if borrowed and flow.aim is flow.contract:
            self._reckon_lapses(flow, borrowed)

    def forget_taker(self, flow: Flow) -> None:
        """It has all that it asked for again."""
        self._set_lapses(flow, [lapse for lapse in flow.contract.lapses if lapse.links])

    def placement_failed(self, flow: Flow) -> None:
        if flow in self._open and not flow.draft:
            self.abort(flow)

    def amend_claim(
        self, flow: Flow, claim: Placement | None, victims: Iterable[Flow] = ()
    ) -> None:
        """For a claim that needs no new rules, and that the calendar has room for."""
        self._set(flow, flow.contract._replace(claim=claim, lapses=()), flow.draft)
        self._give_back(flow)
        self._for_victims(flow, list(victims), partial(self._preempt, taker=flow, is_evicted=False))

    def concede(self, flow: Flow, taker: Flow) -> None:
        """It has found its place taken, by a flow that has the better right to it."""
        self._preempt(flow, taker, is_evicted=True)

    def forfeit_outgrown(self, flow: Flow) -> None:
        """It has no booking. Where a link has become too small, it keeps nobody else out."""
        calendar, now = self._calendar, self._context.moment
        overflows = {key: calendar.overflow(flow, key) for key in calendar.outgrown}
        if lost := frozenset(key for key, span in overflows.items() if span and span.holds(now)):
            self._set_lapses(flow, [*flow.contract.lapses, Lapse(NOBODY, ALWAYS, lost)])

    def _close(self, flow: Flow) -> _Transaction:
        transaction = self._open.pop(flow)
        self._preempting.pop(flow, None)
        for then in transaction.waiting:
            self._context.schedule.after(0, then)
        return transaction

    def _move_claim(self, flow: Flow, claim: Placement | None) -> Collection[LinkKey]:
        """Returns the links on which the calendar may have no room for it."""
        aim, placed = flow.aim, claim
        claim = claim and claim.filled_from(aim.claim)
        is_same = claim and aim.claim and claim.books_as(aim.claim)
        if is_same and aim.lapses == aim.lapses_to_come:
            return ()
        had = set(aim.claim.booked_links if aim.claim else ())
        had.difference_update(*(lapse.links for lapse in aim.lapses))
        lapses = aim.lapses_to_come if aim is flow.draft else ()
        if claim and placed and claim is not placed and aim is not flow.draft:
            # It is still owed the branches that it has had to leave out, but for what was taken.
            unused = set(claim.booked_links).difference(placed.booked_links)
            lost = (lapse._replace(links=lapse.links & unused) for lapse in aim.lapses)
            lapses = tuple(lapse for lapse in lost if lapse.links)
        if flow.stage is Stage.DEGRADED and aim.preempted_by and not lapses:
            lapses = (Lapse(aim.preempted_by, ALWAYS, frozenset()),)  # it has only made do
        moved = aim._replace(claim=claim, lapses=lapses)
        if aim is flow.draft:
            self._set(flow, flow.contract, moved)
        else:
            self._set(flow, moved, flow.draft)
            self._give_back(flow)
        links = claim.booked_links if claim else ()
        return [key for key in links if key not in had and key in self._calendar.unused]

    def _preempt(self, victim: Flow, taker: Flow, is_evicted: bool) -> None:
        if is_evicted:
            self._context.journal.counts["preemptions"] += 1
            self._lifecycle.note(
                victim, "preempted", why_preempted(victim, taker, self._context.names)
            )
        claim, wanted = victim.contract.claim, victim.wanted
        if is_evicted and not (wanted and _is_whole(wanted, victim.aim)):
            lost = frozenset(claim.booked_links if claim else ())
            kept = wanted.booked_links if wanted else ()
            lapse = Lapse(taker.id, taker.contract.span.begun, lost.difference(kept))
            others = [each for each in victim.contract.lapses if each.taker != taker.id]
            self._set_lapses(victim, [lapse, *others])
        elif taker.contract.claim:
            self._reckon_lapses(victim, taker.contract.claim.booked_links, taker.id)
        self._lifecycle.look_at(victim)

    def _give_back(self, taker: Flow) -> None:
        """At once, so that no newcomer gets in before those whom the taker no longer needs."""
        if victims := self._lapsed_to.get(taker.id):
            highest_first = sorted(victims, key=lambda victim: -victim.priority)
            self._for_victims(taker, highest_first, partial(self._give_back_to, taker))

    def _give_back_to(self, taker: Flow, victim: Flow) -> None:
        lapses = victim.contract.lapses
        lost = [each for each in lapses if each.taker == taker.id and not each.span.has_start]
        if lost and victim.contract.claim:
            self._set_lapses(victim, [each for each in lapses if each not in lost])
            links = (key for lapse in lost for key in lapse.links)
            if any(self._calendar.overflow(victim, key) for key in links):
                self._set_lapses(victim, lapses)
        if victim.contract.lapses_to_come:
            self._reckon_lapses(victim)
        self._lifecycle.look_at(victim)

    def _for_victims(
        self,
        taker: Flow,
        victims: list[Flow],
        amend: Callable[[Flow], None],
        then: Callable[[], None] = lambda: None,
    ) -> None:
        """Many take several turns. No request is answered until the last has had its own."""
        unfinished = _Unfinished(taker, dict.fromkeys(victims))

        def amend_unless_ended(victim: Flow) -> None:
            unfinished.victims.pop(victim, None)
            if victim in self._flows:
                amend(victim)

        def finish() -> None:
            self._unfinished.remove(unfinished)
            for waiter in unfinished.waiting:
                self._context.schedule.after(0, waiter)
            then()

        self._unfinished.append(unfinished)
        self._context.schedule.in_turns(victims, amend_unless_ended, _VICTIMS_PER_TURN, finish)

    def _reckon_lapses(self, flow: Flow, links: Iterable[LinkKey] = (), taker: str = "") -> None:
        """On these links and those that lapse already, give up the time that has no room."""
        to_come = flow.contract.lapses_to_come
        takers = {key: lapse.taker for lapse in to_come for key in lapse.links}
        takers |= dict.fromkeys(links, taker)
        lapses = [lapse for lapse in flow.contract.lapses if lapse not in to_come]
        self._set_lapses(flow, lapses)
        for key, named in takers.items():
            span = self._calendar.overflow(flow, key)
            if span and (lender := self._lender(flow, key, span.start, named)):
                lapses.append(Lapse(lender, Span(span.start - LEAD_MS, span.end), frozenset([key])))
        self._set_lapses(flow, lapses)

    def _lender(self, flow: Flow, key: LinkKey, moment: int, named: str) -> str | None:
        """The flow that is named if it still claims the link, or else the last to come for it."""
        calendar = self._calendar
        if self._flows.by_id.get(named) in calendar.claimants_of(key):
            return named
        others = (other for other in calendar.unused.get(key, ()) if other is not flow)
        due = [other for other in others if calendar.has_claim_at(other, key, moment)]
        return max(due, key=lambda other: other.contract.span.start).id if due else None

    def _set_lapses(self, flow: Flow, lapses: Iterable[Lapse]) -> None:
        contract = flow.contract._replace(lapses=tuple(lapses))
        if contract.lapses != flow.contract.lapses:
            self._set(flow, contract, flow.draft and flow.draft._replace(lapses=contract.lapses))

    def _set(self, flow: Flow, contract: Contract, draft: Contract | None) -> None:
        has_new_terms = (draft is None) != (flow.draft is None)
        has_new_terms |= contract.has_begun != flow.contract.has_begun
        self._lapsed_to.leave((lapse.taker for lapse in flow.contract.lapses), flow)
        self._lapsed_to.enter((lapse.taker for lapse in contract.lapses), flow)
        flow.agree(contract, draft)
        self._calendar.enter(flow)
        if flow.stage is Stage.ENDED:
            return
        if has_new_terms:
            self._follow_terms(flow)
        else:
            self._on_amended(flow, False)

    def _follow_terms(self, flow: Flow) -> None:
        self.rivals.remove(flow)
        for contract in filter(None, (flow.contract, flow.draft)):
            both_ways = flow.traffic.with_way_back(contract.is_two_way)
            for look in both_ways.as_it_may_look(contract.demands):
                self.rivals.add(flow, look, contract.claimed_span)
        if (traffic := flow.traffic.with_way_back(flow.aim.is_two_way)) != flow.traffic:
            self._flows.relocate(flow, traffic)
        self._flows.watch(flow)
        self._on_amended(flow, True)


def why_preempted(victim: Flow, taker: Flow, names: Names) -> str:
    if victim.is_idle:
        return f"it is idle, so {names.flow(taker.id)} has its booking"
    is_lower = victim.priority < taker.priority
    who = f"has priority {taker.priority}" if is_lower else "had booked this time"
    return f"{names.flow(taker.id)}, which {who}, took its place"


def _is_whole(placement: Placement, contract: Contract) -> bool:
    assert contract.demands
    lacks_backup = contract.demands.protect and placement.path and not placement.backup
    return placement.booked_bps == contract.demands.bandwidth_bps and not lacks_backup


def _is_all_it_can_claim(placement: Placement, contract: Contract) -> bool:
    """A flow that is placed with less than it claims keeps its claim, to come back to."""
    if not (contract.demands and contract.has_begun) or placement.path is None:
        return False
    if _is_whole(placement, contract):
        return True
    has_left = contract.claim is not None and placement.path != contract.claim.path
    return has_left and placement.booked_bps == contract.demands.bandwidth_bps
