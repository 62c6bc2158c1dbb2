"""How much flows send, by the counters of their entry rules."""

from collections.abc import Iterable

from qos_app.control.common.rules import Kind
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.flow import Flow, Stage, Usage
from qos_app.control.network.monitor import Entries
from qos_app.linkstate.estimators import CounterRate


def entries_to_count(admission: Admission) -> Entries:
    """Booked flows, lest they count as load too, and refused ones, whose load is their own."""
    booked = admission.ledger.booked_from
    refused = [
        flow.traffic.src.dpid
        for flow in admission.lifecycle.troubled
        if flow.stage is Stage.REFUSED and flow.confirmed and flow.confirmed.path
    ]
    return Entries(
        {Kind.BOOKED_ENTRY: booked.keys(), Kind.REFUSED_ENTRY: set(refused)},
        sum(map(len, booked.values())) + len(refused),
    )


def count(admission: Admission, byte_counts: Iterable[tuple[Flow, int]], now: float) -> None:
    for flow, sent in byte_counts:
        if flow.confirmed is None:
            continue
        if flow.usage is None:
            flow.usage = Usage(CounterRate(), flow.confirmed_at)
            # An adopted flow comes with a count of unknown age; its booking caps the error.
            flow.usage.rate.read(0, 0.0)
        flow.usage.rate.read(sent, now - flow.usage.counted_at)
        flow.usage.counted_at = now
        admission.ledger.carry(flow, round(flow.usage.rate.per_second * 8))
