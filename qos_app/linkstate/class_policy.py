"""Policies that update when a sample changes class.

Bandwidth classes divide the capacity. Those of an additive metric divide the excess over the
link's floor, its value when idle, because paths add up the floors and need them exactly:

- a narrow idle class surrounds the floor, and a sample below it lowers the floor at once;
- a brief, small step out of that class shows that the link is noisy, and widens the class;
- a link that holds still is advertised where it stands, whatever its class;
- beyond the span, a sample is advertised until it halves or doubles.
"""

import math

from qos_app.linkstate.demand import Demand
from qos_app.linkstate.ladder import Ladder, fixed_ladder
from qos_app.linkstate.policy import Advertisement, UpdatePolicy
from qos_app.linkstate.settings import MetricScale, PolicySettings

WINDOW_S = 5.0
LONGEST_WINDOW_S = 160.0
WINDOW_SAMPLES = 4
# After this long away from its floor, a link has a new one.
FLOOR_MEMORY_S = 600.0
# A step of more than this many resolutions, or this share of the span, is never taken for noise.
LOUDEST_NOISE, LOUDEST_NOISE_OF_SPAN = 8, 0.2
QUEUE_NOISE = 0.25
NO_CLASSES = Ladder((), ())


class ClassPolicy(UpdatePolicy):
    """Equal or exponential classes, and the base of those that are learnt."""

    __slots__ = (
        "_hysteresis", "_ladder", "_noise", "_rest", "_rested_at", "_settled", "_step",
        "_stepped_at", "_window_end", "_window_from", "_window_s",
    )  # fmt: skip

    def __init__(self, settings: PolicySettings, scale: MetricScale, demand: Demand) -> None:
        super().__init__(settings, scale, demand)
        fixed = settings.policy != "rate-distortion"
        self._ladder = fixed_ladder(settings, scale) if fixed else NO_CLASSES
        # Learnt bandwidth boundaries stand at request sizes, where hysteresis would do most harm.
        self._hysteresis = settings.hysteresis and (fixed or scale.additive)
        self._rest = math.inf  # the lowest value at which the link has held still
        self._settled: Advertisement | None = None
        self._step = 0.0  # the excess with which the link has just left its idle class
        self._noise = 0.0  # the excess that has proved to be noise
        self._rested_at = self._stepped_at = self._window_end = 0.0
        self._window_from = 0
        self._window_s = self._shortest_window_s()

    @property
    def boundaries(self) -> tuple[float, ...]:
        return tuple(map(self._absolute, self._ladder.edges[1:-1]))

    @property
    def levels(self) -> tuple[float, ...]:
        return tuple(map(self._absolute, self._ladder.levels))

    @property
    def class_count(self) -> int:
        return len(self._ladder.levels)

    def _absolute(self, excess: float) -> float:
        return min(max(self._floor + excess, 0.0), float(self._scale.maximum))

    def _choose(self, sample: float) -> Advertisement:
        if self._settled is not None:
            settled, self._settled = self._settled, None
            return settled
        if self._scale.additive:
            self._follow_floor(sample)
        return self._classify(sample)

    def _follow_floor(self, sample: float) -> None:
        resolution, band = self._scale.resolution, self._scale.idle_band
        excess, step, self._step = sample - self._floor, self._step, 0.0
        was_idle = self._published.value <= self._floor + band
        loudest = min(LOUDEST_NOISE * resolution, LOUDEST_NOISE_OF_SPAN * self._scale.span)
        if excess < -band:
            self._floor = sample
        if excess < band:
            if step and self._now - self._stepped_at <= WINDOW_S:
                self._noise = max(self._noise, step + resolution)
        elif was_idle and excess <= loudest:
            self._step, self._stepped_at = excess, self._now

    def _classify(self, sample: float) -> Advertisement:
        scale, (edges, levels) = self._scale, self._ladder
        excess = sample - self._floor
        index = 0 if excess < self._noise else self._ladder.find(excess)
        low, value, high = edges[index], levels[index], edges[index + 1]
        # Hysteresis widens a class on its worse side. On its better side it reaches at least
        # one resolution past the sample, so noise on a boundary cannot flap.
        if not scale.additive:
            if self._hysteresis and index > 0:
                low = levels[index - 1]
            high = max(high, excess + scale.resolution)
        elif excess >= edges[-1]:
            low = min(max(edges[-1], excess / 2), excess - scale.resolution)
            value, high = excess, 2 * excess
        elif index > 0:
            if self._hysteresis and index + 1 < len(levels):
                high = levels[index + 1]
            # A queue's noise grows with its length.
            noise = max(scale.resolution, excess * QUEUE_NOISE if self._hysteresis else 0.0)
            low = min(low, excess - noise)
        else:
            high = max(high, self._noise)
        # Adding the floor back can round a bound to the wrong side of the sample.
        low, high = min(self._absolute(low), sample), max(self._absolute(high), sample)
        return Advertisement(low, self._absolute(value), high)

    def _quiet_range(self, chosen: Advertisement) -> tuple[float, float]:
        low, high = super()._quiet_range(chosen)
        if self._scale.additive or chosen.high == self._scale.maximum != self._ladder.edges[-2]:
            return low, high
        # Free bandwidth on a boundary is enough for a request of that size: the class above.
        return low, max(min(high, math.nextafter(chosen.high, 0)), self._sample)

    def _start(self, sample: float, now: float) -> None:
        super()._start(sample, now)
        self._window_end = now + self._window_s

    def _tick(self, now: float) -> float:
        if now >= self._window_end and self.samples - self._window_from >= WINDOW_SAMPLES:
            if self._greatest - self._least <= self._scale.idle_band and now >= self._held_until:
                self._hold_still(float(self._least + self._greatest) / 2, now)
                self._adjust_window()
            self._least = self._greatest = self._sample
            self._window_from, self._window_end = self.samples, now + self._window_s
        return self._window_end

    def _adjust_window(self) -> None:
        """Wait longer after each settling, or a drift or a restless link would report each lull."""
        if self._settled is None:
            self._window_s = max(self._window_s / 2, self._shortest_window_s())
        elif 2 * self._window_s <= LONGEST_WINDOW_S:
            self._window_s *= 2

    def _shortest_window_s(self) -> float:
        # Settling and leaving again are two updates, and may take half of a budget.
        budget = self._settings.updates_per_minute
        return WINDOW_S if budget is None else max(WINDOW_S, 4 * 60 / budget)

    def _hold_still(self, level: float, now: float) -> None:
        """React to a whole window of samples within noise of `level`."""
        if not self._scale.additive:
            return
        resolution, band = self._scale.resolution, self._scale.idle_band
        if level < resolution / 100:
            level = 0.0  # A filter only ever approaches "no loss".
        if level < self._rest or now - self._rested_at > FLOOR_MEMORY_S:
            self._rest = level
        if now - self._stepped_at > FLOOR_MEMORY_S:
            self._noise = 0.0
        margin = max(band, self._noise)
        low, value, high = self._published
        wrong = abs(value - level) > margin / 2 or level == 0 < value or high - low > 3 * margin
        if level <= self._rest + margin:
            self._rested_at = now
            self._floor = level if wrong else value
        else:
            self._floor = self._rest
        if wrong:
            self._settle(self._around(level, margin))

    def _settle(self, advertisement: Advertisement) -> None:
        self._settled = advertisement
        self._force_choice()
