"""A large network with many flows, and how time and memory grow on the way there."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from benchmarks.controller.bench import Bench, Options, Row, bench
from benchmarks.controller.load.hosts import Flow
from benchmarks.controller.load.network import BenchmarkError, mesh
from benchmarks.controller.load.traffic import random_flows, set_up, verify
from benchmarks.controller.monitoring import SETTLE_TIME, monitoring_rows
from benchmarks.controller.process import OURS

_ABOUT_TEN = 12
_SAMPLE, _READINGS, _COUNTING_TIME = 50, 2, 400


def scale(options: Options) -> Iterator[Row]:
    size, count = options.scale_switches, options.scale_flows
    with bench(OURS, mesh(size // 10), options) as run:
        small = _cost_of_switches(run, options)
        few = _calls(run, count // 20)
        with run.controller.measure(f"{len(few)} flows on the smaller network"):
            small_rate = set_up(run.network, few).rate
    with bench(OURS, mesh(size), options) as run:
        controller, network = run
        yield from _growth("switches", small, _cost_of_switches(run, options))

        flows = _calls(run, count)
        before_mb = controller.memory_mb()
        with controller.measure(f"the first {count // 10} flows") as first:
            rate = set_up(network, flows[: count // 10]).rate
        figures = f"{small_rate:,.0f} to {rate:,.0f}"
        yield Row("ten times the switches: set-up rate", figures, rate / small_rate, at_least=0.5)
        with controller.measure("the other flows") as rest:
            set_up(network, flows[count // 10 :])
        yield from _growth(
            "flows",
            {"set-up time, s": first.seconds, "memory, MB": first.memory_mb - before_mb},
            {
                "set-up time, s": first.seconds + rest.seconds,
                "memory, MB": rest.memory_mb - before_mb,
            },
        )

        where = f"{size:,} switches, {count:,} flows"
        for switch in network.switches:
            switch.table.times_listed.clear()
        yield from monitoring_rows(run, options, where)
        cores = _idle_cores(run, options, where)
        yield from _memory_rows(run, count, where)
        verify(network, flows)
        slowest = f"slowest of {len(network.echo_times):,}: {max(network.echo_times):.2f} s"
        yield Row(f"{where}: missed echoes", slowest, network.missed_echoes, "", at_most=0)
        yield Row(f"{where}: dropped switches", "", network.dropped_connections, "", at_most=0)
        yield from run.troubles()
    for release in options.releases:
        with bench(release, mesh(size), options) as run:
            _cost_of_switches(run, options)
            with run.controller.measure(f"{count} flows"):
                set_up(run.network, _calls(run, count))
            theirs = _idle_cores(run, options, where)
        figures = f"{cores:.2f} cores; {release.name} {theirs:.2f}"
        yield Row(
            f"{where}: monitoring, against {release.name}", figures, cores / theirs, at_most=1
        )


def _calls(run: Bench, count: int) -> list[Flow]:
    return list(islice(random_flows(run.network.hosts), count))


def _memory_rows(run: Bench, count: int, where: str) -> Iterator[Row]:
    """A flow takes more once it has been counted, and again once anyone reads a flow's bound."""

    def are_counted() -> bool:
        tables = (switch.table for switch in run.network.switches)
        return all(max(table.times_listed.values(), default=0) >= _READINGS for table in tables)

    def newest() -> list[Any]:
        return list(run.get(f"/v1/flows?offset={count - _SAMPLE}"))

    run.wait_for(are_counted, "every flow to be counted", _COUNTING_TIME)
    run.network.run_for(SETTLE_TIME)
    peak_mb = run.controller.memory_mb(peak=True)
    if any(flow["delivery"]["loss"] is None for flow in newest()):
        raise BenchmarkError("the flows were counted, yet their delivery is not known")
    yield Row(f"{where}: peak memory", "", peak_mb, " MB", at_most=1000)

    def have_bounds() -> bool:
        run.network.run_for(SETTLE_TIME)
        return not any("worked out" in str(flow) for flow in newest())

    run.wait_for(have_bounds, "the flows' bounds", _COUNTING_TIME)
    yield Row(f"{where}: peak memory with bounds", "", run.controller.memory_mb(peak=True), " MB")


def _cost_of_switches(run: Bench, options: Options) -> dict[str, float]:
    empty_mb, what = run.controller.memory_mb(), f"{len(run.network.switches)} switches"
    with run.controller.measure(f"discovery of {what}") as discovery:
        run.discover()
    run.announce_hosts()
    return {
        "discovery time, s": discovery.seconds,
        "idle cores": _idle_cores(run, options, what),
        "memory, MB": run.controller.memory_mb() - empty_mb,
    }


def _idle_cores(run: Bench, options: Options, what: str) -> float:
    run.network.run_for(SETTLE_TIME)
    with run.controller.measure(f"idle with {what}") as usage:
        run.network.run_for(options.steady_seconds)
    return usage.cpu_seconds / usage.seconds


def _growth(what: str, small: dict[str, float], large: dict[str, float]) -> Iterator[Row]:
    for cost, before in small.items():
        figures = f"{before:.3g} to {large[cost]:.3g}"
        ratio = large[cost] / before if before > 0 else float("inf")
        yield Row(f"ten times the {what}: {cost}", figures, ratio, at_most=_ABOUT_TEN)
