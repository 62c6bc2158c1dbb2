"""The ledger alone books and releases bandwidth, and alone changes a flow's rules.

For each flow it knows the placement that is *wanted* and the one that the switches have
*confirmed*. A placement is booked before its first rule is sent, and stays booked until the
switches confirm that no packet can enter it any more. A flow's packets take one placement at a
time, so on a link that several of its placements share, the largest booking serves them all.
"""

import sys
from collections.abc import Callable, Collection, Hashable, Iterable
from functools import partial
from typing import TypeVar

from qos_app.control.common.failure import Done, Failure
from qos_app.control.common.rules import Rule
from qos_app.control.flows.flow import Flow
from qos_app.control.flows.index import FlowSet, Index
from qos_app.control.network.context import Context
from qos_app.control.network.isolation import Isolator
from qos_app.control.network.linkview import LinkView
from qos_app.control.network.topology import ABSENCE, Endpoint, LinkKey
from qos_app.control.pipeline.flow_rules import flow_rules
from qos_app.control.pipeline.placement import Placement

K = TypeVar("K", bound=Hashable)


class Ledger:
    def __init__(self, context: Context, view: LinkView, isolator: Isolator) -> None:
        self._isolator = isolator
        self._context = context
        self._bookings = context.bookings
        self._view = view
        self.on_link: Index[LinkKey] = Index()
        """Flows by the links that they want."""
        self.booked_from: Index[int] = Index()
        """Flows with a confirmed booking, by the switch that they enter at."""
        self._listeners: list[Callable[[Flow], None]] = []
        self._leaving: FlowSet = {}
        """Flows that hold more than they want."""
        self._shrunk: set[LinkKey] = set()
        self._outdated: FlowSet = {}
        """Flows whose rules were put in doubt while they were on their way."""
        self._out_of_reach: dict[int, list[tuple[Flow, Placement]]] = {}

    def listen(self, listener: Callable[[Flow], None]) -> None:
        """Be told whenever a flow's confirmed placement changes."""
        self._listeners.append(listener)

    def want(
        self, flow: Flow, placement: Placement, done: Done, on_entered: Callable[[Rule], None]
    ) -> None:
        """Book a placement, and install it. If that fails, the confirmed one is wanted again.

        `on_entered` is given an entry rule, once packets that are sent by it will get through.
        """
        self._hold(flow, placement, (*flow.held, placement))
        rules = flow_rules(placement, self._context)
        settle = partial(self._settle, flow, done)
        self._context.dataplane.install(flow, rules, settle, partial(on_entered, rules[-1]))

    def withdraw(self, flow: Flow) -> None:
        """Take the flow's rules away, and then its bookings."""
        self._context.dataplane.withdraw(flow)
        self._outdated.pop(flow, None)
        self._hold(flow, None, tuple(held for held in flow.held if held.booked_bps))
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
            _add(self._bookings.presumed, at, change_bps)
            self._bookings_changed([self._context.topology.key_from(at)])

    def carry(self, flow: Flow, rate_bps: int) -> None:
        """The flow was measured to send this much."""
        change = min(rate_bps, flow.booked_bps) - flow.carried_bps
        if change and flow.confirmed:
            for key in flow.confirmed.path or ():
                _add(self._bookings.carried, key, change)
            flow.carried_bps += change

    def set_idle(self, flow: Flow, is_idle: bool) -> None:
        if is_idle != flow.is_idle and flow.confirmed:
            flow.is_idle = is_idle
            for key, booked in bookings_of([flow.confirmed]).items():
                _add(self._bookings.idle, key, booked if is_idle else -booked)

    def resized(self, key: LinkKey) -> int:
        """Returns the link's excess. Only a new capacity can give it one."""
        if self._bookings.reserved.get(key, 0) > self._bookable_bps(key):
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
        excess = self._bookings.reserved.get(key, 0) + more_bps - self._bookable_bps(key)
        for flow in self._leaving if excess > 0 else ():
            wanted = bookings_of([flow.wanted] if flow.wanted else [])
            excess -= bookings_of(flow.held).get(key, 0) - wanted.get(key, 0)
        return max(0, excess)

    def _bookable_bps(self, key: LinkKey) -> int:
        mbps = self._context.bookable_mbps(key)
        return sys.maxsize if mbps is None else round(mbps * 1e6)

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
        old, carried = flow.confirmed, flow.carried_bps
        if old and old.booked_bps:
            self.carry(flow, 0)
            self.set_idle(flow, False)
            self.booked_from.leave([old.traffic.src.dpid], flow)
        flow.confirmed, flow.confirmed_at, flow.doubt = placement, self._context.now, doubt
        if placement and placement.booked_bps:
            self.booked_from.enter([placement.traffic.src.dpid], flow)
            if carried:
                self.carry(flow, carried)
        for listener in self._listeners:
            listener(flow)

    def _release_when_gone(self, flow: Flow, placement: Placement) -> None:
        dpid = placement.traffic.src.dpid

        def confirmed(failure: Failure | None) -> None:
            if failure is None:
                self._release(flow, placement)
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
        self._hold(flow, flow.wanted, tuple(held for held in flow.held if held is not placement))

    def _hold(self, flow: Flow, wanted: Placement | None, held: tuple[Placement, ...]) -> None:
        """The one place where bookings change."""
        if wanted is not flow.wanted:
            if flow.wanted:
                self.on_link.leave(flow.wanted.links, flow)
            if wanted:
                self.on_link.enter(wanted.links, flow)
        changes = bookings_of(held)
        for key, before in bookings_of(flow.held).items() if flow.held else ():
            _add(changes, key, -before)
        for key, change in changes.items():
            _add(self._bookings.reserved, key, change)
        flow.wanted, flow.held = wanted, held
        if len(held) > (wanted is not None):
            self._leaving[flow] = None
        else:
            self._leaving.pop(flow, None)
        self._bookings_changed(changes)

    def _bookings_changed(self, keys: Collection[LinkKey]) -> None:
        self._view.sample_bandwidth(keys)
        self._isolator.follow_bookings(keys)


def bookings_of(placements: Iterable[Placement]) -> dict[LinkKey, int]:
    """What one flow needs on each link, for its packets to take any of these placements."""
    amounts: dict[LinkKey, int] = {}
    for placement in placements:
        needs: dict[LinkKey, int] = {}
        for key in placement.booked_links:  # one may come both before a router and after it
            needs[key] = needs.get(key, 0) + placement.booked_bps
        for key, earlier in amounts.items():
            needs[key] = max(earlier, needs.get(key, 0))
        amounts = needs
    return amounts


def _add(totals: dict[K, int], key: K, change: int) -> None:
    if total := totals.get(key, 0) + change:
        totals[key] = total
    else:
        del totals[key]
