"""Finds room for a flow that does not fit, by moving others and then by taking from them.

It only supposes: nothing changes until admission takes the offer. Each way is tried in turn, the
gentlest first: to move flows without harm, to end idle bookings, and to pre-empt ever higher
priorities, though never the flow's own.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import NamedTuple

from qos_app.control.common.allowance import Allowance
from qos_app.control.flows.choice import Chooser, query_of
from qos_app.control.flows.claims import standing
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.ledger import Ledger, bookings_of
from qos_app.control.flows.table import FlowTable
from qos_app.control.network.context import Context
from qos_app.control.network.topology import LinkKey
from qos_app.control.paths.query import Amounts, Plan, Query, Refusal

MOST_MOVES = 8
_MOST_PATHS = 6
# Every other event waits for these searches, so a network with more links gets fewer.
_FEWEST_TRIES, _MOST_TRIES, _LINKS_SEARCHED = 4, 128, 6000
_TRIES_PER_LINK = 32
_FLOWS_SEEN_PER_LINK = 512
_TURNS_PER_SECOND, _TURNS_AT_ONCE = 20, 50
# In hops: how much further a path may go to disturb one flow fewer.
_PRICE_OF_A_FLOW = 100


class Offer(NamedTuple):
    """A plan for one flow, and what must first happen to others."""

    plan: Plan
    moves: tuple[tuple[Flow, Plan], ...] = ()
    victims: tuple[Flow, ...] = ()
    must_wait: bool = False
    """Its bandwidth is not free yet."""


class _Way(NamedTuple):
    freed: Amounts
    """The most that it could free."""
    yields: Callable[[Flow], bool] | None


@dataclass
class _Attempt:
    flow: Flow
    query: Query
    may_move: bool
    tries_left: int
    stuck: set[tuple[object, ...]] = field(default_factory=set)
    """Requests that could not leave a link. Nor will their like."""


class RoomMaker:
    def __init__(
        self, context: Context, flows: FlowTable, ledger: Ledger, chooser: Chooser
    ) -> None:
        self._context = context
        self._flows = flows
        self._ledger = ledger
        self._claims = ledger.claims
        self._chooser = chooser
        self._turns: dict[int, Allowance] = defaultdict(
            partial(Allowance, _TURNS_PER_SECOND, _TURNS_AT_ONCE)
        )
        """By priority. After a failure, many may ask at once; the rest are tried again soon."""

    def offer(self, flow: Flow, query: Query, *, may_take: bool = True) -> Offer | None:
        demands = query.demands
        if not demands.bandwidth_bps or (flow.awaits_switches and not self._ledger.waits(flow)):
            return None
        if query.span.has_start:
            return self._over_lower_ones(flow, query)
        may_move = bool(
            demands.priority or flow.is_owed or (demands.leaves_choice and flow.is_reservation)
        )
        if not (may_move or (flow.is_in_need and self._context.bookings.idle)):
            return None
        is_awaited = flow.is_reservation and flow.stage in (Stage.NEW, Stage.CHANGING)
        if not (is_awaited or self._turns[demands.priority].take(self._context.now)):
            return None
        if not (self._claims.has_any_to_come or self._is_any_link_too_full(query)):
            return None
        tries = _LINKS_SEARCHED // max(1, len(self._context.topology.links))
        attempt = _Attempt(flow, query, may_move, min(max(_FEWEST_TRIES, tries), _MOST_TRIES))
        for way in self._ways(attempt):
            if way.yields is None or may_take:
                offers = list(islice(self._offers(attempt, way), _MOST_PATHS))
                if best := min(filter(None, offers), key=_harm, default=None):
                    return best
        return None

    def _is_any_link_too_full(self, query: Query) -> bool:
        free = partial(self._chooser.room.free_bps, query=query)
        needed = query.demands.bandwidth_bps * (1 + len(query.traffic.routers))
        return any(free(key) < needed for key in self._context.bookings.reserved)

    def _over_lower_ones(self, flow: Flow, query: Query) -> Offer | None:
        """Those of a lower priority yield when the time comes."""
        priority = query.demands.priority
        for least in range(1, priority + 1):
            promised = self._chooser.promised(flow, query, least)
            if isinstance(
                plan := self._chooser.plan(flow, query._replace(promised=promised)), Plan
            ):
                return Offer(plan)
        return None

    def _ways(self, attempt: _Attempt) -> Iterator[_Way]:
        flow, priority, claims = attempt.flow, attempt.query.demands.priority, self._claims
        movable = claims.up_to(standing(priority, True))
        if attempt.may_move:
            yield _Way(movable, None)
        if flow.is_in_need and (idle := self._context.bookings.idle):
            yield _Way(idle, lambda other: other.is_idle and other.priority <= priority)
        levels = [standing(lower, True) for lower in range(priority)]
        levels += [standing(priority, False)] * flow.is_owed
        before: Amounts = {}
        for level in levels:
            # One that yields nothing now may still stand in the calendar's way.
            if (freed := claims.up_to(level)) != before or claims.has_any_to_come:
                yield _Way(before := freed, partial(self._is_up_to, level))
        if before and before != movable:  # some yield, and others only move
            yield _Way(movable, partial(self._is_up_to, levels[-1]))

    def _is_up_to(self, level: int, flow: Flow) -> bool:
        return self._claims.standing_of(flow) <= level

    def _offers(self, attempt: _Attempt, way: _Way) -> Iterator[Offer | None]:
        """One for each path that is tried, or None where the path could not be cleared."""
        flow, query, chooser = attempt.flow, attempt.query, self._chooser
        if way.yields and query.demands.priority:
            query = query._replace(promised=chooser.promised(flow, query, query.demands.priority))
        lack = chooser.lack_for(flow, query)
        supposed = query._replace(freed=way.freed, is_counted=False)
        if query.demands.leaves_choice:
            supposed = supposed._replace(price=partial(self._price, attempt, way, lack))
        while not isinstance(plan := chooser.plan(flow, supposed), Refusal):
            needs = bookings_of([query.placement(plan)])
            lacking = {key: bps for key in needs if (bps := lack(key, needs[key])) > 0}
            tightest = max(lacking, key=lacking.__getitem__, default=None)
            offer, stuck_at = self._clear(attempt, way, plan, lacking)
            yield offer
            other_than = stuck_at or tightest
            is_best = offer and (len(offer.victims) <= 1)
            if is_best or other_than is None or other_than.host_port:
                return
            supposed = supposed.avoiding({other_than})

    def _price(
        self, attempt: _Attempt, way: _Way, lack: Callable[[LinkKey, int], int], key: LinkKey
    ) -> float:
        """Roughly, how many flows would have to leave the link."""
        needed = attempt.query.demands.bandwidth_bps
        if (lacking := lack(key, needed)) <= 0:
            return 1.0
        if way.yields is None:
            return 1 + _PRICE_OF_A_FLOW * (1 + lacking / needed)
        others = islice(filter(way.yields, self._booked_on(key, attempt.flow)), _TRIES_PER_LINK)
        largest = max((other.wanted_bps for other in others), default=1)
        return 1.0 + _PRICE_OF_A_FLOW * -(-lacking // largest)

    def _clear(
        self, attempt: _Attempt, way: _Way, plan: Plan, lacking: dict[LinkKey, int]
    ) -> tuple[Offer | None, LinkKey | None]:
        """An offer, or else the link that cannot be cleared."""
        if not lacking:  # it fits once those that are leaving have left
            return (Offer(plan, must_wait=True) if way.yields else None), None
        own = bookings_of(self._ledger.in_force(attempt.flow))
        needs = bookings_of([attempt.query.placement(plan)])
        taken = {key: min(0, own.get(key, 0) - bps) for key, bps in needs.items()}
        moves: dict[Flow, Plan] = {}
        for key in sorted(lacking, key=lacking.__getitem__, reverse=True):
            if attempt.may_move and not key.host_port:
                self._move_off(key, attempt, lacking, taken, moves)
            if lacking[key] > 0 and way.yields is None:
                return None, key
        candidates = {
            other: bookings_of([other.wanted])
            for key, bps in lacking.items()
            if bps > 0 and way.yields
            for other in self._booked_on(key, attempt.flow)
            if other.wanted and other not in moves and way.yields(other)
        }
        victims = _fewest(candidates, lacking)
        if stuck_at := next((key for key, bps in lacking.items() if bps > 0), None):
            return None, stuck_at
        return Offer(plan, tuple(moves.items()), victims, must_wait=True), None

    def _move_off(
        self,
        key: LinkKey,
        attempt: _Attempt,
        lacking: dict[LinkKey, int],
        taken: dict[LinkKey, int],
        moves: dict[Flow, Plan],
    ) -> None:
        """Add to `moves`. They all happen at once, so none may count on what another frees."""
        others = islice(self._booked_on(key, attempt.flow), _FLOWS_SEEN_PER_LINK)
        movable = [f for f in others if f not in moves and self._may_move(f, attempt.query)]
        movable.sort(key=lambda f: (f.wanted_bps < lacking[key], abs(f.wanted_bps - lacking[key])))
        last_try = max(0, attempt.tries_left - _TRIES_PER_LINK)
        for other in movable:
            if lacking[key] <= 0 or attempt.tries_left <= last_try or len(moves) == MOST_MOVES:
                return
            assert other.wanted
            request = key, other.traffic.src.dpid, other.traffic.dst.dpid, other.demands
            if request in attempt.stuck:
                continue
            attempt.tries_left -= 1
            query = query_of(other)._replace(freed=taken, displace=False).avoiding({key})
            if isinstance(plan := self._chooser.plan(other, query), Refusal):
                attempt.stuck.add(request)
                continue
            moves[other] = plan
            before, after = bookings_of([other.wanted]), bookings_of([query.placement(plan)])
            for link in after.keys() - before.keys():
                taken[link] = taken.get(link, 0) - after[link]
            for link in lacking.keys() & before.keys() - after.keys():
                lacking[link] -= before[link]

    def _may_move(self, other: Flow, query: Query) -> bool:
        """One whose own algorithm chose its path keeps that, but for a higher priority."""
        demands, priority = other.demands, query.demands.priority
        if demands is None or demands.path or other.stage is not Stage.ACTIVE:
            return False
        return demands.priority < priority or (
            demands.priority == priority and demands.leaves_choice
        )

    def _booked_on(self, key: LinkKey, asker: Flow) -> Iterator[Flow]:
        """But for those that cannot be made to leave it just now."""
        at, is_connected = key.host_port, self._context.topology.is_connected
        near = self._flows.at_port.get(at, {}) if at else self._ledger.on_link.get(key, {})
        for flow in near:
            if (
                flow.wanted_bps
                and flow is not asker
                and flow.stage is not Stage.RESTORING
                and not self._ledger.is_changing(flow)
                and (not at or (flow.wanted and key in flow.wanted.booked_links))
                and all(is_connected(end.dpid) for end in flow.traffic.ends)
            ):
                yield flow


def _fewest(
    candidates: dict[Flow, dict[LinkKey, int]], lacking: dict[LinkKey, int]
) -> tuple[Flow, ...]:
    """Take what they free off `lacking`. Of equals, the lowest, smallest and newest goes."""

    def use_of(flow: Flow) -> tuple[int, int, int]:
        freed = sum(max(0, min(bps, lacking.get(k, 0))) for k, bps in candidates[flow].items())
        return freed, -flow.priority, -flow.wanted_bps

    def count(flow: Flow, sign: int) -> None:
        for key in lacking.keys() & candidates[flow].keys():
            lacking[key] -= sign * candidates[flow][key]

    victims, left = [], list(reversed(candidates))
    while left and use_of(best := max(left, key=use_of))[0]:
        victims.append(best)
        left.remove(best)
        count(best, +1)
    for victim in sorted(victims, key=lambda flow: -flow.priority):  # later ones may do its part
        if all(lacking[k] + bps <= 0 for k, bps in candidates[victim].items() if k in lacking):
            victims.remove(victim)
            count(victim, -1)
    return tuple(victims)


def _harm(offer: Offer) -> tuple[int, int, int]:
    return len(offer.victims), sum(flow.priority for flow in offer.victims), len(offer.moves)
