"""Asks the network for hosts that have not spoken."""

from collections.abc import Callable, Iterable, Sequence

from qos_app.control.common import frames
from qos_app.control.common.match import Address
from qos_app.control.hosts.broadcast import Broadcast
from qos_app.control.hosts.table import Host, HostTable
from qos_app.control.network.context import Context

_TRIES, _PAUSE, _TRIES_PER_QUESTION = 30, 0.05, 10


class HostSearch:
    def __init__(self, context: Context, hosts: HostTable, broadcast: Broadcast) -> None:
        self._context = context
        self._hosts = hosts
        self._broadcast = broadcast

    def ask_for(self, addresses: Iterable[Address]) -> None:
        for address in addresses:
            self._broadcast.deliver(frames.solicitation(address), None)

    def find(
        self,
        addresses: Sequence[Address],
        then: Callable[[list[Host | None]], None],
        tries: int = 0,
    ) -> None:
        """Gives the host at each address, or None where none answers in time."""
        found = [self._hosts.by_address.get(address) for address in addresses]
        if tries < _TRIES and tries % _TRIES_PER_QUESTION == 0:
            # A guess serves for now, but its address may have a true owner.
            self.ask_for(address for address in addresses if address not in self._hosts.claimed)
        if all(found) or tries >= _TRIES:
            then(found)
        else:
            self._context.schedule.after(_PAUSE, lambda: self.find(addresses, then, tries + 1))
