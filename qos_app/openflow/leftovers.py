"""Transit rules that stay only for the packets under way, and that outrank a plain flow's.

A flow that comes meanwhile may share a link with one, which would then take its packets along the
old way. So the leftover goes early. Its own last packets follow the new rule, to the same host.
"""

from collections.abc import Callable

from qos_app.control.common.match import Masked, Match
from qos_app.control.common.rules import Rule, RuleKey
from qos_app.control.pipeline.priorities import Priority


class Leftovers:
    def __init__(self) -> None:
        self.by_arrival: dict[tuple[object, ...], dict[RuleKey, Callable[[], None]]] = {}

    def add(self, dpid: int, key: RuleKey, remove: Callable[[], None]) -> None:
        _, in_port, match = key
        self.by_arrival.setdefault((dpid, in_port, match.eth_dst), {})[key] = remove

    def forget(self, dpid: int, key: RuleKey) -> None:
        _, in_port, match = key
        if (here := self.by_arrival.get(arrival := (dpid, in_port, match.eth_dst))) is not None:
            here.pop(key, None)
            if not here:
                del self.by_arrival[arrival]

    def clear_way_for(self, rule: Rule) -> None:
        here = self.by_arrival.get((rule.dpid, rule.in_port, rule.match.eth_dst), {})
        for (priority, _, match), remove in list(here.items()):
            if priority > rule.priority and _may_cover(match, rule.match):
                remove()


def may_outrank(key: RuleKey) -> bool:
    return key[0] > Priority.FLOW


def _may_cover(wide: Match, narrow: Match) -> bool:
    """A transit rule that names no DSCP has packets of some mark, which may be the other's."""
    return all(
        ours in (None, theirs)
        or (
            isinstance(ours, Masked)
            and isinstance(theirs, int)
            and theirs & ours.mask == ours.value
        )
        for ours, theirs in zip(wide._replace(dscp=None), narrow, strict=True)
    )
