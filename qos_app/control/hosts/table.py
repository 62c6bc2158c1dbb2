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
        self.claimed: set[Address] = set()
        """The addresses that their hosts have said are theirs. The rest are guesses."""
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

    def claim(self, host: Host, address: Address) -> bool:
        """By ARP or neighbour discovery. Returns whether that is news."""
        if address.is_multicast or (address in self.claimed and self.by_address[address] is host):
            return False
        self._assign(host, address)
        self.claimed.add(address)
        return True

    def guess(self, host: Host, address: Address) -> None:
        """The host sent from this address, as a router does from many that are not its own."""
        if address not in self.by_address and not address.is_multicast:
            self._assign(host, address)

    def forget(self, host: Host) -> None:
        self._unplug(host)
        del self.by_mac[host.mac]
        for address in list(host.addresses):
            self._unassign(address)

    def _assign(self, host: Host, address: Address) -> None:
        if address in self.by_address:
            self._unassign(address)
        if len(host.addresses) >= MAX_ADDRESSES_PER_HOST:
            self._unassign(host.addresses[0])
        host.addresses.append(address)
        self.by_address[address] = host

    def _unassign(self, address: Address) -> None:
        self.by_address.pop(address).addresses.remove(address)
        self.claimed.discard(address)

    def _unplug(self, host: Host) -> None:
        neighbours = self._by_port[host.at]
        del neighbours[host.mac]
        if not neighbours:
            del self._by_port[host.at]
