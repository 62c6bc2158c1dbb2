"""How much flows send, by the counters of their entry rules."""

from collections.abc import Iterable

from qos_app.control.common.match import TCP
from qos_app.control.common.rules import Kind
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.flow import Flow, Stage, Usage
from qos_app.control.network.context import Context
from qos_app.control.network.monitor import Entries
from qos_app.linkstate.estimators import CounterRate

_IDLE_SHARE = 0.01
# In intervals. A switch's counters lag, so a younger flow may seem to have sent nothing.
_LEAST_AGE = 0.8


def entries_to_count(admission: Admission) -> Entries:
    """Booked flows, lest they count as load too, and services' flows that lack a booking."""
    booked = admission.ledger.booked_from
    lacking = [flow for flow in admission.lifecycle.troubled if _lacks_booking(flow)]
    switches: dict[Kind, set[int]] = {Kind.ENTRY: set(), Kind.REFUSED_ENTRY: set()}
    for flow in lacking:
        kind = Kind.REFUSED_ENTRY if flow.stage is Stage.REFUSED else Kind.ENTRY
        switches[kind].add(flow.traffic.src.dpid)
    total = sum(map(len, booked.values())) + len(lacking)
    return Entries({Kind.BOOKED_ENTRY: booked.keys(), **switches}, total)


def count(
    context: Context, admission: Admission, dpid: int, counts: Iterable[tuple[Flow, int]]
) -> bool:
    """Returns whether a booking has fallen idle, or a flow has come to need one."""
    now, is_news = context.now, False
    for flow, sent in counts:
        if flow.confirmed is None or flow.demands is None:
            continue
        directions = flow.confirmed.directions()
        if len(directions) > 1 and dpid != flow.traffic.src.dpid:
            direction = directions[1]
            usage = flow.usage_back = flow.usage_back or _unused(flow)
        else:
            direction = directions[0]
            usage = flow.usage = flow.usage or _unused(flow)
        usage.rate.read(sent, now - usage.counted_at)
        usage.counted_at, rate_bps = now, round(usage.rate.per_second * 8)
        admission.ledger.carry(usage, direction, rate_bps)
        if flow.service:
            is_quiet = rate_bps < _IDLE_SHARE * flow.demands.bandwidth_bps
            is_old = now - flow.confirmed_at > _LEAST_AGE * context.interval
            is_idle = is_quiet and is_old and flow.booked_bps > 0
            # TCP gets no further than its first few packets if they are dropped.
            is_blocked = flow.is_dropped and flow.traffic.match.protocol == TCP
            is_sending = not is_quiet or (is_blocked and rate_bps > 0)
            is_in_need = is_sending and _lacks_booking(flow)
            is_news |= is_idle > flow.is_idle or is_in_need > usage.is_in_need
            usage.is_in_need = is_in_need
            admission.ledger.set_idle(flow, is_idle)
    return is_news


def _unused(flow: Flow) -> Usage:
    usage = Usage(CounterRate(), flow.confirmed_at)
    # An adopted flow comes with a count of unknown age; its booking caps the error.
    usage.rate.read(0, 0.0)
    return usage


def _lacks_booking(flow: Flow) -> bool:
    asked = flow.service.demands.bandwidth_bps if flow.service else 0
    return flow.confirmed is not None and flow.booked_bps < asked
