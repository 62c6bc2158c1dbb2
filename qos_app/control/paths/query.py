"""A question for the planner, and its two kinds of answer."""

from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import NamedTuple

from qos_app.control.common.classes import TrafficClass, class_of
from qos_app.control.common.settings import Demands
from qos_app.control.common.timeline import ALWAYS, Span
from qos_app.control.network.topology import LinkKey, Path
from qos_app.control.pipeline.mesh import Mesh, Pair
from qos_app.control.pipeline.placement import Placement, Traffic, branches_of
from qos_app.routing.questions import Reason

Amounts = Mapping[LinkKey, int]
"""Bits a second, by link."""
NOTHING: Amounts = MappingProxyType({})


class Plan(NamedTuple):
    path: Path
    backup: Path | None = None


class Refusal(NamedTuple):
    cause: str
    """A limit, or bandwidth, burst, guarantee, protection, drain, no_path or not_found."""
    reason: str
    is_proved: bool = True
    offer: tuple[str, float] | None = None
    """A field of its demands, and a value for that with which it would be admitted."""
    is_cut_short: bool = False
    """There was no time to try everything, so asking again may be enough."""
    tried: Plan | None = None
    """One that only a strict flow's limit stands against."""
    until: int | None = None
    """It does so at least until this moment."""


class Query(NamedTuple):
    traffic: Traffic
    demands: Demands
    span: Span = ALWAYS
    """With a start, it is about the future, of which only `promised` tells."""
    avoid: frozenset[LinkKey] = frozenset()
    own: Amounts = NOTHING
    """The links that the asking flow is on, with what it has booked on each."""
    own_load_mbps: float = 0.0
    """What it sends over them as best effort, which is not in its own way."""
    displace: bool = False
    """Take bandwidth that best-effort traffic is using."""
    freed: Amounts = NOTHING
    """Suppose that this much more were free, or less if it is negative."""
    promised: Amounts | None = None
    """The most that other reservations have at any time in the span. None asks the chooser."""
    price: Callable[[LinkKey], float] | None = None
    """Find the cheapest path by this, in place of the algorithm's own choice."""
    is_counted: bool = False
    flow_id: str = ""
    reason: Reason = "enquiry"
    """This and the id are for a user's algorithm."""
    waits: Mapping[LinkKey, float] = NOTHING
    """For a strict flow: the milliseconds to add to each link's delay."""
    held: Mesh | None = None
    """Of a mesh: the routes to keep while they fit."""
    optional: Collection[Pair] | None = None
    """The pairs that it may leave out. For either, None asks the chooser."""

    @property
    def mark(self) -> int | None:
        return self.traffic.mark(self.demands.bandwidth_bps > 0, self.demands.is_strict)

    @property
    def traffic_class(self) -> TrafficClass:
        return class_of(self.mark)

    def placement(self, plan: Plan) -> Placement:
        traffic, demands = self.traffic, self.demands
        bps, burst, limit = demands.bandwidth_bps, demands.burst_bytes, demands.strict_ms
        return Placement(traffic, branches_of(traffic, *plan), bps, False, burst, limit)

    def avoiding(self, links: frozenset[LinkKey] | set[LinkKey]) -> "Query":
        return self._replace(avoid=self.avoid | links) if links else self
