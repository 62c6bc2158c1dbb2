"""Best-first label setting between bounds from trees. Metric 0 is the cost.

The cost is treated as one more limit, which falls below each path that is found. Every tree of
`priced.whole_trees` then prunes in the same way: a label is of no use if its priced totals and the
tree's together exceed the priced limits. Every tree is also a ready-made way to finish a label.

Labels leave the heap in order of their bound on cost, so a label is dominated as soon as an earlier
one at its node is no worse in the other metrics. With one limit that is a single comparison, as in
BOA* and WC-A*.
"""

import numpy as np
from numba import uint32, uint64

from qos_app.routing.arrays import Adjacency, FloatCube, Floats, FloatTable, Ints, IntTable, Mask
from qos_app.routing.kernels.heap import HEAP_COLUMNS, KEY, TIE, pop, push
from qos_app.routing.kernels.jit import inlined, kernel
from qos_app.routing.kernels.labels import (
    FIRST_ROOM,
    LINK,
    NODE,
    NONE,
    STEPS,
    doubled_floats,
    doubled_ints,
    may_grow,
    trace,
    write,
)

_EARLIER = 3  # column of a label: the one expanded before it at the same node


@kernel
def has_whole_costs(weights: FloatTable) -> bool:
    """Say whether every cost is a whole number, and small enough that sums of them are exact."""
    link = 0
    while link < len(weights) and weights[link, 0] == np.floor(min(weights[link, 0], 1e9)):
        link += 1
    return link == len(weights)


@inlined
def just_below(cost: float, is_whole: bool) -> float:
    """Return the limit that only a cheaper path meets, with a margin for rounding in the bounds."""
    return cost - (0.999 if is_whole else max(cost * 1e-13, 1e-300))


@inlined
def _dominated(
    labels: IntTable, totals: FloatTable, label: int, earlier: int, work: Floats
) -> bool:
    metric_count, label = totals.shape[1], uint64(label)
    if metric_count == 2:  # the latest label has the least second total
        return bool(earlier != NONE and totals[uint64(earlier), 1] <= totals[label, 1])
    compared = 0
    while earlier != NONE:
        metric = 1
        while metric < metric_count and totals[uint64(earlier), metric] <= totals[label, metric]:
            metric += 1
        if metric == metric_count:
            break
        compared += 1
        earlier = labels[uint64(earlier), _EARLIER]
    work[STEPS] -= compared
    return earlier != NONE


@inlined
def _excess(
    totals: FloatTable,
    label: int,
    onward: FloatCube,
    tree: int,
    node: int,
    metric: int,
    limits: Floats,
) -> float:
    """Return how far a label passes one limit if it follows a tree."""
    metric = uint64(metric)
    total = totals[uint64(label), metric] + onward[uint64(node), uint64(tree), metric]
    return float(total - limits[metric])


@inlined
def _promising(
    totals: FloatTable, label: int, onward: FloatCube, node: int, prices: FloatTable, limits: Floats
) -> bool:
    """Say whether no tree rules out that a label can be finished within the limits."""
    worst = max(
        _excess(totals, label, onward, 0, node, 0, limits),
        _excess(totals, label, onward, 1, node, 1, limits),
    )
    tree = 2
    while tree < len(limits) and worst <= 0:
        worst = max(worst, _excess(totals, label, onward, tree, node, tree, limits))
        tree += 1
    while tree < len(prices) and worst <= 0:
        excess = prices[uint64(tree), 0] * _excess(totals, label, onward, tree, node, 0, limits)
        excess += prices[uint64(tree), 1] * _excess(totals, label, onward, tree, node, 1, limits)
        metric = 2
        while metric < len(limits):
            price = prices[uint64(tree), uint64(metric)]
            excess += price * _excess(totals, label, onward, tree, node, metric, limits)
            metric += 1
        worst = max(worst, excess)
        tree += 1
    return worst <= 0


@inlined
def _finishes(
    totals: FloatTable, label: int, onward: FloatCube, tree: int, node: int, limits: Floats
) -> bool:
    """Say whether a label meets the limits if it follows a tree."""
    worst = max(
        _excess(totals, label, onward, tree, node, 0, limits),
        _excess(totals, label, onward, tree, node, 1, limits),
    )
    metric = 2
    while metric < len(limits) and worst <= 0:
        worst = _excess(totals, label, onward, tree, node, metric, limits)
        metric += 1
    return worst <= 0


@inlined
def _cost_to_finish(
    totals: FloatTable,
    label: int,
    via: IntTable,
    tree: int,
    node: int,
    heads: Ints,
    weights: FloatTable,
    limits: Floats,
) -> float:
    """Return the cost of a label that follows a tree's links; infinite if it breaks a limit.

    Where two ways to a node differ only by rounding, the tree's totals may be those of the other.
    """
    total = np.inf
    for metric in range(len(limits) - 1, -1, -1):
        total, link = totals[label, metric], via[tree, node]
        while link != NONE:
            total += weights[uint32(link), metric]
            link = via[uint64(tree), uint32(heads[uint32(link)])]
        if total > limits[metric]:
            return np.inf
    return total


@kernel
def _joined(tails: Ints, heads: Ints, start: Ints, via: Ints, node: int) -> Ints:
    """Follow `start`, then the tree from `node`, and cut out any loop; no total can rise by it."""
    path = np.empty(len(start) + len(via), np.int32)
    length = kept = len(start)
    for position in range(kept):
        path[position] = start[position]
    while via[node] != NONE:
        path[length] = via[node]
        length += 1
        node = heads[via[node]]
        for position in range(kept):
            if tails[start[position]] == node:
                length = kept = position
                break
    return path[:length]


@kernel
def cheapest_within(
    graph: Adjacency,
    heads: Ints,
    source: int,
    weights: FloatTable,
    usable: Mask,
    limits: Floats,
    is_whole: bool,
    prices: FloatTable,
    onward: FloatCube,
    via: IntTable,
    work: Floats,
    most_steps: float,
) -> tuple[Ints, int, bool]:
    """Return the best path found (empty if none), the labels made, and whether the search ended.

    `limits[0]` is lowered to just below that path's cost. `is_whole` says that all costs are.
    """
    labels = np.empty((FIRST_ROOM, 4), np.int32)
    totals = np.empty((len(labels), len(limits)))
    heap = np.empty((len(labels), HEAP_COLUMNS))
    latest = np.full(via.shape[1], NONE, np.int32)
    for column in range(len(limits)):
        totals[0, column] = 0.0
    write(labels, 0, NONE, NONE, source)
    best_label, best_tree, stop = NONE, 0, max(work[STEPS] - most_steps, 0.0)
    size, count, last = 0, 1, uint64(len(limits) - 1)
    # The best new label waits outside the heap, since it is often the next one wanted.
    held, held_bound, held_tie = 0, onward[source, 0, 0], 0.0
    while True:
        is_full = False
        while (size or held != NONE) and work[STEPS] >= stop:
            if held != NONE and size and (heap[0, KEY], heap[0, TIE]) < (held_bound, held_tie):
                size, held = push(heap, size, held_bound, held_tie, held), NONE
            if held == NONE:
                bound, label, size = pop(heap, size)
            else:
                bound, label, held = held_bound, held, NONE
            node = uint32(labels[uint64(label), NODE])
            if bound > limits[0]:
                size = 0
                break
            if _dominated(labels, totals, label, latest[node], work):
                continue
            if not _promising(totals, label, onward, node, prices, limits):
                continue
            first, end = uint32(graph.first[node]), uint32(graph.first[node + uint32(1)])
            if count + np.int64(end - first) > len(labels):
                size, is_full = push(heap, size, bound, -1.0, label), True
                break
            labels[uint64(label), _EARLIER], latest[node] = latest[node], label
            for tree in range(len(via)):
                if _finishes(totals, label, onward, tree, node, limits):
                    cost = _cost_to_finish(totals, label, via, tree, node, heads, weights, limits)
                    if cost < np.inf:
                        best_label, best_tree, limits[0] = label, tree, just_below(cost, is_whole)
            if bound > limits[0]:
                size = 0
                break
            came_from = graph.near[uint32(labels[uint64(label), LINK])] if label else NONE
            work[STEPS] -= end - first
            for slot in range(first, end):
                link, far = uint32(graph.link[slot]), uint32(graph.far[slot])
                if far == came_from or not usable[link]:
                    continue
                new, old, metric = uint64(count), uint64(label), uint64(2)
                totals[new, 0] = totals[old, 0] + weights[link, 0]
                totals[new, 1] = totals[old, 1] + weights[link, 1]
                while metric < uint64(len(limits)):
                    totals[new, metric] = totals[old, metric] + weights[link, metric]
                    metric += uint64(1)
                if _promising(totals, count, onward, far, prices, limits) and not _dominated(
                    labels, totals, count, latest[far], work
                ):
                    write(labels, count, label, link, far)
                    key, item = totals[new, 0] + onward[far, 0, 0], count
                    tie = totals[new, last] + onward[far, last, last]
                    if held == NONE or key < held_bound:
                        held, held_bound, held_tie, item, key, tie = (
                            item, key, tie, held, held_bound, held_tie
                        )  # fmt: skip
                    if item != NONE:
                        size = push(heap, size, key, tie, item)
                    count += 1
        if not is_full or not may_grow(work, labels.nbytes + totals.nbytes + heap.nbytes):
            break
        labels, totals, heap = doubled_ints(labels), doubled_floats(totals), doubled_floats(heap)
    path = trace(labels, best_label)
    if best_label != NONE:
        path = _joined(graph.near, heads, path, via[best_tree], labels[best_label, NODE])
    return path, count, size == 0 and held == NONE
