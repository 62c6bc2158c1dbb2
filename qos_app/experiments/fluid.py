"""A link as a fluid: loads are rates, and there are no packets.

Best-effort traffic wanders around a tenth of the link, and yields to booked flows. Queueing delay
is that of an M/M/1 queue, up to a full buffer.
"""

import math
import random
from dataclasses import dataclass

FRAME_BYTES = 1500
_LONGEST_QUEUE_FRAMES = 50
_BACKGROUND_MEAN, _BACKGROUND_SPREAD, _BACKGROUND_MEMORY_S = 0.1, 0.05, 30.0
_KEPT_EACH_SECOND = math.exp(-1 / _BACKGROUND_MEMORY_S)
_SPREAD_EACH_SECOND = _BACKGROUND_SPREAD * math.sqrt(1 - _KEPT_EACH_SECOND**2)


@dataclass(eq=False, slots=True)
class FluidLink:
    """One direction of a link."""

    capacity_mbps: float
    propagation_ms: float
    booked_mbps: float = 0.0
    background: float = _BACKGROUND_MEAN

    @property
    def utilisation(self) -> float:
        return min(1.0, self.booked_mbps / self.capacity_mbps + max(0.0, self.background))

    @property
    def queueing_ms(self) -> float:
        busy = self.utilisation
        frames = busy / max(1 - busy, 1 / _LONGEST_QUEUE_FRAMES)
        return frames * FRAME_BYTES * 8e-3 / self.capacity_mbps

    @property
    def delay_ms(self) -> float:
        return self.propagation_ms + self.queueing_ms

    def wander(self, rng: random.Random) -> None:
        """Move the best-effort load on by one second of an Ornstein-Uhlenbeck process."""
        expected = _BACKGROUND_MEAN + _KEPT_EACH_SECOND * (self.background - _BACKGROUND_MEAN)
        self.background = rng.gauss(expected, _SPREAD_EACH_SECOND)
