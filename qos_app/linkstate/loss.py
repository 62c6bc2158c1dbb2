"""A link's loss, from two packet counters that cannot be read at the same instant, and probes.

Sent less received is the packets lost, give or take those in flight and those counted by one end
between the two readings. So the lost total moves only when that difference leaves a band of this
width, and an unaligned reading never shows as loss, nor as negative loss. A burst can fill a queue
just as we read, so packets count as lost only when they are still missing at the next reading.
"""

from itertools import islice
from typing import NamedTuple

_READINGS = 20
_ENOUGH_PACKETS = 1000
_LARGE_SAMPLE = 50
_IMPLAUSIBLE = 1e-3
_LEAST_PROBES_LOST = 2
_RECENT_READINGS = 3
_CONFIRMATION_LAG = 2  # readings, from the start of a period until its loss counts


class Counters(NamedTuple):
    sent: int
    received: int
    now: float
    skew: float


class _Period(NamedTuple):
    sent: int = 0
    per_second: float = 0.0
    lost: float = 0.0


class LossEstimator:
    __slots__ = ("_last", "_lost", "_overdue", "_periods", "_unconfirmed", "loss")

    def __init__(self) -> None:
        self.loss = 0.0
        self._last: Counters | None = None
        self._lost = self._overdue = 0.0
        self._unconfirmed = _Period()
        self._periods: list[_Period] = []

    def read(self, sent: int, received: int, now: float, skew: float) -> bool:
        """`skew` is how many seconds of traffic one counter may be ahead of the other.

        Returns whether many more packets are missing than of late, which only another reading can
        confirm.
        """
        last, self._last = self._last, Counters(sent, received, now, skew)
        if last is None or sent < last.sent or received < last.received or now <= last.now:
            self._lost = self._overdue = float("inf")  # the next reading sets them
            return False
        earlier = self._unconfirmed
        more = sent - last.sent
        latest = self._unconfirmed = _Period(more, more / (now - last.now))
        band = 1 + max(latest.per_second, earlier.per_second) * skew
        missing = sent - received
        confirmed, self._overdue = min(self._overdue, missing - band), missing - band
        before, self._lost = self._lost, min(max(self._lost, confirmed), missing + band)
        lost = min(earlier.sent, self._lost - before) if self._lost > before else 0.0
        # The band narrows after a flood, and lets out the last of that flood's losses.
        if lost and any(
            period.lost and period.per_second > 4 * earlier.per_second
            for period in islice(reversed(self._periods), 2)
        ):
            lost = 0.0
        self._periods.append(_Period(earlier.sent, earlier.per_second, lost))
        del self._periods[:-_READINGS]
        self.loss = self.recent_loss() if lost or self.loss else 0.0
        return self._overdue - self._lost > 1 + 2 * self.loss * latest.sent

    def forget(self) -> None:
        """The readings so far cannot be compared with later ones."""
        self.loss, self._last, self._unconfirmed = 0.0, None, _Period()
        self._periods.clear()

    def recent_loss(self, periods: int = _READINGS) -> float:
        sent = lost = 0.0
        for period_sent, _, period_lost in islice(reversed(self._periods), periods):
            if not period_sent:
                continue
            ratio = period_lost / period_sent
            # A spell of heavy loss is over once too many packets have passed without one.
            if lost < 1 and period_sent >= _LARGE_SAMPLE and (1 - ratio) ** sent < _IMPLAUSIBLE:
                return 0.0
            weight = min(period_sent, _ENOUGH_PACKETS / 2)
            sent, lost = sent + weight, lost + weight * ratio
            if sent >= _ENOUGH_PACKETS:
                break
        return lost / sent if sent else 0.0


class _Probes(NamedTuple):
    """Counts so far."""

    sent: int
    lost: int


class LinkLoss:
    """By the counters where they show any loss, and otherwise by the probes.

    A packet that the sending port's own queue drops, as tc's do, is never counted as sent. Probes
    wait in that queue too, but they are few, so their figure is rough.
    """

    __slots__ = ("_counters", "_fair_readings", "_probes", "admitted", "loss")

    def __init__(self) -> None:
        self.loss = 0.0
        self.admitted = 0.0
        """The loss since it was last seen to be best effort's alone."""
        self._counters = LossEstimator()
        self._probes: list[_Probes] = []
        self._fair_readings = _READINGS + _CONFIRMATION_LAG

    def read(self, counters: Counters | None, heard: int, lost: int, spares_admitted: bool) -> bool:
        """`heard` and `lost` count the link's probes. The result is that of the estimator."""
        if counters is None:
            self._counters.forget()
        is_suspect = counters is not None and self._counters.read(*counters)
        counted = self._counters.loss if counters else 0.0
        if counted:
            self._probes.clear()  # or they would remember this loss long after the counters
        self._probes.append(_Probes(heard + lost, lost))
        del self._probes[:-_READINGS]
        self.loss = counted or (self._probe_loss() if lost != self._probes[0].lost else 0.0)
        self._fair_readings = 0 if spares_admitted else self._fair_readings + 1
        fair = max(0, self._fair_readings - _CONFIRMATION_LAG)
        if counted:
            self.admitted = self._counters.recent_loss(fair)
        else:  # probes go with admitted traffic
            self.admitted = self._probe_loss_over(self._fair_readings) if self.loss else 0.0
        return is_suspect

    def _probe_loss(self) -> float:
        probes = self._probes
        start = max(0, len(probes) - 1 - _RECENT_READINGS)
        lost = probes[-1].lost - probes[0].lost
        if probes[start].lost == probes[0].lost and lost > _LEAST_PROBES_LOST:
            del probes[:start]  # the loss has just begun, so the clean past would hide it
        return self._probe_loss_over(len(probes))

    def _probe_loss_over(self, readings: int) -> float:
        first, latest = self._probes[max(0, len(self._probes) - 1 - readings)], self._probes[-1]
        lost = latest.lost - first.lost
        return lost / (latest.sent - first.sent) if lost >= _LEAST_PROBES_LOST else 0.0
