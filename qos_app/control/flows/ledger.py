"""The ledger alone books and releases bandwidth, and alone changes a flow's rules.

For each flow it knows the placement that is *wanted* and the one that the switches have
*confirmed*. A placement is booked before its first rule is sent, and stays booked until the
switches confirm that no packet can enter it any more. A flow's packets take one placement at a
time, so on a link that several of its placements share, the largest booking serves them all.

A flow that others make room for is booked at once, so that nobody else takes the room. Its rules
wait until those others have left. Rules also wait for what `old_queues.py` describes.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from qos_app.control.common import costs
from qos_app.control.common.failure import Done, Failure
from qos_app.control.common.rules import Rule
from qos_app.control.flows.calendar import Calendar
from qos_app.control.flows.flow import Flow
from qos_app.control.flows.index import FlowSet, Index
from qos_app.control.flows.old_queues import OldQueues
from qos_app.control.flows.table import FlowTable
from qos_app.control.flows.usage import Usage
from qos_app.control.network.context import Context
from qos_app.control.network.isolation import Isolator
from qos_app.control.network.linkview import LinkView
from qos_app.control.network.topology import ABSENCE, Endpoint, LinkKey
from qos_app.control.paths.mixing import habits_of
from qos_app.control.pipeline.bond_rules import with_bonds
from qos_app.control.pipeline.flow_rules import flow_rules
from qos_app.control.pipeline.placement import Placement, bookings_of

K = TypeVar("K", bound=Hashable)

_LONGEST_WAIT_FOR_ROOM = 3.0
_DRAINING_CHECK = 0.01


@dataclass(eq=False, slots=True)
class _Wait:
    links: list[LinkKey]
    install: Callable[[], None]
    done: Done
    is_being_cleared: bool = False
    """Some of those in its way have yet to be told to leave."""
    timers: int = 0


class Ledger:
    def __init__(
        self,
        context: Context,
        view: LinkView,
        isolator: Isolator,
        flows: FlowTable,
        calendar: Calendar,
        on_placed: Callable[[Flow], None],
    ) -> None:
        """`on_placed` is told whenever a flow's confirmed placement changes."""
        self._isolator = isolator
        self._old_queues = OldQueues(context, isolator)
        self._context = context
        self._bookings = context.bookings
        self._view = view
        self._flows = flows
        self._calendar = calendar
        self._on_placed = on_placed
        self.on_link: Index[LinkKey] = Index()
        """Flows by the links that they want."""
        self.booked_at: dict[int, int] = {}
        """How many confirmed bookings each switch counts the packets of."""
        self.booked_count = 0
        self.largest_bps = 0
        """Of any booking so far."""
        self.leaving: dict[LinkKey, int] = {}
        """What is booked for placements that are no longer wanted."""
        self._on_the_move: dict[Flow, dict[LinkKey, int]] = {}
        """Flows that hold more than they want, with their parts of that."""
        self._idle: Index[Hashable] = Index()
        self._is_waking = False
        self._waiting: dict[Flow, _Wait] = {}
        self._shrunk: set[LinkKey] = set()
        self._outdated: FlowSet = {}
        """Flows whose rules were put in doubt while they were on their way."""
        self._out_of_reach: dict[int, list[tuple[Flow, Placement]]] = {}

    def want(
        self,
        flow: Flow,
        placement: Placement,
        done: Done,
        on_entered: Callable[[Rule], None],
        must_wait: bool = False,
    ) -> None:
        """Book a placement, and install it. If that fails, the confirmed one is wanted again.

        `on_entered` is given an entry rule, once packets that are sent by it will get through.
        """
        held = self.in_force(flow)
        self._waiting.pop(flow, None)
        self._hold(flow, placement, (*held, placement))
        if not (must_wait or self._old_queues.are_in_the_way(placement, held)):
            self._install(flow, placement, done, on_entered)
            return
        own = bookings_of(held)
        links = [key for key, bps in bookings_of([placement]).items() if bps > own.get(key, 0)]
        install = partial(self._install, flow, placement, done, on_entered)
        wait = self._waiting[flow] = _Wait(links, install, done)
        self._time_wait(flow, wait)

    def wait_for_clearing(self, flow: Flow) -> Callable[[], None]:
        """A flow that waits for room is not given up, until the result has been called."""
        wait = self._waiting[flow]
        wait.is_being_cleared = True
        return partial(self._time_wait, flow, wait)

    def waits(self, flow: Flow) -> bool:
        return flow in self._waiting

    def on_the_move(self) -> Iterable[Flow]:
        """The flows that hold more than they want."""
        return self._on_the_move.keys()

    def booked_on(self, key: LinkKey) -> Iterator[Flow]:
        """The flows that want bandwidth on a link, be it between switches or a host's."""
        if (at := key.host_port) is None:
            return (flow for flow in self.on_link.get(key, ()) if flow.wanted_bps)
        near = self._flows.at_port.get(at, ())
        return (flow for flow in near if flow.wanted and key in flow.wanted.booked_links)

    def idle_siblings_of(self, flow: Flow) -> Collection[Flow]:
        """The idle flows with a booking that have its service and its hosts."""
        return self._idle.get(_family_of(flow), ()) if self._idle else ()

    def has_booked_sibling(self, flow: Flow) -> bool:
        family, macs = _family_of(flow), flow.traffic.macs
        near = min((self._flows.of_host.get(mac, {}) for mac in macs), key=len)
        booked = (other for other in near if other.service and other.wanted_bps)
        return any(other is not flow and _family_of(other) == family for other in booked)

    def booked_by(self, flow: Flow) -> dict[LinkKey, int]:
        return bookings_of([flow.wanted]) if flow.wanted else {}

    def leaving_but_for(self, flow: Flow) -> dict[LinkKey, int]:
        leaving = dict(self.leaving)
        _add(leaving, self._on_the_move.get(flow, {}), -1)
        return leaving

    def may_keep(self, flow: Flow) -> dict[LinkKey, int]:
        """What it has booked and in force, less what it is leaving on a link that is overfull."""
        booked, reserved = bookings_of(self.in_force(flow)), self._bookings.reserved
        for key, bps in self._on_the_move.get(flow, {}).items():
            if key in booked and reserved[key] > self._context.bookable_bps(key):
                booked[key] = max(0, booked[key] - bps)
        return booked

    def in_force(self, flow: Flow) -> tuple[Placement, ...]:
        """What it holds, less a placement that is still waiting for its room."""
        return flow.held[:-1] if flow in self._waiting else flow.held

    def in_force_of_waiting(self) -> dict[Flow, tuple[Placement, ...]]:
        return {flow: self.in_force(flow) for flow in self._waiting}

    def review(self, flow: Flow) -> None:
        """Its terms are new, and its delay limit may be."""
        if flow.wanted:
            self._keep_company(flow, flow.wanted)
            self._isolator.follow_bookings(flow.wanted.links)

    def withdraw(self, flow: Flow) -> None:
        """Take the flow's rules away, and then its bookings."""
        self._context.dataplane.withdraw(flow)
        self._outdated.pop(flow, None)
        held = tuple(filter(self._must_see_it_go, self.in_force(flow)))
        self._waiting.pop(flow, None)
        self._hold(flow, None, held)
        self._confirm(flow, None, "it has no rules")
        for placement in flow.held:
            self._release_when_gone(flow, placement)

    def restore(self, flow: Flow, placement: Placement) -> None:
        """Book what was confirmed before a restart."""
        self._hold(flow, placement, (*flow.held, placement))
        self._confirm(flow, placement, "its rules are from before the restart")

    def doubt(self, flow: Flow, why: str) -> None:
        """The flow's rules must be installed again before anything is believed of them."""
        flow.doubt = why
        if flow.awaits_switches:
            self._outdated[flow] = None

    def switch_returned(self, dpid: int) -> None:
        for flow, placement in self._out_of_reach.pop(dpid, ()):
            self._release_when_gone(flow, placement)

    def presume(self, ports: Iterable[Endpoint], change_bps: int) -> None:
        """Keep bandwidth free at these sending ports for a flow that is not known yet, or stop."""
        for at in ports:
            _add(self._bookings.presumed, {at: change_bps})
            key = self._context.topology.key_from(at)
            if change_bps < 0:
                self._bookings.ease({key: -change_bps})
            self._bookings_changed([key])

    def carry(self, usage: Usage, direction: Placement, rate_bps: int) -> None:
        """One direction of a flow's confirmed placement was measured to carry this much."""
        if change := min(rate_bps, direction.booked_bps) - usage.carried_bps:
            for key in direction.path or ():
                _add(self._bookings.carried, {key: change})
            usage.carried_bps += change

    def set_idle(self, flow: Flow, is_idle: bool) -> None:
        if is_idle != flow.is_idle:
            flow.is_idle = is_idle
            self._count_idle(flow, 1 if is_idle else -1)
            if is_idle:
                self._bookings.ease(self.booked_by(flow))

    def resized(self, key: LinkKey) -> int:
        """Returns the link's excess. Only a new capacity can give it one."""
        if self._bookings.reserved.get(key, 0) > self._context.bookable_bps(key):
            self._shrunk.add(key)
        else:
            self._shrunk.discard(key)
        return self.excess_bps(key)

    def overbooked(self, keys: Iterable[LinkKey]) -> list[LinkKey]:
        return [key for key in keys if key in self._shrunk and self.excess_bps(key)]

    @property
    def may_be_overbooked(self) -> bool:
        return bool(self._shrunk)

    def excess_bps(self, key: LinkKey, more_bps: int = 0) -> int:
        """How far the link's bookings pass its capacity, once those that are leaving have left."""
        excess = self._bookings.reserved.get(key, 0) + more_bps - self._context.bookable_bps(key)
        return max(0, excess - self.leaving.get(key, 0)) if excess > 0 else 0

    def _must_see_it_go(self, placement: Placement) -> bool:
        """Without a booking only a drain cares, or one that starts while a switch is away."""
        if placement.booked_bps or self._context.drained:
            return True
        return not all(map(self._context.topology.is_connected, placement.traffic.entry_switches))

    def _count_idle(self, flow: Flow, sign: int) -> None:
        if flow.confirmed and flow.booked_bps:
            _add(self._bookings.idle, bookings_of([flow.confirmed]), sign)
            index = self._idle.enter if sign > 0 else self._idle.leave
            index([_family_of(flow)], flow)

    def _install(
        self, flow: Flow, placement: Placement, done: Done, on_entered: Callable[[Rule], None]
    ) -> None:
        rules = with_bonds(flow_rules(placement, self._context), self._context)
        self._context.rush.placements += 1
        self._context.work.spend(costs.RULE * (2 + len(rules)))
        settle = partial(self._settle, flow, done)
        entered = partial(on_entered, rules[-1]) if rules else lambda: None
        self._context.dataplane.install(flow, rules, settle, entered)

    def _time_wait(self, flow: Flow, wait: _Wait) -> None:
        """It goes on for as long as slow switches keep confirming that others have left."""

        def booked() -> int:
            return sum(self._bookings.reserved.get(key, 0) for key in wait.links)

        def time_up() -> None:
            wait.timers -= 1
            if wait.timers or wait.is_being_cleared or self._waiting.get(flow) is not wait:
                return
            if booked() < booked_before:
                self._time_wait(flow, wait)
            else:
                self._stop_waiting(flow, wait)

        booked_before = booked()
        wait.is_being_cleared = False
        wait.timers += 1
        self._wake_soon()
        self._context.schedule.after(_LONGEST_WAIT_FOR_ROOM, time_up)

    def _wake_soon(self, after: float | None = None) -> None:
        if not self._is_waking:
            self._is_waking = True
            if after is None:
                self._context.schedule.once_sent(self._wake_waiting)
            else:
                self._context.schedule.after(after, self._wake_waiting)

    def _wake_waiting(self) -> None:
        self._is_waking = False
        for flow, wait in list(self._waiting.items()):
            if self._waiting.get(flow) is not wait:
                continue
            assert flow.wanted
            if any(map(self._is_too_full, wait.links)):
                if any(map(self.excess_bps, wait.links)):
                    self._stop_waiting(flow, wait)
            elif self._calendar.bounds.breach_by_wanted(flow, self.in_force_of_waiting()):
                if not self._on_the_move.keys() - self._waiting.keys():
                    self._stop_waiting(flow, wait)
            elif self._old_queues.are_in_the_way(flow.wanted, self.in_force(flow)):
                self._wake_soon(after=_DRAINING_CHECK)
            else:
                self._waiting.pop(flow).install()

    def _is_too_full(self, key: LinkKey) -> bool:
        """Flows that are only presumed count while some flow is leaving to make room for them."""
        bookings = self._bookings
        booked = bookings.spoken_for(key) if self.leaving.get(key) else bookings.reserved[key]
        return booked > self._context.bookable_bps(key)

    def _stop_waiting(self, flow: Flow, wait: _Wait) -> None:
        if self._waiting.get(flow) is wait and not wait.is_being_cleared:
            del self._waiting[flow]
            failure = Failure("the flows in its way could not be moved", is_harmless=True)
            self._settle(flow, wait.done, failure)

    def _settle(self, flow: Flow, done: Done, failure: Failure | None) -> None:
        is_outdated = flow in self._outdated
        if failure is None:
            assert flow.wanted
            if len(flow.held) > 1:
                self._hold(flow, flow.wanted, (flow.wanted,))
            self._confirm(flow, flow.wanted, flow.doubt if is_outdated else None)
        elif failure.is_harmless and flow.doubt is None:
            self._hold(flow, flow.confirmed, (flow.confirmed,) if flow.confirmed else ())
        elif failure.is_harmless:
            self._hold(flow, flow.confirmed, flow.held[:-1])
        else:  # its packets may be on either placement, or on the start of one and end of the other
            self._hold(flow, flow.confirmed, flow.held)
            flow.doubt = failure.cause
        self._outdated.pop(flow, None)
        done(failure)

    def _confirm(self, flow: Flow, placement: Placement | None, doubt: str | None) -> None:
        old = flow.confirmed
        carried = {}
        if old and old.booked_bps:
            for number, (usage, direction) in enumerate(_used(flow, old)):
                carried[number] = usage.carried_bps
                self.carry(usage, direction, 0)
            if flow.is_idle:
                self._count_idle(flow, -1)
            self._count_booking(old, -1)
        is_remarked = old and (dscp := old.traffic.dscp) is not None and dscp != old.mark
        if old and is_remarked and not (placement and placement.mark == old.mark):
            self._flows.note_draining(old)
        # Rules that were in doubt may have been put back, with new counters.
        if flow.doubt or not (old and placement and _is_same_way(old, placement)):
            flow.is_on_first_path = old is None and doubt is None and flow.usage is None
            for usage in flow.usages:
                usage.gauge = usage.lost_at = None
        flow.confirmed, flow.confirmed_at, flow.doubt = placement, self._context.now, doubt
        if placement and placement.booked_bps:
            self._count_booking(placement, +1)
            self.largest_bps = max(self.largest_bps, placement.booked_bps)
            flow.is_idle = False
            for number, (usage, direction) in enumerate(_used(flow, placement) if carried else ()):
                self.carry(usage, direction, carried.get(number, 0))
        if flow.is_reservation:
            self._calendar.enter(flow)
        self._on_placed(flow)

    def _count_booking(self, placement: Placement, sign: int) -> None:
        self.booked_count += sign
        ports = placement.traffic.ends
        if placement.traffic.has_mesh:  # it may be policed wherever its streams meet
            ports += tuple(key.dst for key in placement.links)
        for dpid, _ in ports:
            _add(self.booked_at, {dpid: sign})

    def _release_when_gone(self, flow: Flow, placement: Placement, gone_from: int = 0) -> None:
        if not (dpids := placement.traffic.entry_switches[gone_from:]):
            self._release(flow, placement)
            return
        dpid = dpids[0]

        def confirmed(failure: Failure | None) -> None:
            if failure is None:
                self._release_when_gone(flow, placement, gone_from + 1)
                return
            # A switch that has lost its controller goes on forwarding.
            if dpid not in self._out_of_reach:
                waiting = self._out_of_reach[dpid] = []
                self._context.schedule.after(ABSENCE, partial(self._give_up, dpid, waiting))
            self._out_of_reach[dpid].append((flow, placement))

        self._context.dataplane.confirm(dpid, confirmed)

    def _give_up(self, dpid: int, waiting: list[tuple[Flow, Placement]]) -> None:
        if self._out_of_reach.get(dpid) is waiting:
            for flow, placement in self._out_of_reach.pop(dpid):
                self._release(flow, placement)

    def _release(self, flow: Flow, placement: Placement) -> None:
        if placement is not flow.wanted:
            self._hold(
                flow, flow.wanted, tuple(each for each in flow.held if each is not placement)
            )

    def _hold(self, flow: Flow, wanted: Placement | None, held: tuple[Placement, ...]) -> None:
        """The one place where bookings change. `held` has `wanted` in it, and a new one last."""
        if wanted is not flow.wanted:
            self._keep_company(flow, wanted)
            if flow.wanted:
                self.on_link.leave(flow.wanted.links, flow)
            if wanted:
                self.on_link.enter(wanted.links, flow)
        was_held, bookings = flow.held, self._bookings
        changes = self._change_holdings(flow, wanted, held)
        _add(bookings.reserved, changes)
        if bookings.strict or (held and held[-1].strict_ms is not None):
            had, has = _strict_links(was_held), _strict_links(held)
            if had != has:
                _add(bookings.strict, has)
                _add(bookings.strict, had, -1)
                changes = had | has | changes  # only its keys matter from here on
        if len(held) < len(was_held) and flow.demands and flow.measured_mbps != 0:
            self._old_queues.note_leaving(was_held, held)
        if flow.is_reservation or flow.priority:
            self._calendar.enter(flow)
        elif flow.service:
            self._calendar.bounds.enter(flow)
        if self._waiting:
            self._wake_soon()
        self._bookings_changed(changes)

    def _change_holdings(
        self, flow: Flow, wanted: Placement | None, held: tuple[Placement, ...]
    ) -> dict[LinkKey, int]:
        """Returns what that adds to each link. A flow holds what it wants, and some to spare."""
        was_wanted, was_held, flow.wanted, flow.held = flow.wanted, flow.held, wanted, held
        if not was_held:
            return bookings_of(held)
        lost = self._on_the_move.pop(flow, {})
        _add(self.leaving, lost, -1)
        if wanted is was_wanted and len(held) == 1 and wanted:  # it has arrived
            self._bookings.ease(lost)
            return {key: -bps for key, bps in lost.items()}
        before, needed = bookings_of(was_held), bookings_of([wanted] if wanted else [])
        if wanted and held[:-1] == was_held and held[-1] is wanted:  # it sets out
            changes, spare = _beyond(needed, before), _beyond(before, needed)
        else:
            changes = bookings_of(held)
            spare = _beyond(changes, needed)
            _add(changes, before, -1)
            self._bookings.ease({key: -bps for key, bps in changes.items() if bps < 0})
        if len(held) > (wanted is not None):
            self._on_the_move[flow] = spare
            _add(self.leaving, spare)
        return changes

    def _keep_company(self, flow: Flow, wanted: Placement | None) -> None:
        company = self._context.company
        if flow.wanted and flow.habits:
            company.leave(flow.wanted.links, flow.habits)
        flow.habits = habits_of(wanted, flow.demands, self._context.topology)
        if wanted and flow.habits:
            company.enter(wanted.links, flow.habits)

    def _bookings_changed(self, keys: Collection[LinkKey]) -> None:
        self._view.sample_bandwidth(keys)
        self._isolator.follow_bookings(keys)


def _strict_links(placements: Iterable[Placement]) -> dict[LinkKey, int]:
    return {
        key: 1 for each in placements if each.strict_ms is not None for key in each.booked_links
    }


def _family_of(flow: Flow) -> Hashable:
    assert flow.service
    return flow.service.name, flow.traffic.macs


def _is_same_way(one: Placement, other: Placement) -> bool:
    return one.path == other.path and one.traffic.place == other.traffic.place


def _used(flow: Flow, placement: Placement) -> list[tuple[Usage, Placement]]:
    if not (flow.usage or flow.usage_back):
        return []
    pairs = zip((flow.usage, flow.usage_back), placement.directions(), strict=False)
    return [(usage, direction) for usage, direction in pairs if usage]


def _beyond(amounts: dict[K, int], others: dict[K, int]) -> dict[K, int]:
    return {key: more for key, bps in amounts.items() if (more := bps - others.get(key, 0)) > 0}


def _add(totals: dict[K, int], changes: dict[K, int], sign: int = 1) -> None:
    for key, change in changes.items():
        if total := totals.get(key, 0) + sign * change:
            totals[key] = total
        else:
            del totals[key]
