"""Asks the network for hosts that have not spoken."""

from collections.abc import Callable, Iterable, Sequence

from qos_app.control.common import frames
from qos_app.control.common.match import UNTAGGED, Address
from qos_app.control.hosts.broadcast import Broadcast
from qos_app.control.hosts.table import Host, HostTable
from qos_app.control.network.context import Context

_TRIES, _PAUSE, _TRIES_PER_QUESTION = 30, 0.05, 10
# With no VLAN named, untagged hosts have this long to answer before tagged ones are taken.
_TRIES_FOR_UNTAGGED = 5
_MOST_VLANS_ASKED = 16


class HostSearch:
    def __init__(self, context: Context, hosts: HostTable, broadcast: Broadcast) -> None:
        self.hosts = hosts
        self._context = context
        self._broadcast = broadcast

    def ask_for(self, addresses: Iterable[Address], vlan: int) -> None:
        for address in addresses:
            self._broadcast.deliver(frames.in_vlan(frames.solicitation(address), vlan), None)

    def find(
        self,
        addresses: Sequence[Address],
        then: Callable[[list[Host | None]], None],
        vlan: int | None = None,
        tries: int = 0,
    ) -> None:
        """Gives the host at each address, or None where none answers in time, or several do.

        With no VLAN named, they are untagged hosts, or else those of the one VLAN that has them.
        """
        owners = [self.hosts.owners(address) for address in addresses]
        vlans = [vlan] if vlan is not None else sorted({UNTAGGED}.union(*owners))
        if tries < _TRIES and tries % _TRIES_PER_QUESTION == 0:
            for each in vlans[:_MOST_VLANS_ASKED]:
                # A guess serves for now, but its address may have a true owner.
                self.ask_for((a for a in addresses if (a, each) not in self.hosts.claimed), each)
        whole = [each for each in vlans if all(each in by_vlan for by_vlan in owners)]
        if vlans[0] in whole:
            then([by_vlan[vlans[0]] for by_vlan in owners])
        elif tries >= (_TRIES_FOR_UNTAGGED if whole else _TRIES):
            then([_only(by_vlan.get(each) for each in whole or vlans) for by_vlan in owners])
        else:
            self._context.schedule.after(
                _PAUSE, lambda: self.find(addresses, then, vlan, tries + 1)
            )


def _only(hosts: Iterable[Host | None]) -> Host | None:
    """One interface in several VLANs leaves no doubt about where packets go."""
    found = [host for host in hosts if host]
    return found[0] if len({(host.mac, host.at) for host in found}) == 1 else None
