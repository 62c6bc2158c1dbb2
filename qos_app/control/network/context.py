"""The state that the parts of the controller share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from qos_app.control.common.classes import TrafficClass
from qos_app.control.common.journal import Journal
from qos_app.control.common.schedule import Schedule
from qos_app.control.common.settings import Place, Settings
from qos_app.control.common.work import Work
from qos_app.control.network.company import Company
from qos_app.control.network.dataplane import Dataplane
from qos_app.control.network.edge import Edge
from qos_app.control.network.islands import Islands
from qos_app.control.network.names import Names
from qos_app.control.network.outages import Outages
from qos_app.control.network.rush import Rush
from qos_app.control.network.topology import Endpoint, LinkKey, Queues, Topology

# Of link directions. Beyond these, monitoring would leave no time for anything else.
_BOOKED_PER_SECOND, _UNBOOKED_PER_SECOND = 4000, 1250
_MEMORY = 0.95  # Slowly, or a probe at the old pace would seem late at the new.
_UNLIMITED_BPS = 1 << 62
PROMPT_RULE_LAG = 0.55
"""Open vSwitch refreshes the counts of its rules twice a second."""


@dataclass
class Bookings:
    """Totals in bits a second. Only the ledger writes them, and they outlast their links."""

    reserved: dict[LinkKey, int] = field(default_factory=dict)
    carried: dict[LinkKey, int] = field(default_factory=dict)
    """How much of what is reserved is in use."""
    idle: dict[LinkKey, int] = field(default_factory=dict)
    """How much of it is booked by services' flows that send next to nothing."""
    presumed: dict[Endpoint, int] = field(default_factory=dict)
    """By sending port: kept free after a restart, for flows that are yet to be taken back."""
    strict: dict[LinkKey, int] = field(default_factory=dict)
    """Not in bits: how many strict flows are booked."""
    eased: dict[LinkKey, int] = field(default_factory=dict)
    """What has come free or easier to take since the watch last looked, in the calendar too."""
    easings: int = 0

    def ease(self, amounts: Mapping[LinkKey, int]) -> None:
        self.easings += bool(amounts)
        for key, bps in amounts.items():
            self.eased[key] = self.eased.get(key, 0) + bps

    def spoken_for(self, key: LinkKey) -> int:
        reserved = self.reserved.get(key, 0)
        return reserved + self.presumed.get(key.src, 0) if self.presumed else reserved


@dataclass
class Context:
    settings: Settings
    schedule: Schedule
    journal: Journal
    dataplane: Dataplane
    wall_clock: Callable[[], float]
    """Seconds since 1970. Unlike `now`, it can jump."""
    topology: Topology = field(default_factory=Topology)
    outages: Outages = field(default_factory=Outages)
    islands: Islands = field(default_factory=Islands)
    edge: Edge = field(default_factory=Edge)
    bookings: Bookings = field(default_factory=Bookings)
    company: Company = field(default_factory=Company)
    limits_kbps: dict[Endpoint, int] = field(default_factory=dict)
    """The ports whose unbooked traffic shares a meter. Only the isolator writes this."""
    meters_resolution: set[int] = field(default_factory=set)
    """Likewise the switches at which ARP and neighbour discovery share broadcast's meter."""
    stretched_interval: float = 0.0
    """What the controller's load has lately called for."""
    drained: set[Place] = field(default_factory=set)
    bonds: dict[int, tuple[Endpoint, ...]] = field(default_factory=dict)
    """By MAC address: the ports of each host that sends on several."""
    work: Work = field(init=False)
    rush: Rush = field(init=False)

    def __post_init__(self) -> None:
        self.work = Work(self.schedule)
        self.rush = Rush(self.now)

    @cached_property
    def names(self) -> Names:
        return Names(self.journal.names, self.topology)

    @property
    def now(self) -> float:
        return self.schedule.now

    @property
    def moment(self) -> int:
        """The wall clock, as spans tell it."""
        return int(self.wall_clock() * 1000)

    def moment_of(self, time: float) -> int:
        """Of a time in the terms of `now`."""
        return int((self.wall_clock() - (self.now - time)) * 1000)

    def time_of(self, moment: int) -> float:
        return self.now - (self.wall_clock() - (moment + 0.5) / 1000)

    @property
    def interval(self) -> float:
        """As configured, unless too many links have bookings, or the controller falls behind."""
        by_size = self.topology.most_booked_links / _BOOKED_PER_SECOND
        return max(self.settings.interval, by_size, self.stretched_interval)

    def heed_load(self, lag: float) -> None:
        """`lag` is how long the switches' messages had to wait for the controller."""
        topology, share = self.topology, self.rush.share(self.now)
        # In a rush, links with no booking yet make way too.
        unbooked = min(len(topology.links), _BOOKED_PER_SECOND) * self.rush.is_on(self.now)
        links = max(topology.most_booked_links, unbooked)
        by_rush = links / (share * _BOOKED_PER_SECOND)
        self.stretched_interval = max(2 * lag, by_rush, _MEMORY * self.stretched_interval)

    @property
    def unbooked_turns(self) -> int:
        """A link with no booking is monitored once in this many intervals."""
        return round(len(self.topology.links) / _UNBOOKED_PER_SECOND / self.interval) or 1

    def counter_lag(self, dpid: int) -> float:
        """How many seconds old the counts of the switch's rules may be."""
        return self.slow_rule_lag(dpid) or PROMPT_RULE_LAG

    def slow_rule_lag(self, dpid: int) -> float:
        """Likewise, but 0 if they are prompt. With no link to test them by, ports stand in."""
        if (switch := self.topology.switches.get(dpid)) is None:
            return 0.0
        lag = switch.port_lag if switch.rule_lag is None else switch.rule_lag
        return lag if lag > PROMPT_RULE_LAG else 0.0

    def priority_queue(self, dpid: int, port: int) -> int | None:
        """Unless one is configured, it is queue 1, but only where that is the port's last.

        Hardware lists four or eight queues on every port, and does not say which goes first.
        """
        switch = self.topology.switches.get(dpid)
        if not (switch and switch.features.queues) or self.settings.isolation == "none":
            return None
        if (queue := self.settings.priority_queue) is not None:
            return queue if (port, queue) in switch.features.queues else None
        return 1 if _last_queues(switch.features.queues).get(port) == 1 else None

    def has_classes(self, at: Endpoint) -> bool:
        """Whether the port gives priority by marks. That is no use if hosts may set their own."""
        port, settings = self.topology.port(at), self.settings
        is_trusted = settings.marking == "rewrite" and settings.isolation != "none"
        return is_trusted and port is not None and port.shaping.has_classes

    def has_queues(self, at: Endpoint) -> bool:
        return self.priority_queue(*at) is not None or self.has_classes(at)

    def class_at(self, at: Endpoint, traffic_class: TrafficClass) -> TrafficClass:
        """The first of the classes that share a queue with this one at the port."""
        if self.settings.isolation == "dscp" or self.has_classes(at):
            return traffic_class
        is_apart = traffic_class is TrafficClass.BEST_EFFORT and self.has_queues(at)
        return traffic_class if is_apart else TrafficClass.EXPEDITED

    def mark(self, dscp: int | None) -> int | None:
        """This DSCP to set, unless packets are to keep theirs."""
        return dscp if self.settings.marking == "rewrite" else None

    def capacity_mbps(self, key: LinkKey) -> float | None:
        """A host's link has one only if it is configured or shaped, and then the same both ways."""
        if (at := key.host_port) is None:
            return link.capacity_mbps if (link := self.topology.links.get(key)) else None
        configured, port = self.settings.ports.get(at), self.topology.port(at)
        shaped = port.shaping.port_mbps if port else None
        return (configured.capacity_mbps if configured else None) or shaped

    def may_have_capacity(self, host_port: Endpoint) -> bool:
        """A quick way to tell that most hosts' links have none."""
        port = self.topology.port(host_port)
        return host_port in self.settings.ports or bool(
            port and (port.shaping.port_mbps or port.shaping.queues_mbps)
        )

    def bookable_mbps(self, key: LinkKey) -> float | None:
        """Booked traffic goes no faster than the queue that it is put in."""
        capacity, port = self.capacity_mbps(key), self.topology.port(key.src)
        ceilings = port and port.shaping.queues_mbps
        if ceilings and (queue := self.priority_queue(*key.src)) is not None:
            return min(filter(None, [capacity, ceilings.get(queue)]), default=None)
        return capacity or None

    def bookable_bps(self, key: LinkKey) -> int:
        """With no known capacity, it is more than can be asked for."""
        link = self.topology.links.get(key)
        mbps = link.bookable_mbps if link else self.bookable_mbps(key)
        return round(mbps * 1e6) if mbps else _UNLIMITED_BPS


@lru_cache(256)
def _last_queues(queues: Queues) -> dict[int, int]:
    return dict(sorted(queues))
