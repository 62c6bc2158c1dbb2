"""One rule in a switch's table, and what all the tables have in common."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property

from qos_app.control.common.failure import Failure
from qos_app.control.common.rules import Meter, Rule, RuleKey
from qos_app.openflow.decode import FoundRule
from qos_app.openflow.encode import Failover
from qos_app.openflow.pool import Shared
from qos_app.openflow.stencils import Stencils


@dataclass(eq=False, slots=True)
class Entry:
    shape: Rule
    """Its rule, or one that many share, which differs only in its switch and its match."""
    dpid: int
    key: RuleKey
    cookie: int
    owner: Hashable
    meter: Shared[Meter] | None = None
    group: Shared[Failover] | None = None
    error: Failure | None = None
    counted: tuple[int, int] = (0, 0)
    """Its packets and bytes at the last reading."""

    @property
    def rule(self) -> Rule:
        shape = self.shape
        if shape.match is self.key[2] and shape.dpid == self.dpid:
            return shape
        return Rule._make((self.dpid, shape.kind, *self.key, *shape[5:]))

    @property
    def ids(self) -> tuple[int | None, int | None]:
        return self.meter.id if self.meter else None, self.group.id if self.group else None

    def is_listed_as(self, found: FoundRule | None) -> bool:
        listed = found and (found.cookie, found.meter_id, found.group_id)
        return listed == (self.cookie, *self.ids)


@dataclass(frozen=True)
class Surroundings:
    table_id: int
    switch_name: Callable[[int], str]
    on_lost: Callable[[list[Entry], str], None]
    """Is told of confirmed rules that a switch lacks, and why."""
    on_deaf: Callable[[int], None]
    """Is told of a switch that lacks the rule for probes, and again when it has it back."""
    on_doubt: Callable[[int], None]
    """Is told of a switch that needs an audit at once."""
    on_leaving: Callable[[Hashable, Entry], None]
    """Is told of an owner's rule whose counters, or whose meter's, are about to be lost."""
    maskless: set[int] = field(default_factory=set)
    """The switches that have refused a masked port."""

    @cached_property
    def stencils(self) -> Stencils:
        return Stencils(self.table_id)
