"""Switches, their ports and the links between them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum
from math import ceil
from types import MappingProxyType
from typing import NamedTuple

from qos_app.control.common.allowance import Allowance
from qos_app.control.common.bursts import FULL_FRAME_BYTES, MOST_BYTES
from qos_app.control.common.classes import TrafficClass
from qos_app.control.common.rules import Meter
from qos_app.linkstate import UpdatePolicy
from qos_app.linkstate.channel import ControlChannel
from qos_app.linkstate.estimators import CounterRate, DelayFilter
from qos_app.linkstate.loss import LinkLoss
from qos_app.linkstate.propagation import Propagation
from qos_app.linkstate.tail import Queueing

ABSENCE = 60.0
"""Seconds after which a switch that has not come back is taken to be gone for good."""


class Endpoint(NamedTuple):
    dpid: int
    port: int

    def __str__(self) -> str:
        return f"switch {self.dpid} port {self.port}"


LOCAL = 0xFFFFFFFE
"""The port of the bridge's own interface."""
HOSTS = Endpoint(-1, 0)
"""The far end of any port that faces hosts."""


class LinkKey(NamedTuple):
    """One direction of a link, or of the link between a switch and its hosts."""

    src: Endpoint
    dst: Endpoint

    @property
    def reverse(self) -> "LinkKey":
        return LinkKey(self.dst, self.src)

    @property
    def host_port(self) -> Endpoint | None:
        return self.dst if self.src == HOSTS else self.src if self.dst == HOSTS else None

    def __str__(self) -> str:
        if at := self.host_port:
            return f"the link {'to' if at == self.src else 'from'} the host at {at}"
        return f"link {self.src.dpid}:{self.src.port} to {self.dst.dpid}:{self.dst.port}"


Path = tuple[LinkKey, ...]
Queues = frozenset[tuple[int, int]]
"""(port, queue) pairs."""


class PortDescription(NamedTuple):
    number: int
    name: str
    mac: int
    is_up: bool
    speed_mbps: float

    @property
    def is_hidden(self) -> bool:
        """Open vSwitch calls an internal port down once it is in another network namespace."""
        return not (self.mac or self.speed_mbps)


class PortCounters(NamedTuple):
    """A count is None when the switch does not keep it."""

    rx_packets: int | None = None
    tx_packets: int | None = None
    rx_bytes: int | None = None
    tx_bytes: int | None = None
    rx_dropped: int | None = None
    tx_dropped: int | None = None
    rx_errors: int | None = None
    tx_errors: int | None = None


class MeterRange(NamedTuple):
    """What a switch's meters can be set to. The defaults are all that we ever ask for."""

    least_kbps: int = 1
    most_kbps: int = 1_000_000_000
    most_burst_kbits: int = MOST_BYTES // 125


class Features(NamedTuple):
    meters: bool = False
    groups: bool = False
    queues: Queues = frozenset()
    packet_meters: bool = False
    bursts: bool = True
    """Its meters can be given a burst."""
    meter_range: MeterRange = MeterRange()

    def meter(self, kbps: int, burst_bytes: int) -> Meter:
        """A rate that is too high is left for the switch to refuse, as less would not do."""
        least_kbps, _, most_burst = self.meter_range
        burst_kbits = min(ceil(burst_bytes / 125), most_burst) if self.bursts else 0
        return Meter(max(kbps, least_kbps), burst_kbits=burst_kbits)


class Role(Enum):
    DOWN = "down"
    PROBING = "probing"
    """Not yet known to face hosts or a switch; its packets wait."""
    EDGE = "edge"
    TRUNK = "trunk"
    """Faces a switch. It stays so while the link is silent, lest broadcasts loop through it."""
    LOOPED = "looped"
    """Shut out: it would close a loop through a segment, or gave back another port's broadcast."""


class Shaping(NamedTuple):
    """How a port sends, as far as OpenFlow does not report it."""

    port_mbps: float | None = None
    queues_mbps: Mapping[int, float] = MappingProxyType({})
    has_classes: bool = False
    """It sends frames in the order of their `TrafficClass`, which it reads from their marks."""
    buffer_bytes: int | None = None
    """Of its first class."""
    frame_bytes: int = FULL_FRAME_BYTES
    has_generous_meters: bool = False
    """They let a second of their rate through on top of their burst."""


class Hearing(NamedTuple):
    at: Endpoint
    time: float


@dataclass(eq=False, slots=True)
class Port:
    at: Endpoint
    description: PortDescription
    role: Role = Role.DOWN
    role_since: float = 0.0
    up_since: float = 0.0
    shaping: Shaping = field(default_factory=Shaping)
    counters: PortCounters = field(default_factory=PortCounters)
    polled_at: float = float("-inf")
    age: float | None = None
    tx: CounterRate = field(default_factory=CounterRate)
    rx: CounterRate = field(default_factory=CounterRate)
    probes_sent: int = 0
    class_probe_bytes: int = 0
    class_probes: CounterRate = field(default_factory=CounterRate)
    """They are no load, but can be too many to pass for none."""
    last_probe_back: int = 0
    peer: Endpoint | None = None
    """The other end of the last link that this port had."""
    heard: Hearing | None = None
    """Where and when this port's probes last came out."""
    packet_ins: Allowance = field(default_factory=lambda: Allowance(per_second=5000, burst=5000))


@dataclass(eq=False, slots=True)
class Switch:
    dpid: int
    features: Features = field(default_factory=Features)
    ports: dict[int, Port] = field(default_factory=dict)
    is_connected: bool = False
    since: float = 0.0
    hears_since: float = float("-inf")
    """A probe that was lost before this may have been lost by our own missing rule."""
    probe_timer: int = 0
    """Counts the timers for its next probes, of which only the latest is heeded."""
    round_trip: ControlChannel = field(default_factory=ControlChannel)
    port_lag: float = 0.0
    """How many seconds old its ports' counts may be. It is 0 if they are prompt."""
    rule_lag: float | None = None
    """Likewise for its rules, once a link has let us find out."""


class Quality(NamedTuple):
    """What admitted traffic meets on a link."""

    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    loss: float = 0.0


@dataclass(eq=False, slots=True)
class Link:
    key: LinkKey
    heard_at: float
    sharers: int = 0
    """Across a segment: how many links leave its port, this one included. A cable has none."""
    unprobed_s: float = 0.0
    """How much of the time since it was heard it has spent waiting for its turn to be probed."""
    carried_at: float = float("-inf")
    """When the counters last showed traffic arriving, which outweighs missing probes."""
    probes_heard: int = 0
    probes_lost: int = 0
    probe_lost_at: float = float("-inf")
    saturated_at: float = float("-inf")
    swamped_at: float = float("-inf")
    capacity_mbps: float = 0.0
    bookable_mbps: float = 0.0
    """Its capacity, or the ceiling of its priority queue if that is lower."""
    capacity_source: str = "reported"
    cost: float = 1.0
    is_stirring: bool = True
    """It carries more than our probes, or did when last measured."""
    unbooked_mbps: float = 0.0
    last_unbooked_mbps: float = 0.0
    earlier_unbooked: tuple[tuple[float, float], ...] = ()
    """(when, Mbit/s), kept only while slow counters could show booked traffic as unbooked."""
    booked_at: float = float("-inf")
    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    propagation: Propagation = field(default_factory=Propagation)
    timing: DelayFilter = field(default_factory=DelayFilter)
    """Of whole probes, the control channels at both ends included."""
    losses: LinkLoss = field(default_factory=LinkLoss)
    policies: dict[str, UpdatePolicy] = field(default_factory=dict)
    false_routing: int = 0
    best: Quality = field(default_factory=Quality)
    """Since it was last found to have got worse."""
    worst: Quality = field(default_factory=Quality)
    most_unbooked_mbps: float = 0.0
    """Both since it was last found to have got better."""

    @property
    def empty_delay_ms(self) -> float:
        return max(0.0, self.delay_ms - self.timing.rise)

    @property
    def quality(self) -> Quality:
        return Quality(self.delay_ms, self.jitter_ms, self.losses.admitted)


class Topology:
    """Holds only links that work. `version` grows whenever switches or links come or go."""

    def __init__(self) -> None:
        self.switches: dict[int, Switch] = {}
        self.links: dict[LinkKey, Link] = {}
        self.leaving: dict[Endpoint, Link] = {}
        self.arriving: dict[Endpoint, Link] = {}
        """By port. Only a port on a segment can have more than these, which `links_at` gives."""
        self._at: dict[Endpoint, list[Link]] = {}
        self.port_macs: Counter[int] = Counter()
        self.probing: set[Endpoint] = set()
        self.late: set[LinkKey] = set()
        """Links whose probes are overdue: their delay is unknown."""
        self.crowded: set[LinkKey] = set()
        """Links on which unbooked traffic queues or is dropped, while probes pass freely."""
        self.swamped: set[LinkKey] = set()
        """Links whose one queue is full of unbooked traffic, which a booking would push back."""
        self.queueing: dict[LinkKey, dict[TrafficClass, Queueing]] = {}
        """Of the links on which probes have lately had to wait, by the class that they took."""
        self.longest_wait_ms = 0.0
        """None of those has a longer `telling_ms`."""
        self.version = 0
        self.most_booked_links = 0
        self.longest_rule_lag = 0.0

    def port(self, at: Endpoint) -> Port | None:
        switch = self.switches.get(at.dpid)
        return switch.ports.get(at.port) if switch else None

    def has_role(self, at: Endpoint, role: Role) -> bool:
        port = self.port(at)
        return port is not None and port.role is role

    def features(self, dpid: int) -> Features:
        return self.switches[dpid].features if dpid in self.switches else Features()

    def set_rule_lag(self, switch: Switch, lag: float) -> None:
        has_changed, switch.rule_lag = lag != (switch.rule_lag or 0.0), lag
        if has_changed:
            self.longest_rule_lag = max(each.rule_lag or 0.0 for each in self.switches.values())

    def is_connected(self, dpid: int) -> bool:
        return dpid in self.switches and self.switches[dpid].is_connected

    def connected(self) -> Iterator[Switch]:
        return (switch for switch in self.switches.values() if switch.is_connected)

    def links_at(self, at: Endpoint) -> list[Link]:
        return list(self._at.get(at, ()))

    def key_from(self, at: Endpoint) -> LinkKey:
        """Of the link that leaves this port, or else of its link to hosts."""
        link = self.leaving.get(at)
        return link.key if link else LinkKey(at, HOSTS)

    def queueing_over(self, wait_ms: float) -> list[LinkKey]:
        """The links on which probes have lately waited often, and for longer than this."""
        if self.longest_wait_ms <= wait_ms:
            return []
        return [
            key
            for key, queues in self.queueing.items()
            if any(queue.telling_ms > wait_ms for queue in queues.values())
        ]

    def first_gap(self, path: Path) -> LinkKey | None:
        for key in path:
            if key not in self.links:
                return key
        return None

    def add_link(self, link: Link) -> None:
        self.links[link.key] = self.leaving[link.key.src] = self.arriving[link.key.dst] = link
        for end in link.key:
            self._at.setdefault(end, []).append(link)
        self.version += 1

    def remove_link(self, key: LinkKey) -> None:
        link = self.links.pop(key)
        for side, (end, by_port) in enumerate(zip(key, (self.leaving, self.arriving), strict=True)):
            self._at[end].remove(link)
            del by_port[end]
            by_port.update((end, other) for other in self._at[end] if other.key[side] == end)
            if not self._at[end]:
                del self._at[end]
        self.late.discard(key)
        self.crowded.discard(key)
        self.swamped.discard(key)
        self.queueing.pop(key, None)
        self.version += 1


def switches_of(src: Endpoint, path: Path) -> list[int]:
    """A router may take packets from one switch to another with no link between them."""
    dpids = [src.dpid]
    for key in path:
        dpids += [key.dst.dpid] if key.src.dpid == dpids[-1] else [key.src.dpid, key.dst.dpid]
    return dpids
