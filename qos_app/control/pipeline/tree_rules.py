"""The rules that carry broadcast and multicast along the tree, and to every host."""

from collections.abc import Iterable

from qos_app.control.common.frames import NEIGHBOUR_ADVERTISEMENT, NEIGHBOUR_SOLICITATION
from qos_app.control.common.match import ARP, ICMPV6, IPV4, IPV6, MULTICAST, Masked, Match
from qos_app.control.common.rules import CONTROLLER, Kind, Meter, Rule
from qos_app.control.network.topology import Endpoint, Features
from qos_app.control.pipeline.priorities import Priority
from qos_app.control.pipeline.punts import PORT_LIMIT

_GROUP = Masked(MULTICAST, MULTICAST)
_RESOLUTION = (
    Match(eth_type=ARP),
    Match(eth_type=IPV6, protocol=ICMPV6, icmp_type=NEIGHBOUR_SOLICITATION),
    Match(eth_type=IPV6, protocol=ICMPV6, icmp_type=NEIGHBOUR_ADVERTISEMENT),
)
_IP_MULTICAST = (Match(eth_dst=_GROUP, eth_type=IPV4), Match(eth_dst=_GROUP, eth_type=IPV6))


def from_switch(at: Endpoint, outputs: Iterable[int], meter: Meter | None) -> list[Rule]:
    others = tuple(port for port in outputs if port != at.port)
    multicast = Rule(at.dpid, Kind.TREE, Priority.BROADCAST, at.port, Match(_GROUP), others)
    resolution = multicast._replace(priority=Priority.RESOLUTION)
    return [
        multicast._replace(meter=meter),
        *(resolution._replace(match=match) for match in _RESOLUTION),
    ]


def from_host(
    at: Endpoint, outputs: Iterable[int], meter: Meter | None, features: Features
) -> list[Rule]:
    """As with all traffic that was not admitted, a host's own DSCP must buy it nothing."""
    others = tuple(port for port in outputs if port != at.port)
    multicast = Rule(at.dpid, Kind.FLOOD, Priority.BROADCAST, at.port, Match(_GROUP), others)
    multicast = multicast._replace(meter=meter)
    cleared = multicast._replace(priority=Priority.IP_MULTICAST, dscp=0)
    copied = multicast._replace(
        priority=Priority.RESOLUTION,
        out_ports=(CONTROLLER, *others),
        meter=PORT_LIMIT if features.packet_meters else None,
    )
    return [
        multicast,
        *(cleared._replace(match=match) for match in _IP_MULTICAST),
        *(copied._replace(match=match, dscp=0 if match.is_ip else None) for match in _RESOLUTION),
    ]
