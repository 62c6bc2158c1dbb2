"""Works out who must move or yield, so that a flow can have one path. Nothing changes here.

With thousands of flows on the path, that takes several slices. Then `recheck` brings the result up
to date, in a small part of the time.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice

from qos_app.control.common import costs
from qos_app.control.flows.calendar import Calendar
from qos_app.control.flows.choice import Chooser, query_of
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.ledger import Ledger
from qos_app.control.flows.offer import Offer
from qos_app.control.flows.shortage import Holding, Shortage
from qos_app.control.network.context import Context
from qos_app.control.network.topology import LinkKey
from qos_app.control.paths.query import NOTHING, Plan, Query
from qos_app.control.pipeline.placement import bookings_of

MOST_MOVES = 8
_BUDGET_FOR_MOVES, _BUDGET_PER_LINK = 120_000, 30_000
_FLOWS_SEEN_PER_LINK = 512
# So many of the last victims, and of the next in line, are weighed again after a pause.
_RECONSIDERED = 50

Yields = Callable[[Flow, LinkKey], bool]


@dataclass
class Attempt:
    flow: Flow
    query: Query
    may_move: bool
    may_preempt: Collection[str] | None
    left_for_moves: float = _BUDGET_FOR_MOVES
    has_run_out: bool = False
    """Some moves were not tried."""
    stuck: set[tuple[object, ...]] = field(default_factory=set)
    """Requests that could not leave a link. Nor will their like."""


@dataclass
class Clearance:
    """An offer, and what it rests on."""

    offer: Offer
    standings: dict[Flow, object] = field(default_factory=dict)
    holdings: dict[Flow, Holding] = field(default_factory=dict)
    candidates: list[Flow] = field(default_factory=list)


class Clearer:
    def __init__(
        self, context: Context, ledger: Ledger, calendar: Calendar, chooser: Chooser
    ) -> None:
        self._context = context
        self._work = context.work
        self._ledger = ledger
        self._calendar = calendar
        self._chooser = chooser

    def shortage(self, attempt: Attempt, plan: Plan) -> Shortage:
        flow, query, calendar = attempt.flow, attempt.query, self._calendar
        needs = bookings_of([query.placement(plan)])
        now: dict[LinkKey, int] = {}
        if not query.span.has_start:
            lack = self._chooser.lack_for(flow, query)
            now = {key: bps for key in needs if (bps := lack(key, needs[key])) > 0}
        promised = query.promised
        if promised is None:
            promised = self._chooser.promised(flow, query, links=needs)
        later = {
            key: calendar.excess(flow, key, bps)
            for key, bps in needs.items()
            if promised.get(key, 0) + bps > self._context.bookable_bps(key) and key in promised
        }
        return Shortage(now, later, calendar.ahead(query.span))

    def clear(
        self, attempt: Attempt, yields: Yields | None, plan: Plan, shortage: Shortage
    ) -> Clearance | None:
        """If it cannot be cleared, the shortage is left with what could not be mended."""
        found = Clearance(Offer(plan, must_wait=True))
        if attempt.may_move:
            self._move_others(attempt, found, shortage, is_only_way=yields is None)
        for other in self._candidates(attempt, yields, shortage) if yields else ():
            if other not in found.standings:
                self._work.pace(costs.FLOW_WEIGHED)
                found.standings[other] = other.standing
                found.holdings[other] = self._holding_of(other)
        offer = self._with_victims(found.offer, found.holdings, shortage)
        if offer is None:
            return None
        found.offer, found.candidates = offer, shortage.candidates
        return found

    def recheck(self, attempt: Attempt, found: Clearance) -> Offer | None:
        """The same path with the victims that it needs now. None if it must be cleared anew."""

        def is_as_it_was(flow: Flow) -> bool:
            return flow.standing == found.standings[flow]

        offer, shortage = found.offer, self.shortage(attempt, found.offer.plan)
        if shortage.worst() is None:
            return Offer(offer.plan, must_wait=True)
        taken = self._taken_by(attempt, offer.plan)
        for other, plan in offer.moves:
            if not is_as_it_was(other):
                return None
            if not self._chooser.fits(other, query_of(other)._replace(freed=taken), plan):
                return None
            self._count_move(other, plan, shortage, taken)

        victims, evicted = list(filter(is_as_it_was, offer.victims)), set(offer.evicted)
        firm, last = victims[:-_RECONSIDERED], victims[-_RECONSIDERED:]
        given_up = (found.holdings[f] if f in evicted else found.holdings[f].later() for f in firm)
        shortage.take_off_all(list(given_up))
        if firm and shortage.worst() is None:
            return None
        chosen = set(offer.victims)
        next_in_line = (f for f in found.candidates if f not in chosen and is_as_it_was(f))
        weighed = [*last, *islice(next_in_line, _RECONSIDERED)]
        holdings = {flow: found.holdings[flow] for flow in reversed(weighed)}
        offer = offer._replace(victims=tuple(firm), evicted=tuple(f for f in firm if f in evicted))
        return self._with_victims(offer, holdings, shortage)

    def booked_on(self, key: LinkKey, asker: Flow) -> Iterator[Flow]:
        return (f for f in self._ledger.booked_on(key) if f is not asker and self._can_leave(f))

    def _with_victims(
        self, offer: Offer, holdings: dict[Flow, Holding], shortage: Shortage
    ) -> Offer | None:
        def paced(flows: list[Flow]) -> Iterator[Flow]:
            for flow in flows:
                self._work.pace(costs.FLOW_WEIGHED)
                yield flow

        victims = shortage.choose_victims(holdings, paced) if shortage.worst() else []
        if shortage.worst():
            return None
        evicted = [victim for victim in paced(victims) if shortage.must_leave_now(holdings[victim])]
        return offer._replace(
            victims=(*offer.victims, *victims), evicted=(*offer.evicted, *evicted)
        )

    def _candidates(self, attempt: Attempt, yields: Yields, shortage: Shortage) -> Iterator[Flow]:
        allowed = None if attempt.may_preempt is None else set(attempt.may_preempt)
        for key in [key for key in shortage.links if shortage.on(key) > 0]:
            booked = dict.fromkeys(self._ledger.booked_on(key)) if key in shortage.now else {}
            claimants = self._calendar.claimants_of(key) if key in shortage.later else {}
            for other, is_claimant in (booked | dict.fromkeys(claimants, True)).items():
                self._work.pace(2 * costs.FLOW_READ)
                is_allowed = other is not attempt.flow and (allowed is None or other.id in allowed)
                if is_allowed and yields(other, key) and (is_claimant or self._can_leave(other)):
                    yield other

    def _holding_of(self, flow: Flow) -> Holding:
        booked = bookings_of([flow.wanted]) if flow.wanted and self._can_leave(flow) else NOTHING
        return Holding(booked, self._calendar.shares_of(flow))

    def _move_others(
        self, attempt: Attempt, found: Clearance, shortage: Shortage, is_only_way: bool
    ) -> None:
        taken = self._taken_by(attempt, found.offer.plan)
        for key in sorted(shortage.now, key=shortage.on, reverse=True):
            if not key.host_port:
                self._move_off(key, attempt, found, shortage, taken, is_only_way)
            if shortage.on(key) > 0 and is_only_way:
                shortage.links = [key]  # the next path must go round this one
                break

    def _move_off(
        self,
        key: LinkKey,
        attempt: Attempt,
        found: Clearance,
        shortage: Shortage,
        taken: dict[LinkKey, int],
        is_only_way: bool,
    ) -> None:
        """Add moves to the offer. They happen at once, so none may count on what another frees.

        A flow that moves is no victim. So if others may have to yield, it must leave every link
        that lacks room, or it would be in the way where nothing could be done about it.
        """
        others = list(islice(self.booked_on(key, attempt.flow), _FLOWS_SEEN_PER_LINK))
        self._work.spend(2 * costs.FLOW_READ * len(others))
        lacking = shortage.on(key)
        others.sort(key=lambda f: (f.wanted_bps < lacking, abs(f.wanted_bps - lacking)))
        stop_at = max(0, attempt.left_for_moves - _BUDGET_PER_LINK)
        for other in others:
            if shortage.on(key) <= 0 or len(found.offer.moves) == MOST_MOVES:
                return
            request = (
                key,
                is_only_way,
                other.traffic.src.dpid,
                other.traffic.dst.dpid,
                other.demands,
            )
            is_movable = other not in found.standings and _may_move(other, attempt.query)
            if not is_movable or request in attempt.stuck:
                continue
            if attempt.left_for_moves <= stop_at:
                attempt.has_run_out = True
                return
            standing, used = other.standing, self._work.used
            to_leave = {key} if is_only_way else {k for k in shortage.links if shortage.on(k) > 0}
            query = query_of(other)._replace(freed=dict(taken)).avoiding(to_leave)
            own = tuple(link for held in other.held for link in held.links)
            is_hopeful = self._chooser.room.may_be_enough(query, own)
            plan = self._chooser.plan(other, query) if is_hopeful else None
            self._work.pace()
            attempt.left_for_moves -= self._work.used - used
            if not isinstance(plan, Plan):
                attempt.stuck.add(request)
            elif other.standing == standing:
                found.standings[other] = standing
                found.offer = found.offer._replace(moves=(*found.offer.moves, (other, plan)))
                self._count_move(other, plan, shortage, taken)

    def _taken_by(self, attempt: Attempt, plan: Plan) -> dict[LinkKey, int]:
        """As negative amounts: what the flows that move cannot have."""
        own = bookings_of(self._ledger.in_force(attempt.flow))
        needs = bookings_of([attempt.query.placement(plan)])
        return {key: min(0, own.get(key, 0) - bps) for key, bps in needs.items()}

    def _count_move(
        self, other: Flow, plan: Plan, shortage: Shortage, taken: dict[LinkKey, int]
    ) -> None:
        holding, after = self._holding_of(other), bookings_of([query_of(other).placement(plan)])
        for link in after.keys() - holding.booked.keys():
            taken[link] = taken.get(link, 0) - after[link]
        shortage.take_off(holding.without(after))

    def _can_leave(self, flow: Flow) -> bool:
        is_connected = self._context.topology.is_connected
        is_in_reach = all(is_connected(end.dpid) for end in flow.traffic.ends)
        return is_in_reach and flow.stage is not Stage.RESTORING


def _may_move(other: Flow, query: Query) -> bool:
    """One whose own algorithm chose its path keeps that, but for a higher priority."""
    demands, priority = other.demands, query.demands.priority
    if demands is None or demands.path or other.stage is not Stage.ACTIVE or other.draft:
        return False
    return demands.priority < priority or (demands.priority == priority and demands.leaves_choice)
