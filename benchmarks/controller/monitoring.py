"""How often the links that carry bookings are probed and polled, as the switches see it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from time import monotonic

from benchmarks.controller.bench import Bench, Options, Row, bench
from benchmarks.controller.load import wire
from benchmarks.controller.load.network import BenchmarkError, Network, mesh
from benchmarks.controller.load.switch import Port, Switch
from benchmarks.controller.load.traffic import random_flows, set_up
from benchmarks.controller.process import OURS

SETTLE_TIME = 2
_FLOWS_PER_SWITCH = 10
_SILENCED_LINKS = 5
# The controller's timers run on a tick of 10 ms, and each period counts from the last one's run.
_ONE_SECOND = 1.02

Times = dict[Port | Switch, list[float]]


def monitoring(options: Options) -> Iterator[Row]:
    size = options.scale_switches
    with bench(OURS, mesh(size), options) as run:
        run.discover()
        run.announce_hosts()
        count = _FLOWS_PER_SWITCH * size
        set_up(run.network, list(islice(random_flows(run.network.hosts), count)))
        where = f"{size:,} switches, {count:,} flows"
        yield from monitoring_rows(run, options, where)
        yield from run.troubles()
        yield _silence_row(run, where)


def monitoring_rows(run: Bench, options: Options, where: str) -> Iterator[Row]:
    booked = _booked_ports(run)
    run.network.run_for(SETTLE_TIME)
    with _watched(run.network) as times, run.controller.measure(f"idle with {where}") as usage:
        run.network.run_for(options.steady_seconds)
    ends = {end.switch for port in booked for end in (port, port.peer) if end}
    for what, subjects in ("probes", booked), ("polls", ends):
        worst = max(_mean_gap(times[each]) for each in subjects)
        figures = f"the worst mean, of {len(booked):,} booked link directions"
        yield Row(f"{where}: time between {what}", figures, worst, " s", at_most=_ONE_SECOND)
    cores = usage.cpu_seconds / usage.seconds
    yield Row(f"{where}: monitoring", "", cores, " cores", at_most=1)
    yield Row(
        f"{where}: false link losses", "", run.controller.log().count(" is down: "), "", at_most=0
    )


def _booked_ports(run: Bench) -> list[Port]:
    sources = [link["src"] for link in run.get("/v1/links") if link["reserved_mbps"]]
    if not sources:
        raise BenchmarkError("no link has a booking")
    return [run.network.switches[at["dpid"] - 1].ports[at["port"]] for at in sources]


@contextmanager
def _watched(network: Network) -> Iterator[Times]:
    """Gives the times at which each port sends a probe, and each switch is polled."""
    times: Times = defaultdict(list)
    usual = {switch: dict(switch.handlers) for switch in network.switches}

    def packet_out(switch: Switch, xid: int, body: bytes) -> None:
        usual[switch][wire.PACKET_OUT](xid, body)
        if port := switch.ports.get(wire.word(body, 20)):
            times[port].append(monotonic())

    def multipart(switch: Switch, xid: int, body: bytes) -> None:
        usual[switch][wire.MULTIPART_REQUEST](xid, body)
        if body[1] == wire.PORT_COUNTERS:
            times[switch].append(monotonic())

    watchers: dict[int, Callable[[Switch, int, bytes], None]]
    watchers = {wire.PACKET_OUT: packet_out, wire.MULTIPART_REQUEST: multipart}
    for switch in network.switches:
        switch.handlers |= {kind: partial(watch, switch) for kind, watch in watchers.items()}
    try:
        yield times
    finally:
        for switch, handlers in usual.items():
            switch.handlers = handlers


def _mean_gap(times: list[float]) -> float:
    return (times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else float("inf")


def _silence_row(run: Bench, where: str) -> Row:
    """The proof that the probes are also read: three of them missing end a link."""
    booked, links = _booked_ports(run), run.get("/v1/stats")["links"]
    silenced = booked[:: len(booked) // _SILENCED_LINKS or 1]
    for port in silenced:
        port.peer = None
    began_at = monotonic()
    run.wait_for_count("links", links - len(silenced))
    figures, seconds = f"the last of {len(silenced)}", monotonic() - began_at
    return Row(f"{where}: a silent booked link is dropped after", figures, seconds, " s", at_most=4)
