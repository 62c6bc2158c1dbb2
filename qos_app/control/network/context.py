"""The state that the parts of the controller share."""

from dataclasses import dataclass, field

from qos_app.control.common.journal import Journal
from qos_app.control.common.schedule import Schedule
from qos_app.control.common.settings import Settings
from qos_app.control.network.dataplane import Dataplane
from qos_app.control.network.topology import Endpoint, LinkKey, Topology

_LINKS_PER_SECOND = 1250


@dataclass
class Bookings:
    """Totals in bits a second. Only the ledger writes them, and they outlast their links."""

    reserved: dict[LinkKey, int] = field(default_factory=dict)
    carried: dict[LinkKey, int] = field(default_factory=dict)
    """How much of what is reserved is in use."""
    presumed: dict[Endpoint, int] = field(default_factory=dict)
    """By sending port: kept free after a restart, for flows that are yet to be taken back."""


@dataclass
class Context:
    settings: Settings
    schedule: Schedule
    journal: Journal
    dataplane: Dataplane
    topology: Topology = field(default_factory=Topology)
    bookings: Bookings = field(default_factory=Bookings)

    @property
    def now(self) -> float:
        return self.schedule.now

    @property
    def interval(self) -> float:
        """As configured, unless the network is so large that monitoring would leave no time."""
        return max(self.settings.interval, self.topology.most_links / _LINKS_PER_SECOND)

    def priority_queue(self, dpid: int, port: int) -> int | None:
        queue = self.settings.priority_queue
        return queue if (port, queue) in self.topology.features(dpid).queues else None
