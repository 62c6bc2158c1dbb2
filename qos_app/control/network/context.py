"""The state that the parts of the controller share."""

from dataclasses import dataclass, field

from qos_app.control.common.journal import Journal
from qos_app.control.common.schedule import Schedule
from qos_app.control.common.settings import Settings
from qos_app.control.flows.flow import FlowTable
from qos_app.control.hosts.table import HostTable
from qos_app.control.network.outside import Dataplane
from qos_app.control.network.topology import Topology

_LINKS_PER_SECOND = 1250


@dataclass
class Context:
    settings: Settings
    schedule: Schedule
    journal: Journal
    dataplane: Dataplane
    topology: Topology = field(default_factory=Topology)
    hosts: HostTable = field(default_factory=HostTable)
    flows: FlowTable = field(default_factory=FlowTable)

    @property
    def now(self) -> float:
        return self.schedule.now

    @property
    def interval(self) -> float:
        """As configured, unless the network is so large that monitoring would leave no time."""
        return max(self.settings.interval, self.topology.most_links / _LINKS_PER_SECOND)
