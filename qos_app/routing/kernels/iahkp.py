"""IAHKP: the all-hops table, one more path for each node and hop count in every iteration.

Cheng's dissertation (NJIT, 2005), section 7.2.1. The paper finds the next path of an entry by a
counter for each neighbour. Here the candidates that those counters point at wait in a heap for
each entry, which picks the same path and spares the entries where nothing waits.
"""

import numpy as np

from qos_app.routing.arrays import Adjacency, Floats, FloatTable, Ints, IntTable
from qos_app.routing.kernels.jit import inlined, kernel
from qos_app.routing.kernels.labels import (
    FIRST_ROOM,
    NONE,
    STEPS,
    doubled_floats,
    doubled_ints,
    extend,
    feasible,
    may_grow,
    visits,
    write,
)

_LEFT, _RIGHT = 3, 4  # columns of a waiting label: its children in a skew heap
TAKEN = -2  # in the column _LEFT, once the label is in the table
_COUNT, _WAITING, _LEVELS = range(3)
_STEPS_A_LINK = 5  # a loop check and two skew heaps make a link this much dearer than elsewhere


class AllHops:
    """A table that grows by iterations. Paths that cannot stay under `ceiling` are left out."""

    def __init__(
        self,
        graph: Adjacency,
        origin: int,
        goal: int,
        weight: Floats,
        remaining: Floats,
        ceiling: float,
        max_hops: int,
    ) -> None:
        self._search = graph, goal, weight, remaining, ceiling, max_hops
        self.labels: IntTable = np.empty((FIRST_ROOM + len(weight), 5), np.int32)
        self._total: FloatTable = np.empty((len(self.labels), 1))
        self._waiting: IntTable = np.empty((32, len(remaining)), np.int32)  # [hop, node]
        self._first_hop: Ints = np.full(len(remaining), len(remaining), np.int32)
        self._counts: Ints = np.array((1, 1, 1), np.int32)
        self.labels[0] = NONE, NONE, origin, NONE, NONE
        self._total[0] = 0.0
        self._waiting[0] = NONE
        self._waiting[0, origin] = self._first_hop[origin] = 0

    @property
    def complete(self) -> bool:
        """Whether every loop-free path under the ceiling is in the table."""
        return not self._counts[_WAITING]

    def taken(self) -> list[int]:
        rows = self.labels[: self._counts[_COUNT], _LEFT] == TAKEN
        return [int(label) for label in np.flatnonzero(rows)]

    def iterate(self, weights: FloatTable, limits: Floats, work: Floats) -> int:
        """Run one iteration, up to the first feasible label at the goal; return it, or NONE."""
        self.labels, self._total, self._waiting, label = _iterate(
            *self._search,
            weights,
            limits,
            self.labels,
            self._total,
            self._waiting,
            self._first_hop,
            self._counts,
            work,
        )
        return label


@inlined
def _merged(labels: IntTable, total: FloatTable, one: int, other: int) -> int:
    """Merge two skew heaps and return the root."""
    if one == NONE or other == NONE:
        return max(one, other)
    if total[other, 0] < total[one, 0]:
        one, other = other, one
    root = one
    while other != NONE:
        child = int(labels[one, _RIGHT])
        if child == NONE or total[other, 0] < total[child, 0]:
            child, other = other, child
        labels[one, _RIGHT] = labels[one, _LEFT]
        labels[one, _LEFT] = child
        one = child
    return root


@kernel
def _iterate(
    graph: Adjacency,
    goal: int,
    weight: Floats,
    remaining: Floats,
    ceiling: float,
    max_hops: int,
    weights: FloatTable,
    limits: Floats,
    labels: IntTable,
    total: FloatTable,
    waiting: IntTable,
    first_hop: Ints,
    counts: Ints,
    work: Floats,
) -> tuple[IntTable, FloatTable, IntTable, int]:
    hop = 0
    while hop < counts[_LEVELS]:
        size = labels.nbytes + total.nbytes + waiting.nbytes
        if counts[_COUNT] + len(weight) > len(labels) and may_grow(work, size):
            labels, total = doubled_ints(labels), doubled_floats(total)
        if hop + 1 == len(waiting) and may_grow(work, size):
            waiting = doubled_ints(waiting)
        work[STEPS] -= 1 + len(remaining) // 8  # for scanning the row
        if work[STEPS] < 0:
            break
        if hop + 1 == counts[_LEVELS]:
            for node in range(len(remaining)):
                waiting[hop + 1, node] = NONE
        for node in range(len(remaining)):
            label = waiting[hop, node]
            if label == NONE:
                continue
            waiting[hop, node] = _merged(labels, total, labels[label, _LEFT], labels[label, _RIGHT])
            labels[label, _LEFT] = TAKEN
            counts[_WAITING] -= 1
            if node == goal and feasible(labels, label, weights, limits):
                return labels, total, waiting, label
            if node == goal or hop == max_hops:
                continue
            work[STEPS] -= _STEPS_A_LINK * (graph.first[node + 1] - graph.first[node])
            for slot in range(graph.first[node], graph.first[node + 1]):
                link, far = graph.link[slot], graph.far[slot]
                there = total[label, 0] + weight[link]
                if there + remaining[far] > ceiling:
                    continue
                if visits(labels, label, far, hop + 1 - first_hop[far]):
                    continue
                new = counts[_COUNT]
                write(labels, new, label, link, far)
                labels[new, _LEFT] = labels[new, _RIGHT] = NONE
                total[new, 0] = there
                waiting[hop + 1, far] = _merged(labels, total, waiting[hop + 1, far], new)
                first_hop[far] = min(first_hop[far], hop + 1)
                counts[_COUNT] += 1
                counts[_WAITING] += 1
                counts[_LEVELS] = max(counts[_LEVELS], hop + 2)
        hop += 1
    return labels, total, waiting, NONE


@kernel
def first_arrivals(
    graph: Adjacency, origin: int, weight: Floats, weights: FloatTable, limits: Floats
) -> Ints:
    """Return each node's last link on the first path that the table would take to it.

    That is the lightest of those with the fewest hops. Where it is not feasible, the link is NONE.
    """
    node_count = len(graph.first) - 1
    via = np.full(node_count, NONE, np.int32)
    hops = np.full(node_count, node_count, np.int32)
    total = np.full(node_count, np.inf)
    totals = np.zeros((node_count, len(limits)))
    hops[origin], total[origin] = 0, 0.0
    hop = deepest = 0
    while hop <= deepest:
        for node in range(node_count):  # in the order of `_iterate`, so that ties fall alike
            if hops[node] != hop:
                continue
            if node != origin:
                extend(totals, node, graph.near[via[node]], weights, via[node])
                for metric in range(len(limits)):
                    if totals[node, metric] > limits[metric]:
                        via[node] = NONE
            for slot in range(graph.first[node], graph.first[node + 1]):
                link, far = graph.link[slot], graph.far[slot]
                there = total[node] + weight[link]
                if hops[far] > hop and there < total[far]:
                    via[far], total[far], hops[far], deepest = link, there, hop + 1, hop + 1
        hop += 1
    return via
