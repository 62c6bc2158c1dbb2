"""The rate-distortion policy: classes designed again and again from what the link has seen.

A new design makes no update by itself. The advertisement stands until the sample leaves its
new class, unless it misjudges clearly more requests than the new one would.

Links review their classes ever more rarely, but soon after the demand has shifted. With a `reach`
above 1, advertisements overlap, so a link that hovers at a boundary has nothing to report.
"""

from bisect import bisect_right
from collections.abc import Iterator

import numpy as np

from qos_app.linkstate.class_policy import WINDOW_S, ClassPolicy
from qos_app.linkstate.curve import Curve
from qos_app.linkstate.demand import Demand
from qos_app.linkstate.history import History
from qos_app.linkstate.ladder import Ladder
from qos_app.linkstate.partition import Floats, Indices, Line
from qos_app.linkstate.policy import Advertisement
from qos_app.linkstate.settings import MAX_LEARNT_CLASSES, MetricScale, PolicySettings

# The weight of states that the link has not been in, so that the classes are ready for them.
UNSEEN_WEIGHT = 0.1
# The share of requests that a new design must judge better to be worth an update of its own.
WORTH_AN_UPDATE = 0.05
# After a shift of the demand, the links' reviews are spread over this time.
CATCH_UP_S = 30.0
# A queue goes unreported while it breaks under this share of the limits, for each unit of reach.
MINOR_QUEUE, LARGEST_MINOR_QUEUE = 0.2, 0.5


class RateDistortionPolicy(ClassPolicy):
    """Classes of least distortion for the link's history and the network's demand."""

    __slots__ = ("_history", "_predicted", "_rationed", "_shifts")

    def __init__(self, settings: PolicySettings, scale: MetricScale, demand: Demand) -> None:
        super().__init__(settings, scale, demand)
        self._history: History | None = None
        self._predicted: float | None = None
        self._rationed = False  # the budget, not the demand, limits the number of classes
        self._shifts = 0  # of the demand, as far as this link has noticed

    @property
    def predicted_update_rate(self) -> float | None:
        return self._predicted

    def _start(self, sample: float, now: float) -> None:
        super()._start(sample, now)
        self._history = History(self._curve.edges, self._cell, now)
        self._ladder = self._ladder_at_rest()
        self._shifts = self._demand.shifts
        self._settle_if_idle()

    def _tick(self, now: float) -> float:
        self._demand.refresh(now)
        if self._shifts != self._demand.shifts:
            self._shifts = self._demand.shifts
            if self._review_at > now + CATCH_UP_S:
                self._review_at = now + CATCH_UP_S * self._demand.next_phase()
        return min(super()._tick(now), now + WINDOW_S)

    def _follow_floor(self, sample: float) -> None:
        super()._follow_floor(sample)
        share = min(MINOR_QUEUE * (self._settings.reach - 1), LARGEST_MINOR_QUEUE)
        if share and sample - self._floor > self._scale.idle_band:
            minor = float(np.interp(share, self._curve.shares, self._curve.points))
            self._noise, self._stepped_at = max(self._noise, minor), self._now

    def _classify(self, sample: float) -> Advertisement:
        low, value, high = classed = super()._classify(sample)
        reach, excess = self._settings.reach, sample - self._floor
        if reach == 1:
            return classed
        least, most = excess / reach, excess * reach
        if not self._scale.additive:
            # Between two boundaries, more or less bandwidth makes no difference to a request.
            edges, find = self._ladder.edges, self._ladder.find
            least, most = edges[find(least)], most if most >= edges[-2] else edges[find(most) + 1]
        elif excess < max(self._noise, self._scale.idle_band):
            return classed
        return Advertisement(
            min(low, self._absolute(least)), value, max(high, self._absolute(most))
        )

    def _quiet_range(self, chosen: Advertisement) -> tuple[float, float]:
        low, high = super()._quiet_range(chosen)
        reach = self._settings.reach
        # The top class has no boundary above it, but its lowered bound must be raised again.
        if reach > 1 and not self._scale.additive and low < self._ladder.edges[-2] <= self._sample:
            high = min(high, self._sample * reach)
        return low, high

    def _enter(self, cell: int) -> None:
        self._cell = cell
        if self._history is not None:
            self._history.move(cell, self.samples)

    def _review(self, now: float) -> None:
        super()._review(now)
        history, curve = self._history, self._curve
        assert history is not None
        moved = history.moved
        self._cell = bisect_right(curve.cuts, self._sample - self._floor)
        history.fade(curve.edges, self._cell, self.samples, now)
        if not (moved or self._rationed):
            self._predicted = 0.0
            self._adopt(self._ladder_at_rest())
            return
        designer = _Designer(curve, history.visits(), self._settings, self._scale)
        budget = self._settings.updates_per_minute
        options = list(
            designer.partitions(self._settings.classes if budget is None else MAX_LEARNT_CLASSES)
        )
        # The most classes within the budget; a single one always is.
        for starts in reversed(options):
            self._predicted = history.update_rate(starts)
            if budget is None or 60 * self._predicted <= budget:
                break
        self._rationed = starts is not options[-1]
        self._adopt(designer.ladder(starts))

    def _hold_still(self, level: float, now: float) -> None:
        super()._hold_still(level, now)
        self._settle_if_idle()

    def _settle_if_idle(self) -> None:
        """An idle link vouches for all of its capacity, and not only for the sizes seen so far."""
        if self._scale.additive:
            return
        capacity, last_cut = float(self._scale.maximum), self._curve.cuts[-1]
        if self._least >= last_cut > self._published.low:
            low = capacity if self._least == capacity else last_cut
            self._settle(Advertisement(low, capacity, capacity))

    def _ladder_at_rest(self) -> Ladder:
        """The design for a link that stays in its cell, which all such links share."""
        curve, key = self._curve, (self._settings, self._cell)
        if key not in curve.designs:
            visits = np.zeros(len(curve.points))
            visits[self._cell] = 1.0
            designer = _Designer(curve, visits, self._settings, self._scale)
            *_, starts = designer.partitions(self._settings.classes)
            curve.designs[key] = designer.ladder(starts)
        return curve.designs[key]

    def _adopt(self, ladder: Ladder) -> None:
        self._ladder = ladder
        sample, noise = float(self._sample), self._scale.resolution
        offer = self._classify(sample)
        old, new, *truths = (
            self._curve.share(x - self._floor)
            for x in (self._published.value, offer.value, sample - noise, sample + noise)
        )
        if all(abs(old - truth) - abs(new - truth) > WORTH_AN_UPDATE for truth in truths):
            self._force_choice()
        else:
            low, high = self._quiet_range(offer)
            self._quiet_low = max(self._quiet_low, min(low, sample - noise))
            self._quiet_high = min(self._quiet_high, max(high, sample + noise))


class _Designer:
    """Designs classes over the cells of a curve, for a link that visits them as given."""

    def __init__(
        self, curve: Curve, visits: Floats, settings: PolicySettings, scale: MetricScale
    ) -> None:
        # Unseen states are spread as the requests are (eq. 2.21), and include a full link.
        unseen = np.diff(curve.shares, prepend=0.0).clip(1e-9)
        unseen[0] = unseen.max()
        self._weights = (1 - UNSEEN_WEIGHT) * visits + UNSEEN_WEIGHT * unseen / unseen.sum()
        self._curve, self._scale, self._costs = curve, scale, settings.costs(scale.additive)

    def partitions(self, most: int) -> Iterator[Indices]:
        """The cells at which classes start, from one class in all up to `most`."""
        candidates = self._curve.candidates
        if not self._scale.additive:
            yield from self._line(slice(None)).best_partitions(candidates, most)
            return
        # The idle cell and the one beyond the span come on top of the count.
        beyond = len(self._weights) - 1
        yield np.array([0])
        for starts in self._line(slice(1, beyond)).best_partitions(candidates, most):
            yield np.concatenate(([0], starts + 1, [beyond]))

    def ladder(self, starts: Indices) -> Ladder:
        curve, scale = self._curve, self._scale
        cells = self._line(slice(None)).levels(starts)
        edges, levels = curve.edges[starts].tolist(), curve.points[cells].tolist()
        if scale.additive:
            edges[0] = -scale.idle_band
            if len(starts) > 1:
                return Ladder(tuple(edges), tuple(levels[:-1]))
        elif cells[-1] >= curve.ample:
            # Any value up here suits the known requests; this one turns no larger one away.
            levels[-1] = float(scale.maximum)
        return Ladder((*edges, max(float(scale.maximum), levels[-1])), tuple(levels))

    def _line(self, cells: slice) -> Line:
        return Line(self._curve.shares[cells], self._weights[cells], *self._costs)
