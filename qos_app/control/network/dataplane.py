"""All that the controller asks of the switches. Nothing here waits: answers come as calls."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Protocol

from qos_app.control.common.failure import Done
from qos_app.control.common.rules import Count, Kind, Meter, Rule
from qos_app.control.network.needs import Verdicts
from qos_app.control.network.topology import Endpoint

DRAIN_TIME = 0.8
"""How long unwanted rules stay. A reservation's must be gone within a second of its end."""


class Dataplane(Protocol):
    def install(
        self, owner: Hashable, rules: Sequence[Rule], done: Done, on_entered: Callable[[], None]
    ) -> None:
        """Make these the owner's rules without losing a packet, and say when switches confirm.

        Each rule must come after every rule that it sends packets to. A later call for the same
        owner takes over, and this one's `done` is never called. `on_entered` comes sooner, when a
        packet that is sent is sure to find the rules there before it.
        """

    def replace(self, owner: Hashable, rules: Sequence[Rule], done: Done | None = None) -> None:
        """Make these the owner's rules at once, in no order."""

    def withdraw(self, owner: Hashable) -> None:
        """Remove the owner's rules, letting packets that are under way arrive."""

    def discard(self, inherited: Sequence[Rule], owner: Hashable, drains: bool) -> None:
        """Likewise remove rules of an earlier run, but for those that now have an owner.

        What they have counted goes to `owner`. `drains` says that packets may be under way.
        """

    def set_tree(self, dpid: int, ports: Sequence[int], on_refused: Callable[[], None]) -> None:
        """Say which ports `TREE` stands for. It takes a group, which the switch may refuse."""

    def limit(self, at: Endpoint, meter: Meter, on_refused: Callable[[], None]) -> None:
        """Set the meter that `PORT_SHARE` stands for. The switch may refuse it.

        The port `TREE` has the meter of the switch's broadcast rules.
        """

    def stop_limiting(self, at: Endpoint) -> None:
        """The port's meter goes with the last rule that uses it."""

    def confirm(self, dpid: int, done: Done) -> None:
        """Say when the switch has dealt with every change so far."""

    def send(self, dpid: int, ports: Iterable[int], frame: bytes, dscp: int | None = None) -> None:
        """Put a frame out on these ports."""

    def send_by(self, rule: Rule, frame: bytes) -> None:
        """Do to a frame what the rule would do, short of metering it."""

    def send_probe(self, at: Endpoint, frame: bytes, queue: int | None) -> None: ...

    def time_channel(self, dpid: int) -> None:
        """Answered by `Controller.channel_timed`."""

    def poll(self, dpid: int, kinds: Sequence[Kind]) -> None:
        """Answered by `Controller.ports_counted`, and `flows_counted` for each kind of rule."""

    def count_rules(self, owner: Hashable, then: Callable[[list[Count]], None]) -> None:
        """Ask what each of the owner's rules has counted since it was installed."""

    def count_floods(self, dpid: int, on_counted: Callable[[int], None]) -> None:
        """Ask how many bytes of broadcast and multicast have come to the switch's rules."""

    def count_sent(self, at: Endpoint, then: Callable[[int | None], None]) -> None:
        """Ask how many packets the port has sent. None if the switch does not say."""

    def count_probes(self, dpid: int, then: Callable[[int | None], None]) -> None:
        """Likewise ask how many have met the switch's rule for probes."""

    def examine(self, dpid: int, then: Callable[[Verdicts | None], None]) -> None:
        """Try each thing that we assume of the switch. None if it does not connect in time."""

    def audit(self, dpid: int) -> None:
        """The switch seems to lack a rule: compare, and put right."""
