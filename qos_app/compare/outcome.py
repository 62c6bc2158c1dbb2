"""What happened in a run, emulated or simulated, and the figures that it comes to."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from qos_app.compare.plan import Plan, Run
from qos_app.compare.traffic import Limit
from qos_app.emulation.accuracy import Accuracy
from qos_app.experiments.harness import Measure
from qos_app.routing.arrays import Floats

ACCEPTED = Measure("accepted_percent", "accepted (%)", scale=100, digits=1)
BOUND = Measure("bound_percent", "bound (%)", scale=100, digits=1)
ON_TIME = Measure("on_time_percent", "delivered in time (%)", scale=100, digits=1)
ON_TIME_BOUND = Measure("on_time_bound_percent", "bound in time (%)", scale=100, digits=1)
LOSS = Measure("loss_percent", "loss (%)", scale=100)
DELAY = Measure("delay_ms", "mean delay (ms)", digits=1)
TAIL = Measure("delay_p99_ms", "delay, 99th percentile (ms)", digits=1)
OVER_LIMIT = Measure("over_limit_percent", "time over the limit (%)", scale=100, digits=1)
BUSIEST = Measure("busiest_link_percent", "busiest link (%)", scale=100, digits=1)
UPDATES = Measure("updates_per_link_minute", "updates a link a minute", digits=1)
SEARCH = Measure("search_ms", "search time (ms)", digits=3, plot="log")
MEASURES = (
    *(ACCEPTED, BOUND, ON_TIME, ON_TIME_BOUND, LOSS, DELAY),
    *(TAIL, OVER_LIMIT, BUSIEST, UPDATES, SEARCH),
)
QUANTILES = (np.arange(200) + 0.5) / 200


@dataclass
class Fate:
    """Of one request. Its packets are those that it sent while the run was measured."""

    path: Sequence[str] = ()
    """The nodes that it was first given; empty if it was refused."""
    refusal: str = ""
    sent: float = 0.0
    delays_ms: Floats = field(default_factory=lambda: np.empty(0))
    counts: Floats = field(default_factory=lambda: np.empty(0))
    """How many packets arrived with each delay. A simulation has fractions of packets."""

    @property
    def arrived(self) -> float:
        return float(self.counts.sum())

    def late(self, limit: Limit | None) -> float:
        return float(self.counts[self.delays_ms > limit.packet_ms].sum()) if limit else 0.0


@dataclass
class Outcome:
    fates: list[Fate]
    """In the order of the requests."""
    busiest: float
    """The greatest share of its capacity that a link carried in one direction."""
    updates: int
    complaints: list[str] = field(default_factory=list)
    """Signs that the machine held the traffic back."""
    accuracy: Accuracy | None = None
    """Of an emulation, just before its traffic."""


class Result:
    """A run's figures. One that has no meaning, such as the delay of no packets, is absent."""

    def __init__(self, plan: Plan, run: Run, outcome: Outcome, search_ms: float | None) -> None:
        self.run = run
        self.outcome = outcome
        trial, fates = run.trial, outcome.fates
        flows = list(zip(trial.requests, fates, strict=True))
        asked = sum(request.megabits(plan.start_s, plan.end_s) for request in trial.requests)
        accepted = sum(r.megabits(plan.start_s, plan.end_s) for r, fate in flows if fate.path)
        sent, arrived = sum(fate.sent for fate in fates), sum(fate.arrived for fate in fates)
        late = sum(fate.late(request.limit) for request, fate in flows)
        link_minutes = 2 * len(plan.topology.links) * plan.options.duration_s / 60
        self.figures = {
            ACCEPTED: accepted / asked,
            BOUND: trial.bound,
            ON_TIME: accepted / asked * (arrived - late) / sent if sent else 0.0,
            ON_TIME_BOUND: trial.on_time_bound,
            BUSIEST: outcome.busiest,
            UPDATES: outcome.updates / link_minutes,
        }
        self.delay_quantiles_ms = np.empty(0)
        if search_ms is not None:
            self.figures[SEARCH] = search_ms
        if sent:
            self.figures[LOSS] = max(0.0, 1 - arrived / sent)
        if arrived:
            delays = np.concatenate([fate.delays_ms for fate in fates])
            counts = np.concatenate([fate.counts for fate in fates])
            self.figures[DELAY] = float(delays @ counts) / arrived
            self.figures[TAIL] = float(quantiles(delays, counts, np.array([0.99]))[0])
            self.delay_quantiles_ms = quantiles(delays, counts, QUANTILES)
            if plan.limits:
                self.figures[OVER_LIMIT] = late / arrived


def quantiles(values: Floats, counts: Floats, shares: Floats) -> Floats:
    order = np.argsort(values)
    reached = np.cumsum(counts[order])
    found: Floats = values[order][np.searchsorted(reached, shares * reached[-1])]
    return found
