"""Flows, indexed by link and by host, and the bandwidth that they have booked."""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from enum import Enum
from typing import TypeVar

from qos_app.control.common.journal import Event
from qos_app.control.common.match import Address, Match, Selector
from qos_app.control.common.settings import Demands, Service
from qos_app.control.network.topology import Endpoint, LinkKey, Path
from qos_app.linkstate.estimators import CounterRate

K = TypeVar("K", bound=Hashable)


class State(Enum):
    INSTALLING = "installing"
    ACTIVE = "active"
    DEGRADED = "degraded"
    """It does not get all that it was promised, and is being tried again."""
    REFUSED = "refused"
    """It was not admitted, and is being tried again."""


@dataclass(eq=False, slots=True)
class Flow:
    """One direction of traffic between two hosts: best effort, a service's, or a reservation."""

    id: str
    match: Match
    """Of a reservation, just the two MAC addresses; its selector has the rest."""
    src: Endpoint
    dst: Endpoint
    service: Service | None = None
    demands: Demands | None = None
    selector: Selector | None = None
    rank: int = 0
    """Flows of lower rank are rescued first."""

    state: State = State.INSTALLING
    reason: str | None = None
    is_admitted: bool = False
    path: Path | None = None
    backup: Path | None = None
    booked_bps: int = 0
    history: list[Event] = field(default_factory=list)

    is_installing: bool = False
    installed_at: float = 0.0
    install_failure: str | None = None
    waiting: list[bytes] | None = None
    """Packets held until its first rules are in place."""

    asked_at: float | None = None
    is_restoring: bool = False
    """Stored before a restart, and waiting for its links to be found again."""

    rate: CounterRate | None = None
    counted_at: float = 0.0
    carried_bps: int = 0
    """How much of its booking it uses."""
    broken_since: float | None = None
    next_try: float = 0.0
    tries: int = 0
    moved_at: float = float("-inf")
    hold_down: float = 0.0

    @property
    def is_reservation(self) -> bool:
        return self.selector is not None

    @property
    def links(self) -> Path:
        return (self.path or ()) + (self.backup or ())

    @property
    def booked_links(self) -> Path:
        return self.links if self.booked_bps else ()

    @property
    def macs(self) -> tuple[int, int]:
        src, dst = self.match.eth_src, self.match.eth_dst
        assert isinstance(src, int)
        assert isinstance(dst, int)
        return src, dst

    @property
    def addresses(self) -> tuple[Address, Address]:
        """A reservation's two hosts."""
        assert self.selector
        assert self.selector.src
        assert self.selector.dst
        return self.selector.src.network_address, self.selector.dst.network_address


# Dictionaries stand in for sets here because their order is repeatable.
FlowSet = dict[Flow, None]


class FlowTable:
    def __init__(self) -> None:
        self.by_id: dict[str, Flow] = {}
        self.by_match: dict[Match, Flow] = {}
        self.on_link: dict[LinkKey, FlowSet] = {}
        self.of_host: dict[int, FlowSet] = {}
        self.at_port: dict[Endpoint, FlowSet] = {}
        """Flows by the host ports where they enter and leave."""
        self.entering: Counter[Endpoint] = Counter()
        self.watched: FlowSet = {}
        """Flows with a limit that a measurement can break."""
        self.tightest_ms = float("inf")
        """The lowest limit on delay or jitter that any flow has had."""
        self.troubled: FlowSet = {}
        self.reserved_bps: dict[LinkKey, int] = {}
        self.carried_bps: dict[LinkKey, int] = {}
        self.booked_from: dict[int, FlowSet] = {}
        """Flows with a booking, by the switch that they enter at."""

    def __contains__(self, flow: Flow) -> bool:
        return self.by_id.get(flow.id) is flow

    def add(self, flow: Flow) -> None:
        self.by_id[flow.id] = flow
        if not flow.is_reservation:
            self.by_match[flow.match] = flow
        if flow.demands and (flow.demands.limits or flow.demands.protect):
            self.watched[flow] = None
            for limit in (flow.demands.max_delay_ms, flow.demands.max_jitter_ms):
                if limit is not None:
                    self.tightest_ms = min(self.tightest_ms, limit)
        self.entering[flow.src] += 1
        _enter(self.at_port, (flow.src, flow.dst), flow)
        _enter(self.of_host, flow.macs, flow)

    def remove(self, flow: Flow) -> None:
        self.assign(flow, None, None, 0)
        del self.by_id[flow.id]
        if not flow.is_reservation:
            del self.by_match[flow.match]
        self.watched.pop(flow, None)
        self.troubled.pop(flow, None)
        self.entering[flow.src] -= 1
        if not self.entering[flow.src]:
            del self.entering[flow.src]
        _leave(self.at_port, {flow.src, flow.dst}, flow)
        _leave(self.of_host, set(flow.macs), flow)

    def assign(self, flow: Flow, path: Path | None, backup: Path | None, booked_bps: int) -> None:
        """The one place where a flow's links and bookings change."""
        carried = flow.carried_bps
        if carried:
            self.set_carried(flow, 0)
        _leave(self.on_link, flow.links, flow)
        if flow.booked_bps:
            _leave(self.booked_from, [flow.src.dpid], flow)
            _add(self.reserved_bps, flow.links, -flow.booked_bps)
        flow.path, flow.backup, flow.booked_bps = path, backup, booked_bps
        links = flow.links
        _enter(self.on_link, links, flow)
        if booked_bps:
            _enter(self.booked_from, [flow.src.dpid], flow)
            _add(self.reserved_bps, links, booked_bps)
        if carried:
            self.set_carried(flow, carried)

    def set_carried(self, flow: Flow, rate_bps: int) -> None:
        rate_bps = min(rate_bps, flow.booked_bps)
        if rate_bps != flow.carried_bps:
            _add(self.carried_bps, flow.path or (), rate_bps - flow.carried_bps)
            flow.carried_bps = rate_bps


def _add(totals: dict[LinkKey, int], links: Path, change: int) -> None:
    for key in links:
        if total := totals.get(key, 0) + change:
            totals[key] = total
        else:
            del totals[key]


def _enter(index: dict[K, FlowSet], keys: Iterable[K], flow: Flow) -> None:
    for key in keys:
        index.setdefault(key, {})[flow] = None


def _leave(index: dict[K, FlowSet], keys: Iterable[K], flow: Flow) -> None:
    for key in keys:
        del index[key][flow]
        if not index[key]:
            del index[key]
