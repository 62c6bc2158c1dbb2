"""The whole loop: flows from a demand matrix, offered to the control core under each update policy.

Every policy and algorithm meets the same requests. The baseline advertises the true value of each
sample, and is counted twice: "every sample" takes each sample for an update, and "every change"
only those that differ from the one before.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from numpy.random import Generator

from qos_app.control.common.match import UDP, Selector
from qos_app.control.common.settings import Demands, Service, Settings
from qos_app.control.flows.flow import Flow
from qos_app.control.flows.reservations import Rejection
from qos_app.control.network.linkview import BANDWIDTH
from qos_app.experiments.harness import (
    Choice,
    Experiment,
    Measure,
    Options,
    Point,
    Results,
    Tally,
    Trial,
)
from qos_app.experiments.harness.networks import get_ready
from qos_app.experiments.simulation import Simulation
from qos_app.experiments.workload import Kind, Request, Workload
from qos_app.formats import Topology, read_topology
from qos_app.linkstate import PolicySettings

FEWEST_HOPS = "fewest-hops"
"""Books bandwidth on the shortest path that has it, and knows nothing of delay limits."""
EVERY_SAMPLE, EVERY_CHANGE = "every sample", "every change"
_BASELINE = PolicySettings("periodic", period_s=0)
_TOPOLOGY = "topohub:sndlib/nobel-us"
_LOAD = 1.2
_PORTS = 65_535

ACCEPTED = Measure("accepted_percent", "accepted demand (%)", "share", 100, 1)
GAIN = Measure("accepted_gain", "accepted, less the baseline's (points)", scale=100, signed=True)
BROKEN = Measure("broken_limits_percent", "time over the delay limit (%)", scale=100)
FALSE_ROUTING = Measure("false_routing_percent", "false routing (%)", "share", 100)
UPDATES = Measure("updates_per_link_minute", "updates a link a minute", digits=1, plot="log")
BANDWIDTH_UPDATES = Measure(
    "bandwidth_updates", "bandwidth updates a link a minute", digits=1, plot="log"
)


class Timing(NamedTuple):
    interval: float
    warm_up: float
    until: float


def plan(options: Options) -> Iterator[Trial]:
    get_ready([c for c in options.algorithms if c.label != FEWEST_HOPS], ("delay_ms",), None)
    policies = {choice.label: choice.policy_settings() for choice in options.policies}
    topology = options.topology or read_topology(_TOPOLOGY)
    timing = options.pick(Timing(5, 25, 40), Timing(5, 45, 105), Timing(1, 120, 420))
    workload = Workload(topology, options.load or _LOAD)
    for algorithm in options.algorithms:
        yield partial(trial, topology, workload, timing, algorithm, policies)


def trial(
    topology: Topology,
    workload: Workload,
    timing: Timing,
    algorithm: Choice,
    policies: dict[str, PolicySettings],
    rng: Generator,
) -> Tally:
    requests, seed = workload.requests(timing.until, rng), int(rng.integers(2**32))
    demands = {kind: _demands(kind, algorithm) for kind in workload.kinds}
    services = tuple(Service(kind.name, Selector(), asked) for kind, asked in demands.items())
    runs = {}
    for label, updates in {EVERY_CHANGE: _BASELINE, **policies}.items():
        settings = Settings(services, updates, timing.interval, host_idle_timeout=math.inf)
        with quiet():
            runs[label] = Run(Simulation(topology, settings, seed), demands).offer(requests, timing)
    baseline = runs[EVERY_CHANGE]
    every_sample = baseline.copy()
    every_sample["updates"] = baseline["samples"]
    every_sample["bandwidth_updates"] = baseline["bandwidth_samples"]

    tally = Tally()
    link_minutes = 2 * len(topology.links) * (timing.until - timing.warm_up) / 60
    for label, run in {EVERY_SAMPLE: every_sample, **runs}.items():
        point = Point(topology.name, label, algorithm.label)
        false_routing = run["routing_failures"] + run["setup_failures"]
        tally.add(point, ACCEPTED, run["accepted_bps"], run["offered_bps"])
        tally.add(point, GAIN, run["accepted_bps"] - baseline["accepted_bps"], run["offered_bps"])
        tally.add(point, BROKEN, run["seconds_over_limit"], run["seconds_with_limit"])
        tally.add(point, FALSE_ROUTING, false_routing, run["requests"])
        tally.add(point, UPDATES, run["updates"], link_minutes)
        tally.add(point, BANDWIDTH_UPDATES, run["bandwidth_updates"], link_minutes)
    return tally


class Run:
    """Reserves and releases flows, and judges each by its true delay once a second."""

    def __init__(self, simulation: Simulation, demands: dict[Kind, Demands]) -> None:
        self._simulation = simulation
        self._reservations = simulation.controller.reservations
        self._demands = demands
        self._counts: Counter[str] = Counter()
        self._limits: dict[Flow, float] = {}
        simulation.schedule.every(lambda: 1.0, self._judge)

    def offer(self, requests: Sequence[Request], timing: Timing) -> Counter[str]:
        """Return what was counted after the warm-up."""
        schedule = self._simulation.schedule
        for number, request in enumerate(requests):
            schedule.after(request.at - schedule.now, partial(self._ask, request, number))
        self._simulation.run_until(timing.warm_up)
        before = self._totals()
        self._simulation.run_until(timing.until)
        return self._totals() - before

    def _ask(self, request: Request, number: int) -> None:
        simulation, demands = self._simulation, self._demands[request.kind]
        admissions = simulation.journal.counts["admissions"]
        high, low = divmod(number, _PORTS)
        selector = Selector(None, None, UDP, range(high, high + 1), range(low, low + 1))
        src, dst = map(simulation.address, request.ends)
        self._reservations.reserve(src, dst, selector, demands, None, partial(self._start, request))
        self._counts["requests"] += 1
        self._counts["offered_bps"] += demands.bandwidth_bps
        if simulation.journal.counts["admissions"] > admissions:
            self._counts["accepted_bps"] += demands.bandwidth_bps

    def _start(self, request: Request, answer: Flow | Rejection) -> None:
        if isinstance(answer, Flow):
            if request.kind.max_delay_ms is not None:
                self._limits[answer] = request.kind.max_delay_ms
            self._simulation.schedule.after(request.duration, partial(self._end, answer))

    def _end(self, flow: Flow) -> None:
        self._limits.pop(flow, None)
        self._reservations.release(flow.id, lambda answer: None)

    def _judge(self) -> None:
        delay_ms = self._simulation.true_delay_ms
        self._counts["seconds_with_limit"] += len(self._limits)
        self._counts["seconds_over_limit"] += sum(
            delay_ms(f) > ms for f, ms in self._limits.items()
        )

    def _totals(self) -> Counter[str]:
        totals = self._counts + self._simulation.journal.counts
        for link in self._simulation.controller.context.topology.links.values():
            totals["bandwidth_samples"] += link.policies[BANDWIDTH].samples
            totals["bandwidth_updates"] += link.policies[BANDWIDTH].updates
        return totals


def _demands(kind: Kind, algorithm: Choice) -> Demands:
    if algorithm.label == FEWEST_HOPS:
        return Demands(kind.bandwidth_mbps, algorithm="exact", minimize="hops")
    parameters = tuple(algorithm.parameters.items())
    return Demands(
        kind.bandwidth_mbps, kind.max_delay_ms, algorithm=algorithm.name, parameters=parameters
    )


@contextmanager
def quiet() -> Iterator[None]:
    """The controller would warn of every flow that passes its limit."""
    log = logging.getLogger("qos_app")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def findings(results: Results) -> Iterator[str]:
    (case,), algorithm = results.cases, results.xs[0]
    rates = {name: results.curve(UPDATES, case, name)[algorithm].value for name in results.series}
    sample, change = rates.pop(EVERY_SAMPLE), rates.pop(EVERY_CHANGE)
    for policy, rate in rates.items():
        fewer = "no updates"
        if rate:
            fewer = f"{sample / rate:.1f} times fewer updates than {EVERY_SAMPLE}"
            fewer += f" ({change / rate:.1f} times fewer than {EVERY_CHANGE})"
        gain = results.get(GAIN, case, policy, algorithm)
        yield f"With {algorithm}, {policy} sends {fewer}; accepted demand moves by {gain} points."


EXPERIMENT = Experiment(
    name="whole-loop",
    title="The whole loop: update policies and algorithms in the controller",
    claim="Our own target: the defaults (rate-distortion, HMPR) send at least 10 times fewer "
    "updates than advertising every sample, within one point of its accepted demand.",
    plan=plan,
    trials=(2, 3, 10),
    measures=(ACCEPTED, GAIN, BROKEN, FALSE_ROUTING, UPDATES, BANDWIDTH_UPDATES),
    findings=findings,
    x_label="algorithm",
    series_label="policy",
    takes=("topology", "algorithms", "policies", "load"),
    algorithms=f"hmpr,bkeb,deb,exact,{FEWEST_HOPS}",
    policies="rate-distortion:classes=3,rate-distortion:classes=4,equal-class:classes=3,"
    "exponential-class:classes=3,threshold,periodic",
)
