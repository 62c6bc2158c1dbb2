"""Switches, their links and hosts, and the one loop that serves them all."""

import selectors
from array import array
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import count, cycle
from time import monotonic
from typing import Any, TypeVar

import networkx as nx

from benchmarks.controller.load.hosts import Host
from benchmarks.controller.load.switch import Port, Switch

T = TypeVar("T")
Link = tuple[Port, Port]

# Open vSwitch asks after this much silence, and hangs up after as long again.
ECHO_PERIOD = 5.0
# Under Ryu's backlog of 50, past which the kernel makes a caller wait for a second.
_CONNECTING_AT_ONCE = 32
LONGEST_WAIT = 0.002
_REDIAL_TIME = 1.0


class BenchmarkError(Exception):
    """The run went wrong, so its figures would mean nothing."""


def mesh(switches: int) -> Any:
    """A connected random graph with twice as many links as switches; the same one each time."""
    graphs = (nx.random_regular_graph(4, switches, seed) for seed in count())
    return next(filter(nx.is_connected, graphs))


class Network:
    """Node n of the graph is dpid n + 1. Nothing is served between calls of `step`."""

    def __init__(self, graph: Any, controller_port: int, host_ports: int = 2) -> None:
        self.controller_port = controller_port
        self.selector = selectors.DefaultSelector()
        self.unflushed: set[Switch] = set()
        self.switches = [Switch(self, node + 1) for node in range(len(graph))]
        self.host_ports = [s.add_port() for s in self.switches for _ in range(host_ports)]
        self.hosts = [Host(number, port) for number, port in enumerate(self.host_ports, 1)]
        self.links = [self.add_link(one, other) for one, other in graph.edges]
        self.echo_times = array("d")
        self.dropped_connections = 0
        self.resent_packets = 0
        self.on_packet_out: Callable[[bytes], None] = lambda frame: None
        self.on_flow_mod: Callable[[bytes], None] = lambda body: None
        self._echo_turns = cycle(self.switches)
        self._echo_due = monotonic()
        self._redials: deque[tuple[float, Switch]] = deque()
        self._helper = ThreadPoolExecutor(1)

    def close(self) -> None:
        for switch in self.switches:
            switch.disconnect()
        self.selector.close()
        self._helper.shutdown(wait=False)

    def add_link(self, one: int, other: int) -> Link:
        a, b = self.switches[one].add_port(), self.switches[other].add_port()
        a.peer, b.peer = b, a
        return a, b

    def set_link(self, link: Link, is_up: bool) -> None:
        for port in link:
            port.switch.set_port(port, is_up)

    def connect(self) -> None:
        waiting: list[Switch] = []

        def few_are_waiting() -> bool:
            waiting[:] = [switch for switch in waiting if not switch.is_greeted]
            return len(waiting) < _CONNECTING_AT_ONCE

        for switch in self.switches:
            self.run_until(few_are_waiting, "the controller's greeting")
            switch.connect()
            waiting.append(switch)

    def dropped(self, switch: Switch) -> None:
        """The controller hung up. The switch will call again, as a real one does."""
        self.dropped_connections += 1
        self._redials.append((monotonic() + _REDIAL_TIME, switch))

    @property
    def missed_echoes(self) -> int:
        now = monotonic()
        unanswered = [now - s.echo_sent_at for s in self.switches if s.echo_sent_at is not None]
        return sum(seconds > ECHO_PERIOD for seconds in (*self.echo_times, *unanswered))

    def step(self, wait: float = LONGEST_WAIT) -> None:
        self._flush()
        for key, _ in self.selector.select(wait):
            key.data.read()
        now = monotonic()
        while self._redials and self._redials[0][0] < now:
            self._redials.popleft()[1].connect()
        self._echo_due = max(self._echo_due, now - ECHO_PERIOD)
        while self._echo_due < now:
            self._echo_due += ECHO_PERIOD / len(self.switches)
            next(self._echo_turns).send_echo()
        self._flush()

    def run_until(self, is_done: Callable[[], object], what: str, timeout: float = 60) -> None:
        deadline = monotonic() + timeout
        while not is_done():
            if monotonic() > deadline:
                raise BenchmarkError(f"waited {timeout:g} s in vain for {what}")
            self.step()

    def run_for(self, seconds: float) -> None:
        end = monotonic() + seconds
        while (left := end - monotonic()) > 0:
            self.step(min(left, LONGEST_WAIT))

    def meanwhile(self, action: Callable[[], T]) -> T:
        """Call something that blocks, while the switches go on answering."""
        future = self._helper.submit(action)
        while not future.done():
            self.step()
        return future.result()

    def _flush(self) -> None:
        self.unflushed = {switch for switch in self.unflushed if not switch.flush()}
