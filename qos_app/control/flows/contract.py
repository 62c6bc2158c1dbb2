"""What a flow is owed, as a frozen value. Only `transactions.py` gives a flow another.

A restart, a detour or a refused rule changes where a flow's packets go, and not its contract.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from qos_app.control.common.settings import Demands
from qos_app.control.common.timeline import ALWAYS, Span
from qos_app.control.network.names import Names
from qos_app.control.network.topology import LinkKey
from qos_app.control.pipeline.placement import Placement, bookings_of

LEAD_MS = 300
"""How long before its start a reservation's rules are sent, so that they are there in time."""
NOBODY = ""
"""The taker of a link that has become too small."""


class Lapse(NamedTuple):
    """A time during which a flow's claim on some links belongs to another flow.

    While it has a start, it is still to come. It loses that once the flow has had to leave.
    """

    taker: str
    span: Span
    links: frozenset[LinkKey]


class Contract(NamedTuple):
    demands: Demands | None = None
    """Best effort has none."""
    span: Span = ALWAYS
    is_two_way: bool = False
    has_begun: bool = True
    claim: Placement | None = None
    """Where a reservation is owed its bandwidth. A service's flow has no claim, and borrows."""
    lapses: tuple[Lapse, ...] = ()
    name: str | None = None

    @property
    def priority(self) -> int:
        return self.demands.priority if self.demands else 0

    @property
    def claimed_span(self) -> Span:
        """One that has begun stays in force even if the clock is set back."""
        return self.span.begun if self.has_begun and self.span.has_start else self.span

    @property
    def preempted_by(self) -> str | None:
        for lapse in self.lapses:
            if not lapse.span.has_start and lapse.taker != NOBODY:
                return lapse.taker
        return None

    @property
    def lapses_to_come(self) -> tuple[Lapse, ...]:
        return tuple(lapse for lapse in self.lapses if lapse.span.has_start)

    def warning_in(self, names: Names) -> str | None:
        """Who will take its place."""
        if not (lapses := self.lapses_to_come):
            return None
        first = min(lapses, key=lambda lapse: lapse.span.start)
        crowded = f"{names.link(min(first.links))} is promised to more than it can carry"
        return f"{crowded}, so {names.flow(first.taker)} will take its place"

    def claim_at(self, moment: int) -> Placement | None:
        """As much of it as packets can take, with the links that lapse just then."""
        claim = self.claim if self.claimed_span.holds(moment) else None
        for lapse in self.lapses:
            if (
                claim
                and lapse.span.holds(moment)
                and not lapse.links.isdisjoint(claim.booked_links)
            ):
                rest = claim.without_backup()
                claim = rest if lapse.links.isdisjoint(rest.booked_links) else None
        return claim

    def amounts_at(self, moment: int) -> dict[LinkKey, int]:
        if self.claim is None or not self.claimed_span.holds(moment):
            return {}
        amounts = bookings_of([self.claim])
        for lapse in self.lapses:
            if lapse.span.holds(moment):
                amounts = {key: bps for key, bps in amounts.items() if key not in lapse.links}
        return amounts


NO_PROMISE = Contract()


class Share(NamedTuple):
    """Bits a second on some links, for some time."""

    span: Span
    amounts: dict[LinkKey, int]


def stretches_of(contracts: Sequence[Contract]) -> list[Span]:
    """In each of them, none of these contracts starts, ends or lapses."""
    spans = [contract.claimed_span for contract in contracts]
    spans += [lapse.span for contract in contracts for lapse in contract.lapses]
    return [Span(*ends) for ends in pairwise(sorted({moment for span in spans for moment in span}))]


def shares_of(contracts: Sequence[Contract]) -> list[Share]:
    """What one flow must be left, if any one of these contracts may turn out to be its own."""
    shares = []
    for span in stretches_of(contracts):
        most: dict[LinkKey, int] = {}
        for contract in contracts:
            for key, bps in contract.amounts_at(span.start).items():
                most[key] = max(bps, most.get(key, 0))
        if most:
            shares.append(Share(span, most))
    return shares


def lapsing_shares_of(contract: Contract) -> list[Share]:
    """What it has been told that it will lose."""
    if contract.claim is None or not contract.lapses:
        return []
    amounts = bookings_of([contract.claim])
    return [
        Share(lapse.span, {key: amounts[key] for key in lapse.links & amounts.keys()})
        for lapse in contract.lapses_to_come
    ]
