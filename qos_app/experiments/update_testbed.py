"""What the two experiments on whole networks share: where they run, and what they measure."""

from qos_app.experiments.harness import Measure, Options, Point, Tally
from qos_app.experiments.workload import Workload
from qos_app.formats import Topology, read_topology
from qos_app.linkstate import PolicySettings

# A wide network with even demand, a wide one with a few heavy pairs, and one so small that queues
# make up most of its delay.
_NETWORKS = ("nobel-us", "geant", "nobel-germany")
_LOAD = 1.2
SIZE_SHIFTS = (1.0, 2.5, 0.6)

EVERY_CHANGE, NEVER = "every change", "never"
CONTROLS = {
    EVERY_CHANGE: PolicySettings("periodic", period_s=0),
    NEVER: PolicySettings("periodic", period_s=1e12),
}

UPDATES = Measure("updates_per_link_minute", "updates a link a minute", digits=1, plot="log")
BANDWIDTH_UPDATES = Measure("bandwidth_updates", "of these, of bandwidth", digits=1, plot=None)
FALSE_ROUTING = Measure("false_routing_percent", "false routing (%)", "share", 100, plot="log")
ACCEPTED = Measure("accepted_percent", "accepted demand (%)", scale=100, digits=1)
ACCEPTED_AT_ONCE = Measure(
    "accepted_without_second_search_percent",
    "accepted with no second search (%)",
    scale=100,
    digits=1,
)


def workloads(options: Options) -> list[tuple[Topology, Workload]]:
    """The user's network, or else ours. A quick run takes only the first."""
    if options.topology:
        topologies = [options.topology]
    else:
        names = options.pick(_NETWORKS[:1], _NETWORKS, _NETWORKS)
        topologies = [read_topology(f"topohub:sndlib/{name}") for name in names]
    return [(topology, Workload(topology, options.load or _LOAD)) for topology in topologies]


def add_share_of_demand(
    tally: Tally, point: Point, measure: Measure, amount: float, offered: float, requests: float
) -> None:
    """Add a share of the offered bandwidth. The observations behind it are the requests."""
    tally.add(point, measure, amount / offered * requests if offered else 0, requests)
