"""What a flow that cannot be helped now is waiting for, so that it costs nothing until then."""

from collections import deque
from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from qos_app.control.flows.calendar import Calendar
from qos_app.control.flows.choice import Chooser, query_of
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.health import Ailment, Health
from qos_app.control.flows.ledger import Ledger
from qos_app.control.flows.table import FlowTable
from qos_app.control.network.changes import Improvement
from qos_app.control.network.context import Context
from qos_app.control.network.topology import LinkKey
from qos_app.control.paths.query import Query, Refusal
from qos_app.routing.choosing import is_built_in

Refusals = Sequence[tuple[Query, Refusal]]

_CERTAIN = Ailment.NO_PATH, Ailment.CROWDED_OUT, Ailment.NOT_BOOKED, Ailment.NOT_PROTECTED
_GAINS_KEPT = 128


class Need(NamedTuple):
    """Whatever else it needs, new links, drains and settings may help any flow."""

    room_bps: int = 0
    """More room, on a link that had less than this."""
    better_links: bool = False
    fit_links: bool = True
    """Without limits, it can use a link that is not measured."""


class Gain(NamedTuple):
    at: float
    is_for_all: bool
    has_fit_links: bool
    has_better_links: bool
    least_room_bps: float
    """That any link had, of those that now have more."""

    def meets(self, need: Need) -> bool:
        has_room = need.room_bps > 0 and self.least_room_bps < need.room_bps
        has_links = need.fit_links and self.has_fit_links
        has_links |= need.better_links and self.has_better_links
        return self.is_for_all or has_room or has_links


class Needs:
    def __init__(
        self,
        context: Context,
        flows: FlowTable,
        ledger: Ledger,
        calendar: Calendar,
        chooser: Chooser,
        health: Health,
    ) -> None:
        self._context = context
        self._flows = flows
        self._ledger = ledger
        self._calendar = calendar
        self._chooser = chooser
        self._health = health
        self._gains: deque[Gain] = deque(maxlen=_GAINS_KEPT)

    def of(self, flow: Flow, refusals: Refusals) -> Need | None:
        """None if no event need tell when it can be helped, as when a switch has refused it."""
        demands = flow.demands
        if flow in self._chooser.setbacks or any(each.is_cut_short for _, each in refusals):
            return None
        if flow.is_idle and not flow.wanted_bps:  # its own packets will wake it
            return Need()
        mark = query_of(flow).mark if demands else flow.traffic.mark(is_booked=False)
        if self._flows.overriding(flow.traffic, mark):
            return None
        if refusals and self._calendar.bounds.has_promises:  # a burst anywhere may be in its way
            return None
        if any(refusal.cause == "guarantee" or refusal.tried for _, refusal in refusals):
            return None
        if flow.stage in (Stage.DEGRADED, Stage.REFUSED) and not self._is_certain(flow, refusals):
            return None
        if demands is None or (refusals and all(_lacks_links(each) for _, each in refusals)):
            return Need()
        bps = demands.bandwidth_bps * len(flow.traffic.legs())
        if bps and (demands.priority or (demands.leaves_choice and flow.is_reservation)):
            bps = max(bps, self._ledger.largest_bps)  # room for a flow that it could then move
        lacks_only_room = refusals and all(each.cause == "bandwidth" for _, each in refusals)
        has_limits = bool(demands.limits)
        return Need(bps, better_links=has_limits and not lacks_only_room, fit_links=has_limits)

    def gain(self, improvement: Improvement, has_new_settings: bool) -> Gain | None:
        """Since the last call."""
        bookings = self._context.bookings
        bookings.ease(improvement.unloaded)
        eased, bookings.eased = bookings.eased, {}
        is_for_all = improvement.is_new_shape or has_new_settings
        _, has_fit_links, is_better, _ = improvement
        if not (eased or is_for_all or has_fit_links or is_better):
            return None
        least = min((self._room_bps(key) - bps for key, bps in eased.items()), default=inf)
        self._gains.append(Gain(self._context.now, is_for_all, has_fit_links, is_better, least))
        return self._gains[-1]

    def was_met(self, need: Need, since: float) -> bool:
        for gain in reversed(self._gains):
            if gain.at <= since or gain.meets(need):
                return gain.at > since
        return False

    def _room_bps(self, key: LinkKey) -> int:
        """For the flow that has least."""
        context, link = self._context, self._context.topology.links.get(key)
        in_use = context.bookings.spoken_for(key) + round(link.unbooked_mbps * 1e6 if link else 0)
        return context.bookable_bps(key) - max(in_use, self._calendar.most_owed(key))

    def _is_certain(self, flow: Flow, refusals: Refusals) -> bool:
        """Not if it rests on measurements, on where packets vanished, or on a user's function."""
        trouble, demands = self._health.diagnose(flow), flow.demands
        if not (refusals and demands) or (trouble and trouble.ailment not in _CERTAIN):
            return False
        if not is_built_in(demands.algorithm) or any(query.avoid for query, _ in refusals):
            return False
        return not demands.limits or all(
            each.cause == "bandwidth" or _lacks_links(each) for _, each in refusals
        )


def _lacks_links(refusal: Refusal) -> bool:
    return refusal.cause in ("no_path", "drain") and refusal.is_proved
