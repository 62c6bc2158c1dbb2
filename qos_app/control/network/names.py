"""What people call switches, ports, links and flows. Every message takes its names from here."""

import re
from collections.abc import Iterable, Sequence

from qos_app.control.common.settings import Place
from qos_app.control.common.words import SwitchNames, listed
from qos_app.control.network.topology import LOCAL, Endpoint, LinkKey, PortDescription, Topology

# What other switches call their own port, whatever they are called themselves.
_NAMELESS = ("", "local", "ofpp_local", "tap:", "tap0")


class Names:
    def __init__(self, switches: SwitchNames, topology: Topology) -> None:
        self._topology = topology
        self.of, self.switch = switches.of, switches.switch
        self.reservations: dict[str, str] = {}
        """By id, of those that have one."""

    def port(self, at: Endpoint) -> str:
        return f"port {at.port} of {self.of(at.dpid)}"

    def link(self, key: LinkKey) -> str:
        if at := key.host_port:
            return f"the link {'to' if at == key.src else 'from'} the host at {self.port(at)}"
        if self._has_twin(key):
            return f"the link from {self.port(key.src)} to {self.port(key.dst)}"
        return f"the link from {self.of(key.src.dpid)} to {self.of(key.dst.dpid)}"

    def place(self, place: Place) -> str:
        if isinstance(place, tuple):
            return f"the link at {self.port(Endpoint(*place))}"
        return f"the risk {place!r}" if isinstance(place, str) else self.switch(place)

    def way(self, dpids: Sequence[int]) -> str:
        """What follows "it goes", less the two ends."""
        return f"by {listed(map(self.of, dpids[1:-1]))}" if len(dpids) > 2 else "directly"

    def flow(self, flow_id: str) -> str:
        name = self.reservations.get(flow_id)
        return f"the reservation {name!r}" if name else f"flow {flow_id}"

    def _has_twin(self, key: LinkKey) -> bool:
        switch = self._topology.switches.get(key.src.dpid)
        for port in switch.ports.values() if switch else ():
            if port.peer and port.peer.dpid == key.dst.dpid and port.at != key.src:
                return True
        return False


def bridge_name(ports: Iterable[PortDescription]) -> str | None:
    """Open vSwitch gives its own port the bridge's name, and Mininet the others: s3-eth1."""
    names = set()
    for port in ports:
        if port.number == LOCAL and port.name.lower() not in _NAMELESS:
            return port.name
        if found := re.fullmatch(r"(.+)-eth\d+", port.name):
            names.add(found[1])
    return names.pop() if len(names) == 1 else None
