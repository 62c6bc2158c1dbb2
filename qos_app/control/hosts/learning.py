"""Learns hosts from their packets, follows them when they move, and forgets them."""

from collections.abc import Callable

from qos_app.control.common.frames import Packet
from qos_app.control.common.match import Address, address_of, format_mac
from qos_app.control.flows.admission import Admission
from qos_app.control.hosts.table import Host
from qos_app.control.network.context import Context
from qos_app.control.network.topology import Endpoint


class Learning:
    def __init__(
        self, context: Context, admission: Admission, on_change: Callable[[Host], None]
    ) -> None:
        self._context = context
        self._hosts = context.hosts
        self._admission = admission
        self._on_change = on_change
        context.schedule.every(lambda: min(5.0, context.settings.host_idle_timeout / 4), self._age)

    def learn(self, packet: Packet, at: Endpoint) -> Host | None:
        headers = packet.headers
        address = packet.claimed
        if address is None and isinstance(headers.src, int) and headers.src:
            # A router sends from addresses that are not its own, so this is only a last resort.
            source = address_of(headers.eth_type, headers.src)
            address = None if source in self._hosts.by_address else source
        return self.see(packet.src_mac, at, address)

    def see(self, mac: int, at: Endpoint, address: Address | None = None) -> Host | None:
        """None when there is no room for the host."""
        host, journal = self._hosts.by_mac.get(mac), self._context.journal
        is_news = host is None or host.at != at
        if is_news:
            came_from = host and host.at
            host = self._hosts.place(mac, at, self._context.now)
            if host is None:
                journal.fault("too_many_hosts", f"{at} has as many hosts as a port may")
            elif came_from:
                journal.record("host-moved", f"{format_mac(mac)} moved from {came_from} to {at}")
                self._end_flows(host, "its host moved")
        if host is None:
            return None
        host.seen_at = self._context.now
        if address and not address.is_multicast and self._hosts.by_address.get(address) is not host:
            self._hosts.assign(host, address)
            is_news = True
        if is_news:
            self._on_change(host)
        return host

    def port_lost(self, at: Endpoint) -> None:
        for host in self._hosts.at(at):
            self._hosts.forget(host)
            self._end_flows(host, "its host is gone")

    def _end_flows(self, host: Host, why: str) -> None:
        for flow in list(self._context.flows.of_host.get(host.mac, ())):
            if not flow.is_reservation:
                self._admission.remove(flow, why)

    def _age(self) -> None:
        now = self._context.now
        for host in list(self._hosts):
            # While a host has flows, the switches carry its packets and we see none.
            if host.mac in self._context.flows.of_host:
                host.seen_at = now
            elif now - host.seen_at > self._context.settings.host_idle_timeout:
                self._hosts.forget(host)
