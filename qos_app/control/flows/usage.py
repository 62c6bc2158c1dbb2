"""What one direction of a flow has sent and delivered, by its own rules and meter."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from qos_app.control.common.bursts import FULL_FRAME_BYTES
from qos_app.control.common.rules import Count
from qos_app.control.flows.odometers import Odometers, Readings
from qos_app.control.flows.rounds import Rounds
from qos_app.control.network.topology import LinkKey
from qos_app.linkstate.delivery import DeliveryGauge, Totals
from qos_app.linkstate.estimators import CounterRate

_HEADERS_SAVED = 1.07


class LossSite(NamedTuple):
    dpid: int
    """The first switch at which the packets are missing."""
    link: LinkKey | None
    """The one that should have brought them there."""


class Packets(NamedTuple):
    """Of a whole flow. Each is None if a switch cannot count it."""

    offered: int | None = 0
    policed: int | None = 0
    delivered: int | None = 0


class Tally(NamedTuple):
    """What a later run needs to go on counting one direction."""

    entered: int
    policed: int
    arrived: int
    mean_bytes: int
    last_packet_at: int | None
    """By the wall clock."""
    readings: Readings


class End(CounterRate):
    """The counts where the flow comes in, or where it leaves, and the rate of its bytes."""

    __slots__ = ("bytes", "counted_at", "is_counted", "packets")

    def __init__(self, since: float) -> None:
        super().__init__(0)
        self.counted_at, self.is_counted = since, False
        self.packets = self.bytes = 0

    @property
    def bps(self) -> int:
        return round(self.per_second * 8)

    @property
    def has_counts(self) -> bool:
        """From this run or from the store."""
        return self.is_counted or self.packets > 0

    def add(self, packets: int, size: int) -> None:
        self.packets += packets
        self.bytes += size

    def close_period(self, now: float, slow_lag: float) -> None:
        self.read(self.bytes, now - self.counted_at, slow_lag)
        self.counted_at, self.is_counted = now, True

    def cap_rate(self, bps: int) -> None:
        self.per_second = min(self.per_second, bps / 8)


@dataclass(slots=True)
class Usage:
    entry: End
    exit: End
    metered: int = 0
    policed: int = 0
    counts_policed: bool = True
    mean_bytes: int = 0
    """Of the packets that last came in."""
    last_packet_at: float | None = None
    gauge: DeliveryGauge | None = None
    """Made at its first packet, and again after each move."""
    gauged_at: float = -inf
    lost_at: LossSite | None = None
    """Set while packets vanish on its present path, and that breaks a promise."""
    is_cut_off: bool = False
    """It sends, and nothing arrives. Only a packet that arrives ends this; a move does not."""
    policed_until: float = -inf
    """Until then, more drops by its policer are no news."""
    carried_bps: int = 0
    """How much of its booking it uses. The ledger writes this."""
    is_in_need: bool = False
    """It is a service's, and sends without the booking that it asks for."""
    rounds: Rounds | None = None
    """Of a mesh."""
    odometers: Odometers | None = None
    """Only of a reservation."""
    presumed: int | None = 0
    """Of a flow with an unknown past: those that came in before its exit's count began. It is None
    until both ends have been read."""

    @property
    def arrived(self) -> int:
        counted = self.exit.packets + (self.rounds.so_far if self.rounds else 0)
        if self.presumed is None:
            return max(counted, self.entry.packets - self.policed)
        return counted + self.presumed

    @property
    def totals(self) -> Totals:
        return Totals(self.entry.packets, self.metered, self.policed, self.exit.packets)

    def count_in(self, count: Count, now: float) -> None:
        self.counts_policed = count.policed is not None
        self.metered += count.metered or 0
        self.policed += count.policed or 0
        if count.packets:
            self.entry.add(count.packets, count.bytes)
            self.last_packet_at, self.mean_bytes = now, count.bytes // count.packets

    def as_they_came(self, count: Count) -> int:
        """A software switch counts TCP segments that its network card has merged as one packet."""
        largest = max(FULL_FRAME_BYTES, self.mean_bytes)
        if not self.mean_bytes or count.bytes <= count.packets * largest:
            return count.packets
        return round(count.bytes * _HEADERS_SAVED / self.mean_bytes)
