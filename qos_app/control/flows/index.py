"""Sets of flows, by key. Dictionaries stand in for sets because their order is repeatable."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

from qos_app.control.flows.flow import Flow

K = TypeVar("K", bound=Hashable)
FlowSet = dict[Flow, None]


class Index(dict[K, FlowSet]):
    """It has no key whose set is empty."""

    def enter(self, keys: Iterable[K], flow: Flow) -> None:
        for key in keys:
            if key in self:
                self[key][flow] = None
            else:
                self[key] = {flow: None}

    def leave(self, keys: Iterable[K], flow: Flow) -> None:
        for key in keys:
            if flows := self.get(key):  # a key may come twice
                flows.pop(flow, None)
                if not flows:
                    del self[key]
