"""Where hosts are and which addresses they have."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from qos_app.control.common.match import Address
from qos_app.control.network.topology import Endpoint

MAX_HOSTS_PER_PORT = 1024
MAX_ADDRESSES_PER_HOST = 64


@dataclass(eq=False, slots=True)
class Host:
    mac: int
    at: Endpoint
    seen_at: float
    addresses: list[Address] = field(default_factory=list)


class HostTable:
    def __init__(self) -> None:
        self.by_mac: dict[int, Host] = {}
        self.by_address: dict[Address, Host] = {}
        self._by_port: dict[Endpoint, dict[int, Host]] = {}

    def __iter__(self) -> Iterator[Host]:
        return iter(self.by_mac.values())

    def at(self, port: Endpoint) -> list[Host]:
        return list(self._by_port.get(port, {}).values())

    def place(self, mac: int, at: Endpoint, now: float) -> Host | None:
        """Add or move a host. None when the port has as many hosts as it may."""
        if len(self._by_port.get(at, ())) >= MAX_HOSTS_PER_PORT:
            return None
        host = self.by_mac.get(mac)
        if host is None:
            host = self.by_mac[mac] = Host(mac, at, now)
        else:
            self._unplug(host)
            host.at, host.seen_at = at, now
        self._by_port.setdefault(at, {})[mac] = host
        return host

    def assign(self, host: Host, address: Address) -> None:
        if previous := self.by_address.get(address):
            previous.addresses.remove(address)
        if len(host.addresses) >= MAX_ADDRESSES_PER_HOST:
            del self.by_address[host.addresses.pop(0)]
        host.addresses.append(address)
        self.by_address[address] = host

    def forget(self, host: Host) -> None:
        self._unplug(host)
        del self.by_mac[host.mac]
        for address in host.addresses:
            del self.by_address[address]

    def _unplug(self, host: Host) -> None:
        neighbours = self._by_port[host.at]
        del neighbours[host.mac]
        if not neighbours:
            del self._by_port[host.at]
