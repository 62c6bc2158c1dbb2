"""How long packets wait in a queue, and how often, from the probes that had to wait there.

A probe stands for the time until the next one, so probing faster sharpens the picture without
tilting it. Probes that did not wait are not kept, and a queue that stays empty costs nothing.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

Profile = tuple[float, ...]
"""Waits in milliseconds, the longest first. Each stands for 1% of the time; the rest had none."""

WINDOW = 6.0
_LEAST_WAIT_MS = 0.5
_LONGEST_GAP = 1.5
_STANDING_TIME = 1.0
_CHANCE_PROBES = 4
# Steps that share no factor with 100, so that each visits every hundredth once.
_STRIDES = 1, 37, 61, 83, 23, 71, 47, 13


@dataclass(slots=True)
class _Wait:
    at: float
    wait_ms: float
    delay_ms: float
    """The link's own at the time."""
    seconds: float = 0.0


class Queueing:
    __slots__ = ("_empty_at", "_kept", "_latest", "_latest_at", "_sent_at", "_waits", "longest_ms")

    def __init__(self) -> None:
        self.longest_ms = 0.0
        self._waits: deque[_Wait] = deque()
        self._latest: _Wait | None = None
        self._kept: tuple[object, Profile] | None = None
        """The last profile and what it rested on. Searches ask far more often than probes come."""
        self._empty_at = self._latest_at = self._sent_at = float("-inf")

    def add(self, wait_ms: float, delay_ms: float, sent_at: float, now: float) -> None:
        """A probe took `wait_ms` longer than the link's `delay_ms`."""
        waits, self._kept = self._waits, None
        if self._latest:  # by when they left, since those that waited together arrive together
            self._latest.seconds = min(max(0.0, sent_at - self._sent_at), _LONGEST_GAP)
        if wait_ms < _LEAST_WAIT_MS or now - self._latest_at > _LONGEST_GAP:
            self._empty_at = now
        self._latest, self._sent_at, self._latest_at = None, sent_at, now
        if wait_ms >= _LEAST_WAIT_MS:
            self._latest = _Wait(now, wait_ms, delay_ms)
            waits.append(self._latest)
            self.longest_ms = max(self.longest_ms, wait_ms)
        while waits and waits[0].at < now - WINDOW:
            if waits.popleft().wait_ms == self.longest_ms:
                self.longest_ms = max((each.wait_ms for each in waits), default=0.0)

    def excuse(self, wait_ms: float, since: float) -> None:
        """So much of the latest waits has turned out not to be the queue's."""
        self._kept = None
        for each in takewhile(lambda each: each.at > since, reversed(self._waits)):
            each.wait_ms -= wait_ms
        self.longest_ms = max((each.wait_ms for each in self._waits), default=0.0)

    @property
    def telling_ms(self) -> float:
        """The longest wait, once there have been more than a sound link may have by chance."""
        return self.longest_ms if len(self._waits) > _CHANCE_PROBES else 0.0

    def is_over(self, now: float) -> bool:
        return not self._waits or self._waits[-1].at < now - WINDOW

    def standing_ms(self, now: float) -> float:
        """What every probe has waited lately."""
        if now - self._empty_at < _STANDING_TIME or self._empty_at == self._latest_at:
            return 0.0
        since = now - _STANDING_TIME
        return max(0.0, min((each.wait_ms for each in self._waits if each.at > since), default=0.0))

    def profile(self, delay_ms: float, now: float, beyond_chance: bool = False) -> Profile:
        """`beyond_chance` leaves out the few longest waits, which a sound link may have too.

        It also leaves out a wait that has just begun, which may turn out to be a new delay.
        """
        is_new = beyond_chance and now - self._empty_at < _LONGEST_GAP
        since, until = now - WINDOW, self._empty_at if is_new else now
        expired = sum(1 for _ in takewhile(lambda each: each.at < since, self._waits))
        grounds = delay_ms, beyond_chance, is_new, expired
        if self._kept and self._kept[0] == grounds:
            return self._kept[1]
        # What has since become part of the link's delay must not count twice.
        waits = [
            (each.wait_ms - max(0.0, delay_ms - each.delay_ms), each.seconds)
            for each in self._waits
            if since <= each.at <= until
        ]
        waits.sort(reverse=True)
        profile: list[float] = []
        percent = 0.0
        for wait_ms, seconds in waits[_CHANCE_PROBES if beyond_chance else 0 :]:
            if wait_ms >= _LEAST_WAIT_MS:
                percent = min(100.0, percent + 100 * seconds / WINDOW)
                profile += [wait_ms] * (int(percent) - len(profile))
        self._kept = grounds, tuple(profile)
        return self._kept[1]


def in_series(profiles: Sequence[Profile]) -> Profile:
    """The waits on a path, if its queues fill independently.

    >>> len(in_series([(9.0,) * 6, (9.0,) * 6]))
    12
    """
    if len(profiles) < 2:
        return profiles[0] if profiles else ()
    totals = [0.0] * 100
    for number, profile in enumerate(profiles):
        stride = _STRIDES[number % len(_STRIDES)]
        for place, wait_ms in enumerate(profile):
            totals[(place * stride + 29 * number) % 100] += wait_ms
    return tuple(sorted(filter(None, totals), reverse=True))


def wait_of(profile: Profile, percent: int) -> float:
    """The wait that is passed less than `percent` of the time."""
    return profile[percent - 1] if len(profile) >= percent else 0.0
