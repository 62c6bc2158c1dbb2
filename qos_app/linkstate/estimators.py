"""Rates from counters, and delay and jitter from probes."""

# A rate over less than this is mostly chance, so the reading counts toward the next.
_SHORTEST_PERIOD = 0.05
_LEAST_PERIOD_IN_ERRORS = 5
_TIMINGS_FOR_DELAY = 25
_TIMINGS_FOR_JITTER = 12
_STEP_MS, _STEP_SHARE = 1.0, 0.02
_STEADY_MS = 2.0


class CounterRate:
    """How fast a counter grows. After a reset or a wrap, the last rate stands for one reading."""

    __slots__ = ("_count", "_latest", "_period", "_still", "per_second")

    def __init__(self, first_count: int | None = None) -> None:
        self.per_second = 0.0
        self._count = self._latest = first_count
        self._period = self._still = 0.0

    def read(self, count: int | None, period: float, lag: float = 0.0) -> None:
        """`period` is the time since the last reading. None is a counter that is not kept.

        A count that may be `lag` seconds old is known to be recent only when it has just changed,
        so its rate is taken from one change to a later one.
        """
        self._still = self._still + period if count == self._latest else 0.0
        self._latest = count
        if count is None:
            self.per_second = 0.0
        elif self._count is not None and count >= self._count and period >= 0:
            self._period += period
            if self._period < _SHORTEST_PERIOD:
                return
            if not lag:
                self.per_second = (count - self._count) / self._period
            elif self._still > lag:
                self.per_second = 0.0
            elif self._still:
                return
            elif not self.per_second:  # it may have been growing unseen for the whole lag
                self.per_second = (count - self._count) / max(lag, period)
            elif self._period >= _LEAST_PERIOD_IN_ERRORS * min(lag, period):
                self.per_second = (count - self._count) / self._period
            else:
                return
        self._count, self._period = count, 0.0


class DelayFilter:
    """Delay and jitter, in milliseconds, from timings that a busy controller or switch blurs.

    Such noise only lengthens, so the delay is the lowest octile of many timings. When all recent
    timings lie clearly above it, or most below, a queue has filled or drained, and the older ones
    are forgotten at once. Jitter is the median change from one timing to the next.
    """

    __slots__ = ("_changes", "_kept", "_latest", "_least", "_lowest", "count", "delay", "jitter")

    def __init__(self) -> None:
        self.delay = 0.0
        self.jitter = 0.0
        self.count = 0
        self._least = self._lowest = float("inf")
        # Lists, since even an empty deque takes 600 bytes, and a network has thousands of these.
        self._kept: list[float] = []
        self._latest: list[tuple[float, float]] = []
        self._changes: list[float] = []

    @property
    def rise(self) -> float:
        """How far the delay is above the least so far, which was that of an empty queue."""
        return self.delay - self._least

    def spread(self) -> tuple[float, float]:
        """How far `delay` may be out, and how far above it nearly all timings stay.

        The first is 0 if most timings lie close to the least, as they do on a short, idle path.
        """
        ordered = sorted(self._kept)
        if len(ordered) < 2:
            return 0.0, 0.0
        return max(0.0, ordered[len(ordered) // 2] - ordered[0] - _STEADY_MS), ordered[
            -2
        ] - self.delay

    def add(
        self, timing: float, now: float, window: float, blur: float = 0.0, noise: float = 0.0
    ) -> None:
        """Take a timing in. Those of the last `window` seconds count as recent.

        Up to `blur` of it may be time that the reader was too busy to notice its end. So much is
        no evidence of a change, and nor is a step within the `noise` of the timings.
        """
        if blur > _STEP_MS:
            # With nothing known yet that can leave 0, at which blurred timings would then hold it.
            timing = min(timing, max(self.delay, timing - blur)) or timing
        self.count += 1
        kept, latest, changes = self._kept, self._latest, self._changes
        if latest:
            changes.append(abs(timing - latest[-1][1]))
        kept.append(timing)
        latest.append((now, timing))
        del kept[:-_TIMINGS_FOR_DELAY], latest[:-_TIMINGS_FOR_JITTER]
        del changes[: 1 - _TIMINGS_FOR_JITTER]
        step = _STEP_MS + _STEP_SHARE * self.delay + noise
        # A rise needs this timing to be high, and a fall at least the lowest one to be low.
        if timing > self.delay + step or min(timing, self._lowest) < self.delay - step:
            self._heed_step(now, window, step)
        ordered = sorted(self._kept)
        self.delay, self._lowest = ordered[len(ordered) // 8], ordered[0]
        if self.delay < self._least:
            self._least = self.delay
        # Of just a few changes, one hiccup would be most.
        self.jitter = sorted(changes)[(len(changes) - 1) // 2] if len(changes) > 3 else 0.0

    def _heed_step(self, now: float, window: float, step: float) -> None:
        recent = [value for at, value in self._latest if now - at <= window]
        ordered, outliers = sorted(recent), len(recent) // 4
        if ordered[0] > self.delay + step or ordered[-1 - outliers] < self.delay - step:
            self._kept = recent[-_TIMINGS_FOR_DELAY:]
