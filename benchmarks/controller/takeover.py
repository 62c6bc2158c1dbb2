"""A controller takes over a large store, and the switches that carry its reservations."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from time import monotonic

from benchmarks.controller.bench import Bench, Options, Row
from benchmarks.controller.load import wire
from benchmarks.controller.load.hosts import Flow
from benchmarks.controller.load.network import BenchmarkError, Network, mesh
from benchmarks.controller.load.table import Rule
from benchmarks.controller.load.traffic import verify
from benchmarks.controller.process import OURS, Process, running
from benchmarks.controller.stores import etcd_with, reserved_flows, sqlite_with, texts_of

Filler = Callable[[dict[str, str]], AbstractContextManager[str]]

_LOGGING = replace(OURS, arguments=("--default-log-level=20", *OURS.arguments))
_HEALTH_PERIOD = 0.02
_PATIENCE = 180
# Longer than the controller keeps rules that nothing has claimed.
_AFTERMATH = 22
_LEASE_THIRD = 1.0
_SLACK = 1.2


@dataclass
class Outcome:
    active_after: float = 0.0
    confirmed_after: float = 0.0
    longest_health: float = 0.0
    memory_mb: float = 0.0
    log_lines: int = 0
    terms: int = 0
    changed_rules: int = 0


def takeover(options: Options) -> Iterator[Row]:
    return _rows("takeover", etcd_with, options)


def restart(options: Options) -> Iterator[Row]:
    return _rows("restart", sqlite_with, options)


def _rows(name: str, filled: Filler, options: Options) -> Iterator[Row]:
    times = []
    for count in options.stored_reservations:
        outcome, troubles = _measure(filled, count, options)
        row = partial(_row, f"{name}, {count:,} reservations")
        yield row("until it is active", outcome.active_after, " s")
        yield row("until all are confirmed", outcome.confirmed_after, " s")
        yield row("longest wait for health", outcome.longest_health, " s", _LEASE_THIRD)
        yield row("peak memory", outcome.memory_mb, " MB")
        yield row("lines in the log", outcome.log_lines, "")
        yield row("leases lost", max(0, outcome.terms - 1), "", 0)
        yield row("reservations' rules changed", outcome.changed_rules, "", 0)
        yield from troubles
        times.append(outcome.confirmed_after)
    fewest, most = options.stored_reservations[0], options.stored_reservations[-1]
    if most > fewest:
        measure = f"{name}, {most / fewest:g} times the store: time"
        figures = f"{times[0]:.3g} to {times[-1]:.3g}"
        yield Row(measure, figures, times[-1] / times[0], at_most=most / fewest * _SLACK)


def _row(where: str, what: str, value: float, unit: str, at_most: float | None = None) -> Row:
    return Row(f"{where}: {what}", "", value, unit, at_most=at_most)


def _measure(filled: Filler, count: int, options: Options) -> tuple[Outcome, list[Row]]:
    outcome = Outcome()
    with ExitStack() as stack:
        network = stack.enter_context(closing(Network(mesh(options.store_switches), 0)))
        flows = reserved_flows(network, count)
        config = {"store": stack.enter_context(filled(texts_of(network, flows)))}

        def start() -> Bench:
            starting = partial(stack.enter_context, running(_LOGGING, config))
            return Bench(network.meanwhile(starting), network)

        first = start()
        network.controller_port = first.controller.openflow_port
        with first.controller.measure(f"{count} reservations, on empty switches"):
            network.connect()
            _wait_until_confirmed(first, flows)
        standby = start() if filled is etcd_with else None
        network.on_flow_mod = partial(_count_change, outcome)

        began_at = monotonic()
        first.controller.child.terminate()
        network.run_until(lambda: first.controller.child.poll() is not None, "it to stop")
        for switch in network.switches:
            switch.disconnect()
        run = standby or start()
        network.controller_port = run.controller.openflow_port
        with _health_watched(run.controller, outcome):
            with run.controller.measure(f"{count} reservations, taken over"):
                network.connect()
                run.wait_for(lambda: run.get("/v1/health")["role"] == "active", "its role")
                outcome.active_after = monotonic() - began_at
                _wait_until_confirmed(run, flows)
                outcome.confirmed_after = monotonic() - began_at
            network.run_for(min(_AFTERMATH, 1.1 * options.steady_seconds))
        verify(network, flows[:: max(1, count // 20)])
        log = run.controller.log()
        outcome.log_lines, outcome.terms = log.count("\n"), log.count("controller is active")
        outcome.memory_mb = run.controller.memory_mb(peak=True)
        stats = run.get("/v1/stats")
        counts = {**stats["faults"], "moves": stats["moves"], "links lost": log.count(" is down: ")}
        troubles = [Row(f"unexpected: {k}", "", n, "", at_most=0) for k, n in counts.items() if n]
    return outcome, troubles


def _wait_until_confirmed(run: Bench, flows: list[Flow]) -> None:
    """Listing them all is dear, so it waits for the newest first."""

    def are_active(query: str, count: int) -> bool:
        status, _ = run.request("GET", "/v1/reservations?limit=1")
        return status == 200 and len(run.get(f"/v1/reservations?{query}")) == count

    def newest_is_active() -> bool:
        newest = f"offset={len(flows) - 1}"
        return are_active(newest, 1) and run.get(f"/v1/flows?{newest}")[0]["state"] == "active"

    run.wait_for(newest_is_active, "the newest reservation", _PATIENCE)
    all_active = f"state=active&offset={len(flows) - 1}"
    run.wait_for(partial(are_active, all_active, 1), "every reservation", _PATIENCE)


def _count_change(outcome: Outcome, body: bytes) -> None:
    is_a_reservations = any(
        field == wire.UDP_SRC for field, _, _ in wire.match_fields(Rule(body).match)
    )
    outcome.changed_rules += is_a_reservations


@contextmanager
def _health_watched(controller: Process, outcome: Outcome) -> Iterator[None]:
    is_over, errors = threading.Event(), []

    def watch() -> None:
        while not is_over.wait(_HEALTH_PERIOD):
            asked_at = monotonic()
            try:
                controller.get("/v1/health")
            except (BenchmarkError, OSError) as error:
                errors.append(error)
            outcome.longest_health = max(outcome.longest_health, monotonic() - asked_at)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        is_over.set()
        watcher.join()
    if errors:
        raise BenchmarkError(f"health was not answered: {errors[0]}")
