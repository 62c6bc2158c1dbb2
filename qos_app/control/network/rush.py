"""Notices when so many flows are being placed that routine work should make way for them."""

# As much work as all the monitoring of a large network.
_PLACEMENTS_PER_SECOND = 600
_SHORTEST_LOOK = 0.1
_LEAST_SHARE = 0.2


class Rush:
    def __init__(self, now: float) -> None:
        self.placements = 0
        """Since the last look. The ledger counts them."""
        self._looked_at = now
        self._share = 1.0

    def share(self, now: float) -> float:
        """Of its usual pace, that routine work may keep."""
        if (seconds := now - self._looked_at) >= _SHORTEST_LOOK:
            self._share = max(1 - self.placements / seconds / _PLACEMENTS_PER_SECOND, _LEAST_SHARE)
            self.placements, self._looked_at = 0, now
        return self._share

    def is_on(self, now: float) -> bool:
        return self.share(now) == _LEAST_SHARE


class Chore:
    """Work that is done at each of its turns, but in a rush only at a share of them."""

    def __init__(self, rush: Rush) -> None:
        self._rush = rush
        self._skipped = 0

    def is_due(self, now: float) -> bool:
        may_skip = self._rush.is_on(now) and (self._skipped + 1) * _LEAST_SHARE < 1
        self._skipped = self._skipped + 1 if may_skip else 0
        return not may_skip
