"""The rules that switches should hold, free of any wire format.

All rules share one table. A flow's rules match the input port too, so each belongs to one link of
one path, and a flow's old and new paths can stand side by side while it moves.
"""

from enum import IntEnum
from typing import NamedTuple

from qos_app.control.common.match import Match

CONTROLLER = 0xFFFFFFFD


class Priority(IntEnum):
    MISS = 0
    BEST_EFFORT_ENTRY = 1000
    # Between the two, so that a pair's best-effort rule never hides a service's new flow, while
    # traffic that was classified at the edge crosses the core without being asked about again.
    SERVICE_PUNT = 2000
    BEST_EFFORT_TRANSIT = 3000
    FLOW = 4000
    RESERVATION = 5000
    BROADCAST = 6000
    LINK_LOCAL = 7000
    PROBE = 7001


class Kind(IntEnum):
    """What a rule is for. It travels in the cookie, so never renumber."""

    PUNT = 1
    ENTRY = 2
    """Takes a flow in at its first switch."""
    BOOKED_ENTRY = 3
    TRANSIT = 4
    TREE = 5
    """Passes a broadcast on from another switch."""
    FLOOD = 6
    """Takes a broadcast in from a host. The controller gets at most a copy, to learn from."""
    REFUSED_ENTRY = 7
    """Of a service's flow that waits to be admitted."""


ENTRIES = (Kind.ENTRY, Kind.BOOKED_ENTRY, Kind.REFUSED_ENTRY)
RuleKey = tuple[int, int | None, Match]


class Meter(NamedTuple):
    rate: int
    """A second: kilobits, or packets."""
    counts_packets: bool = False


class Rule(NamedTuple):
    dpid: int
    kind: Kind
    priority: int
    in_port: int | None
    match: Match
    out_ports: tuple[int, ...] = ()
    """None at all drops the packet."""
    fallback: int | None = None
    """The port that the switch uses by itself while the output port is down."""
    dscp: int | None = None
    queue: int | None = None
    meter: Meter | None = None
    """An owner's rules with the same meter and input port share it."""
    idle_timeout: int = 0

    @property
    def key(self) -> RuleKey:
        """A switch holds one rule for each key."""
        return self.priority, self.in_port, self.match
