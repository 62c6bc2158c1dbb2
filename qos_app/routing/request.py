"""A request that `find_path` has checked."""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple


class Request(NamedTuple):
    source: int
    destination: int
    limits: Mapping[str, float]
    bandwidth: float  # 0 when none is asked for
    minimize: str | None
    avoid: Iterable[Hashable]
    budget: float
    flow: Hashable = None
