"""When a link's state is worth telling routing, and the two policies that have no classes.

Rules for every policy:
- `low <= value <= high`, and the interval holds the latest sample (Cheng 2005, sec. 7.2.4).
- `observe` returns True exactly when it counts an update.
- An idle link's bandwidth is advertised as its capacity, so that it turns away nothing that fits.
  A link that falls idle says so at once, unless a timer forbids it.
- While a timer forbids an update, `advertised` stretches to hold the sample. That is no update:
  the value stays, and routing need not be told.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from typing import NamedTuple

from qos_app.errors import InputError
from qos_app.linkstate.demand import Demand
from qos_app.linkstate.settings import MetricScale, PolicySettings

FIRST_REVIEW_S = 20.0
LONGEST_REVIEW_S = 300.0


class Advertisement(NamedTuple):
    """What routing knows of one metric of a link: a value, and bounds on the truth."""

    low: float
    value: float
    high: float


class UpdatePolicy(ABC):
    """Turns the samples of one metric of one link into few updates. See `make_policy`.

    Attributes:
        samples: How many samples it has seen.
        updates: How many of them made an update, the first included.
    """

    # A large network has tens of thousands of these.
    __slots__ = (
        "_cell", "_cost", "_curve", "_demand", "_floor", "_greatest", "_held_until", "_least",
        "_now", "_over", "_published", "_published_share", "_quiet_high", "_quiet_low",
        "_review_at", "_review_s", "_sample", "_scale", "_settings", "_share", "_started_at",
        "_under", "_wake_at", "samples", "updates",
    )  # fmt: skip

    def __init__(self, settings: PolicySettings, scale: MetricScale, demand: Demand) -> None:
        self.samples = self.updates = 0
        self._settings, self._scale, self._demand = settings, scale, demand
        self._under, self._over = settings.costs(scale.additive)
        self._curve = demand.curve(scale)
        self._published = Advertisement(0.0, 0.0, float(scale.maximum))
        self._sample = math.nan
        self._cell = 0
        self._floor = self._share = self._published_share = self._cost = 0.0
        self._least = self._greatest = self._started_at = self._now = self._review_s = 0.0
        self._wake_at = self._review_at = self._held_until = -math.inf
        # Samples in this range need no decision.
        self._quiet_low, self._quiet_high = math.inf, -math.inf

    def observe(self, sample: float, now: float) -> bool:
        """Take a sample at `now`, in seconds, and say whether it made an update.

        A sample outside [0, maximum] counts as the nearer end.
        """
        if sample != self._sample:
            if not 0.0 <= sample <= self._scale.maximum:
                sample = self._clip(sample)
            if sample < self._least:
                self._least = sample
            elif sample > self._greatest:
                self._greatest = sample
            self._sample = sample
            self._locate()
        self._now = now
        if now < self._wake_at and self._quiet_low <= sample <= self._quiet_high:
            updated = False
        else:
            updated = self._decide(float(sample), now)
        gap = self._share - self._published_share
        self._cost += gap * self._under if gap > 0.0 else -gap * self._over
        self.samples += 1
        return updated

    @property
    def advertised(self) -> Advertisement:
        """The last update, stretched if need be to hold the latest sample."""
        low, value, high = published = self._published
        if self._sample < low:
            return Advertisement(float(self._sample), value, high)
        if self._sample > high:
            return Advertisement(low, value, float(self._sample))
        return published

    @property
    def boundaries(self) -> tuple[float, ...]:
        """The inner boundaries of the present classes, if the policy has classes."""
        return ()

    @property
    def levels(self) -> tuple[float, ...]:
        """The value that each class advertises."""
        return ()

    @property
    def class_count(self) -> int:
        """How many `levels` there are."""
        return 0

    @property
    def distortion(self) -> float:
        """The mean of eq. 2.1 over all samples, each against the demand known at its time."""
        return float(self._cost / self.samples) if self.samples else 0.0

    @property
    def update_rate(self) -> float | None:
        """Updates a second since the first sample; None until time has passed."""
        elapsed = self._now - self._started_at
        return (self.updates - 1) / elapsed if elapsed > 0 else None

    @property
    def predicted_update_rate(self) -> float | None:
        """The Markov estimate of updates a second, from a policy that learns."""
        return None

    @abstractmethod
    def _choose(self, sample: float) -> Advertisement:
        """What to advertise for a sample outside the quiet range."""

    def _quiet_range(self, chosen: Advertisement) -> tuple[float, float]:
        """The samples for which this advertisement can stand."""
        if chosen.value < self._scale.maximum and chosen.high >= self._scale.idle_from:
            return chosen.low, math.nextafter(self._scale.idle_from, 0)
        return chosen.low, chosen.high

    def _unless_idle(self, chosen: Advertisement, sample: float) -> Advertisement:
        if sample < self._scale.idle_from:
            return chosen
        return Advertisement(chosen.low, float(self._scale.maximum), float(self._scale.maximum))

    def _start(self, sample: float, now: float) -> None:
        self._started_at = now
        self._least = self._greatest = sample
        self._floor = sample if self._scale.additive else 0.0
        self._curve = self._demand.curve(self._scale, now)
        self._review_s = FIRST_REVIEW_S * (0.5 + self._demand.next_phase() / 2)
        self._review_at = now + self._review_s
        self._locate()

    def _tick(self, now: float) -> float:
        """Do the policy's timed work, and return when there is more."""
        return math.inf

    def _review(self, now: float) -> None:
        """Catch up with the demand."""
        self._curve = self._demand.curve(self._scale, now)

    def _enter(self, cell: int) -> None:
        self._cell = cell

    def _force_choice(self) -> None:
        self._quiet_low = math.inf

    def _around(self, value: float, margin: float) -> Advertisement:
        high = min(value + margin, float(self._scale.maximum))
        return Advertisement(max(value - margin, 0.0), value, high)

    def _clip(self, sample: float) -> float:
        if math.isnan(sample):
            raise InputError("a link state sample must be a number, not nan")
        return 0.0 if sample < 0 else self._scale.maximum

    def _locate(self) -> None:
        curve = self._curve
        excess = self._sample - self._floor
        cell = bisect_right(curve.cuts, excess)
        if cell != self._cell:
            self._enter(cell)
        self._share = curve.bases[cell] + curve.slopes[cell] * excess

    def _decide(self, sample: float, now: float) -> bool:
        if not self.samples:
            self._start(sample, now)
        if now >= self._wake_at:
            if now >= self._review_at:
                self._review(now)
                # Doubling keeps the stagger of the first review.
                if 2 * self._review_s <= LONGEST_REVIEW_S:
                    self._review_s *= 2
                self._review_at = now + self._review_s
            self._wake_at = min(self._tick(now), self._review_at)
        updated = False
        if now >= self._held_until and not self._quiet_low <= sample <= self._quiet_high:
            chosen = self._unless_idle(self._choose(sample), sample)
            self._quiet_low, self._quiet_high = self._quiet_range(chosen)
            updated = chosen != self._published or not self.samples
            if updated:
                self._published = chosen
                self._held_until = now + self._settings.clamp_down_s
                self.updates += 1
        self._locate()
        self._published_share = self._curve.share(self._published.value - self._floor)
        return updated


class ThresholdPolicy(UpdatePolicy):
    """Advertises a sample that differs from the last update by a given fraction (eq. 7.42)."""

    __slots__ = ()

    def _choose(self, sample: float) -> Advertisement:
        # Near 0 a relative threshold would report every tremor.
        return self._around(sample, max(self._settings.threshold * sample, self._scale.resolution))


class PeriodicPolicy(UpdatePolicy):
    """Advertises the first sample of each period, unless it is what routing already has."""

    __slots__ = ("_due_at",)

    def _choose(self, sample: float) -> Advertisement:
        return self._around(sample, self._scale.resolution)

    def _quiet_range(self, chosen: Advertisement) -> tuple[float, float]:
        return -math.inf, math.inf

    def _start(self, sample: float, now: float) -> None:
        super()._start(sample, now)
        self._due_at = now

    def _tick(self, now: float) -> float:
        if now >= self._due_at:
            self._force_choice()
            period = self._settings.period_s
            self._due_at = now + period - (now - self._due_at) % period if period else now
        return self._due_at
