"""A request that `find_path` has checked."""

from collections.abc import Hashable, Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from qos_app.routing.link import BANDWIDTH


class Request(NamedTuple):
    source: int
    destination: int
    limits: Mapping[str, float]
    bandwidth: float  # 0 when none is asked for
    minimize: str | None
    avoid: Iterable[Hashable]
    budget: float
    flow: Hashable = None
    at_least: Mapping[str, float] = MappingProxyType({})  # metrics other than bandwidth

    @property
    def floors(self) -> Mapping[str, float]:
        """The least of each metric that every link of the path must have."""
        return {BANDWIDTH: self.bandwidth, **self.at_least} if self.bandwidth else self.at_least
