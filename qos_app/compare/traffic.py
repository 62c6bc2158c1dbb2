"""From a traffic matrix to the requests that every algorithm is offered.

The matrix is cut into shares. Each share always has one flow: when it ends, the next one asks for
the same bandwidth. So the load on offer is the matrix at every moment, while flows come and go.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from qos_app.experiments.bound import Matrix, Pair
from qos_app.formats import Topology

SHORTEST_FLOW_S = 1.0
_PAUSE_S = 0.1
_RAMP_SHARE = 0.8
_PAIRS_PER_FLOW = 3


class Limit(NamedTuple):
    packet_ms: float
    """A packet that takes longer is late."""
    asked_ms: float
    """What the controller is asked for. Its small probes cross a slow link sooner than packets."""


class Request(NamedTuple):
    start: float
    end: float
    src: str
    dst: str
    mbps: float
    limit: Limit | None
    phase: float
    """Where its first packet falls in the time between two, from 0 to 1."""

    def megabits(self, since: float, until: float) -> float:
        """What it asks for within these times."""
        return self.mbps * max(0.0, min(self.end, until) - max(self.start, since))


def gravity(topology: Topology) -> Matrix:
    """Traffic between two nodes with hosts is the product of their links' capacities."""
    mass = {node.name: 0.0 for node in topology.nodes if node.hosts}
    for link in topology.links:
        for way in link.directions():
            if way.src in mass:
                mass[way.src] += way.capacity_mbps
    total = sum(mass.values()) or 1.0
    return {(a, b): mass[a] * mass[b] / total for a in mass for b in mass if a != b}


def thinned(matrix: Matrix, most: int, rng: Generator) -> Matrix:
    """At most so many pairs with the same total. Large demands stay, and small ones are drawn.

    A small one is drawn with a chance in proportion to its size, so on average nothing changes.
    """
    if len(matrix) <= most:
        return matrix
    pairs, sizes = list(matrix), np.array(list(matrix.values()))
    order = np.argsort(-sizes, kind="stable")
    levels = np.cumsum(sizes[order][::-1])[::-1][:most] / np.arange(most, 0, -1)
    kept = int(np.argmax(sizes[order[:most]] <= levels))
    # Evenly spaced draws over the pairs in their own order keep each source's total, too.
    small, level = np.sort(order[kept:]), float(levels[kept])
    marks = (rng.random() + np.arange(most - kept)) * level
    drawn = small[np.searchsorted(np.cumsum(sizes[small]), marks).clip(max=len(small) - 1)]
    large = {pairs[index]: matrix[pairs[index]] for index in order[:kept]}
    return large | {pairs[index]: level for index in drawn}


def shares(full: Matrix, load: float, flows: int, rng: Generator) -> list[tuple[Pair, float]]:
    """Cut `load` times the matrix into parts, none above 1 / `flows` of the matrix's total."""
    largest = sum(full.values()) / flows
    parts = []
    for pair, mbps in thinned(full, _PAIRS_PER_FLOW * flows, rng).items():
        count = math.ceil(mbps * load / largest - 1e-9) or 1
        # The controller books whole bits a second.
        parts += [(pair, max(1, math.floor(mbps * load / count * 1e6)) / 1e6)] * count
    return parts


def requests(
    parts: list[tuple[Pair, float]],
    limits: Mapping[Pair, Limit],
    warm_up_s: float,
    until_s: float,
    hold_s: float,
    rng: Generator,
) -> list[Request]:
    """The first flows come in random order during the warm-up. Flows last `hold_s` on average."""
    made = []
    for pair, mbps in parts:
        start = rng.uniform(0, _RAMP_SHARE * warm_up_s)
        while start < until_s:
            end = start + SHORTEST_FLOW_S + rng.exponential(hold_s - SHORTEST_FLOW_S)
            made.append(Request(start, end, *pair, mbps, limits.get(pair), rng.random()))
            start = end + _PAUSE_S
    return sorted(made)


def events(offered: list[Request], until_s: float) -> list[tuple[float, bool, int]]:
    """In order of time: when, whether it starts or ends, and the number of the request."""
    starts = [(request.start, True, number) for number, request in enumerate(offered)]
    ends = [(r.end, False, number) for number, r in enumerate(offered) if r.end < until_s]
    return sorted(starts + ends)


def ports_of(number: int) -> tuple[int, int]:
    """The UDP ports of a request's packets. Its source port tells it from others."""
    return 10_000 + number % 50_000, 5001
