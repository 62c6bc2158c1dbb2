"""The whole loop: flows from a demand matrix, offered to the control core under each update policy.

Every policy and algorithm meets the same requests, whose sizes shift twice. Two controls frame the
policies: one advertises every change, and one never updates.

The controller hides stale state, since it searches again on the exact values after false routing.
So each run is made twice, and in the second a request that met false routing is lost.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from numpy.random import Generator

from qos_app.control.common.match import UDP, Selector
from qos_app.control.common.settings import Demands, Service, Settings
from qos_app.control.flows.flow import Flow
from qos_app.control.network.linkview import BANDWIDTH
from qos_app.control.requests import reservations
from qos_app.control.requests.register import Terms
from qos_app.control.requests.rejection import Rejection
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
from qos_app.experiments.simulation import Simulation, quiet
from qos_app.experiments.update_testbed import (
    ACCEPTED,
    ACCEPTED_AT_ONCE,
    BANDWIDTH_UPDATES,
    CONTROLS,
    EVERY_CHANGE,
    FALSE_ROUTING,
    SIZE_SHIFTS,
    UPDATES,
    add_share_of_demand,
    workloads,
)
from qos_app.experiments.workload import Kind, Request, Workload
from qos_app.formats import Topology
from qos_app.linkstate import PolicySettings

FEWEST_HOPS = "fewest-hops"
"""Books bandwidth on the shortest path that has it, and knows nothing of delay limits."""
_PORTS = 65_535
_TIMES_FEWER, _POINTS_LOST = 10, 1

GAIN = Measure(
    "accepted_gain",
    "the same, less every change's (points)",
    scale=100,
    digits=1,
    plot=None,
    signed=True,
)
BROKEN = Measure("broken_limits_percent", "time over the delay limit (%)", scale=100, plot=None)


class Timing(NamedTuple):
    interval: float
    warm_up: float
    until: float


def plan(options: Options) -> Iterator[Trial]:
    get_ready([c for c in options.algorithms if c.label != FEWEST_HOPS], ("delay_ms",), None)
    policies = {choice.label: choice.policy_settings() for choice in options.policies}
    timing = options.pick(Timing(5, 15, 45), Timing(5, 60, 360), Timing(1, 60, 900))
    for topology, workload in workloads(options):
        for algorithm in options.algorithms:
            yield partial(trial, topology, workload, timing, algorithm, policies | CONTROLS)


def trial(
    topology: Topology,
    workload: Workload,
    timing: Timing,
    algorithm: Choice,
    policies: dict[str, PolicySettings],
    rng: Generator,
) -> Tally:
    requests = workload.requests(timing.until, rng, SIZE_SHIFTS)
    seed = int(rng.integers(2**32))
    # The controller is configured for the sizes of the first phase, and must learn the others.
    services = tuple(
        Service(kind.name, Selector(), _demands(kind, algorithm)) for kind in workload.kinds
    )

    def offer(updates: PolicySettings, searches_again: bool) -> Counter[str]:
        settings = Settings(services, updates, timing.interval, host_idle_timeout=math.inf)
        with quiet():
            run = Run(Simulation(topology, settings, seed), algorithm, searches_again)
            return run.offer(requests, timing)

    at_once = {label: offer(updates, False)["accepted_bps"] for label, updates in policies.items()}
    tally = Tally()
    link_minutes = 2 * len(topology.links) * (timing.until - timing.warm_up) / 60
    for label, updates in policies.items():
        run, point = offer(updates, True), Point(topology.name, label, algorithm.label)
        tally.add(point, UPDATES, run["updates"], link_minutes)
        tally.add(point, BANDWIDTH_UPDATES, run["bandwidth_updates"], link_minutes)
        tally.add(point, FALSE_ROUTING, _false_routing(run), run["requests"])
        tally.add(point, BROKEN, run["seconds_over_limit"], run["seconds_with_limit"])
        for measure, bps in (
            (ACCEPTED, run["accepted_bps"]),
            (ACCEPTED_AT_ONCE, at_once[label]),
            (GAIN, at_once[label] - at_once[EVERY_CHANGE]),
        ):
            add_share_of_demand(tally, point, measure, bps, run["offered_bps"], run["requests"])
    return tally


def _false_routing(counts: Mapping[str, int]) -> int:
    return counts["routing_failures"] + counts["setup_failures"]


class Run:
    """Reserves and releases flows, and judges each by its true delay once a second."""

    def __init__(self, simulation: Simulation, algorithm: Choice, searches_again: bool) -> None:
        self._simulation = simulation
        self._reservations = simulation.controller.reservations
        self._algorithm = algorithm
        self._searches_again = searches_again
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
        simulation, demands = self._simulation, _demands(request.kind, self._algorithm)
        counts = simulation.journal.counts
        admissions, false_routing = counts["admissions"], _false_routing(counts)
        high, low = divmod(number, _PORTS)
        selector = Selector(None, None, UDP, range(high, high + 1), range(low, low + 1))
        src, dst = map(simulation.address, request.ends)

        # The answer waits for the switches, so `is_lost` is known by then.
        def start(answer: Flow | Rejection) -> None:
            self._start(request._replace(duration=0) if is_lost else request, answer)

        is_lost = False
        self._reservations.reserve(
            reservations.Request(src, dst, selector, Terms(demands)), None, start
        )
        is_lost = not self._searches_again and _false_routing(counts) > false_routing
        self._counts["requests"] += 1
        self._counts["offered_bps"] += demands.bandwidth_bps
        if counts["admissions"] > admissions and not is_lost:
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
            totals["bandwidth_updates"] += link.policies[BANDWIDTH].updates
        return totals


def _demands(kind: Kind, algorithm: Choice) -> Demands:
    if algorithm.label == FEWEST_HOPS:
        return Demands(kind.bandwidth_mbps, algorithm="exact", minimize="hops")
    parameters = tuple(algorithm.parameters.items())
    return Demands(
        kind.bandwidth_mbps, kind.max_delay_ms, algorithm=algorithm.name, parameters=parameters
    )


def findings(results: Results) -> Iterator[str]:
    algorithm = results.xs[0]
    for case in results.cases:
        rates = {name: results.curve(UPDATES, case, name)[algorithm] for name in results.series}
        baseline = rates.pop(EVERY_CHANGE).value
        for policy, rate in rates.items():
            if (gain := results.get(GAIN, case, policy, algorithm)) is None:
                continue
            fewer = f"{baseline / rate.value:.1f} times fewer" if rate.value else "no"
            is_met = rate.value * _TIMES_FEWER <= baseline and gain.value >= -_POINTS_LOST
            yield (
                f"On {case} with {algorithm}, {policy} sends {fewer} updates, and accepted demand "
                f"moves by {gain} points: {'met' if is_met else 'missed'}."
            )


EXPERIMENT = Experiment(
    name="whole-loop",
    title="The whole loop: update policies and algorithms in the controller",
    claim="Our own target: the defaults (rate-distortion, HMPR) send a tenth of the updates of "
    "advertising every change, and with no second search stay within one point of its accepted "
    "demand.",
    plan=plan,
    trials=(2, 3, 10),
    measures=(UPDATES, BANDWIDTH_UPDATES, FALSE_ROUTING, ACCEPTED, ACCEPTED_AT_ONCE, GAIN, BROKEN),
    findings=findings,
    x_label="algorithm",
    series_label="policy",
    takes=("topology", "algorithms", "policies", "load"),
    algorithms="hmpr",
    policies="rate-distortion,rate-distortion:classes=6:reach=2,exponential-class:classes=6,"
    "threshold",
)
