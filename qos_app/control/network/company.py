"""How much queueing the flows on each link can bear, and how much they may cause."""

from collections.abc import Container
from functools import lru_cache
from math import inf
from typing import NamedTuple

from qos_app.control.common.classes import TrafficClass
from qos_app.control.network.topology import LinkKey, Path

BOOKED_CLASSES = TrafficClass.EXPEDITED, TrafficClass.BOOKED


class Habits(NamedTuple):
    traffic_class: TrafficClass
    slack_ms: float
    """How long its packets may queue before they are late."""
    burst_bytes: int
    """0 for a flow that is not bursty."""


shared_habits = lru_cache(4096)(Habits)


class Company:
    """Only the ledger writes it."""

    def __init__(self) -> None:
        self.on_link: dict[LinkKey, dict[Habits, int]] = {}
        self.booked_slack_ms: dict[LinkKey, float] = {}
        """The least of any booked flow."""
        self.tight_flows = self.bursty_flows = 0

    def enter(self, links: Path, habits: Habits) -> None:
        self._count(habits, +1)
        for key in links:
            if (present := self.on_link.get(key)) is None:
                present = self.on_link[key] = {}
            present[habits] = count = present.get(habits, 0) + 1
            if count == 1:
                self.booked_slack_ms[key] = self.slack_ms(key, BOOKED_CLASSES)

    def leave(self, links: Path, habits: Habits) -> None:
        self._count(habits, -1)
        for key in links:
            present = self.on_link[key]
            if count := present[habits] - 1:
                present[habits] = count
                continue
            del present[habits]
            self.booked_slack_ms[key] = self.slack_ms(key, BOOKED_CLASSES)
            if not present:
                del self.on_link[key], self.booked_slack_ms[key]

    def slack_ms(self, key: LinkKey, classes: Container[TrafficClass]) -> float:
        present = self.on_link.get(key, ())
        return min(
            (each.slack_ms for each in present if each.traffic_class in classes), default=inf
        )

    def has_bursty(self, key: LinkKey) -> bool:
        return any(each.burst_bytes for each in self.on_link.get(key, ()))

    def _count(self, habits: Habits, change: int) -> None:
        if habits.burst_bytes:
            self.bursty_flows += change
        else:
            self.tight_flows += change
