"""EBFA and the limited path heuristic: Bellman-Ford on sets of paths that none dominates.

Yuan (1999), sections 2.3 and 4. With at most X paths a node, a full node takes no new path.
Section 4 remarks that replacing paths would do better, and gives no rule. With `replace`, a new
path takes the place of the one that has used most of the limits, if it has used less itself.

Erratum: fig. 2 removes an old path only if the new one is less in every metric, which keeps
paths that tie in one metric and lose in the other. They are removed here.
"""

import numpy as np

from qos_app.routing.arrays import Adjacency, Floats, FloatTable, Ints, IntTable, Mask
from qos_app.routing.kernels.jit import inlined, kernel
from qos_app.routing.kernels.labels import (
    FIRST_ROOM,
    NONE,
    STEPS,
    covers,
    doubled_floats,
    doubled_ints,
    extend,
    largest_share,
    may_grow,
    trace,
    visits,
    write,
)
from qos_app.routing.problem import Answer, Problem

_NEXT = 3  # column of a label: the next in its node's set, from the oldest on
_HEAD, _SIZE, _FREED = range(3)  # columns of a node
_UNLIMITED = 0


def ebfa(problem: Problem) -> Answer:
    return limited_path(problem, _UNLIMITED, False)


def limited_path(problem: Problem, paths: int, replace: int) -> Answer:
    path, largest_set, dropped = _bellman_ford(
        problem.arrays.forward,
        problem.source,
        problem.destination,
        problem.weights,
        problem.limits,
        problem.usable,
        paths,
        bool(replace),
        problem.work,
    )
    return Answer(path if len(path) else None, not dropped, {"largest_set": largest_set})


@inlined
def _remove(labels: IntTable, nodes: IntTable, node: int, label: int, before: int) -> None:
    if before == NONE:
        nodes[node, _HEAD] = labels[label, _NEXT]
    else:
        labels[before, _NEXT] = labels[label, _NEXT]
    nodes[node, _SIZE] -= 1


@inlined
def _offer(
    labels: IntTable, totals: FloatTable, nodes: IntTable, node: int, new: int, most: int
) -> int:
    """Offer a label to a node's set: 1 if taken, 0 if dominated, -1 if the set is full."""
    before, old = NONE, nodes[node, _HEAD]
    while old != NONE:
        if covers(totals, old, new):
            return 0
        if covers(totals, new, old):
            _remove(labels, nodes, node, old, before)
            nodes[node, _FREED] = new
        else:
            before = old
        old = labels[old, _NEXT]
    if most != _UNLIMITED and nodes[node, _SIZE] == most:
        return -1
    labels[new, _NEXT] = NONE
    if before == NONE:
        nodes[node, _HEAD] = new
    else:
        labels[before, _NEXT] = new
    nodes[node, _SIZE] += 1
    return 1


@inlined
def _used(totals: FloatTable, label: int, limits: Floats) -> float:
    """Return the sum of a label's shares of the limits; infinite if it is beyond one."""
    used = 0.0
    for metric in range(len(limits)):
        share = totals[label, metric] / limits[metric]
        used += share if share <= 1 else np.inf
    return used


@inlined
def _make_room(
    labels: IntTable, totals: FloatTable, nodes: IntTable, node: int, new: int, limits: Floats
) -> bool:
    """Remove the worst label of a node, if the new one is better; say whether it was."""
    worst, before_worst, most = NONE, NONE, _used(totals, new, limits)
    before, old = NONE, nodes[node, _HEAD]
    while old != NONE:
        if _used(totals, old, limits) > most:
            worst, before_worst, most = old, before, _used(totals, old, limits)
        before, old = old, labels[old, _NEXT]
    if worst != NONE:
        _remove(labels, nodes, node, worst, before_worst)
    return worst != NONE


@kernel
def _bellman_ford(
    graph: Adjacency,
    source: int,
    destination: int,
    weights: FloatTable,
    limits: Floats,
    usable: Mask,
    most: int,
    replaces: bool,
    work: Floats,
) -> tuple[Ints, int, bool]:
    """Return a feasible path or an empty one, the largest set, and whether a set was ever full."""
    node_count = len(graph.first) - 1
    labels = np.empty((FIRST_ROOM, 4), np.int32)
    totals = np.full((FIRST_ROOM, len(limits)), 0.0)
    nodes = np.full((node_count, 3), NONE, np.int32)
    relaxed = np.full(len(usable), 0, np.int32)  # the labels below this were tried on the link
    for node in range(node_count):
        nodes[node, _SIZE] = 0
    write(labels, 0, NONE, NONE, source)
    labels[0, _NEXT], nodes[source, _HEAD], nodes[source, _SIZE] = NONE, 0, 1
    count, largest, dropped = 1, 1, False
    for _ in range(node_count - 1):
        count_before = count
        for slot in range(len(usable)):
            link, far = graph.link[slot], graph.far[slot]
            near = graph.near[link]
            if not usable[link] or near == far:
                continue
            if count + nodes[near, _SIZE] >= len(labels):
                if not may_grow(work, labels.nbytes + totals.nbytes):
                    break
                labels, totals = doubled_ints(labels), doubled_floats(totals)
            # A path that was turned away can only get in after another has left.
            retry = most != _UNLIMITED and nodes[far, _FREED] >= relaxed[link]
            first_new, relaxed[link] = 0 if retry else relaxed[link], count
            work[STEPS] -= 1 + nodes[near, _SIZE]
            label = nodes[near, _HEAD]
            while label != NONE and work[STEPS] >= 0:
                # A loop is dominated by its own start, unless that has been replaced.
                if label >= first_new and not (replaces and visits(labels, label, far, node_count)):
                    extend(totals, count, label, weights, link)
                    # With no cap on a set, a path beyond a limit cannot change the answer.
                    if most != _UNLIMITED or largest_share(totals, count, limits) <= 1:
                        work[STEPS] -= nodes[far, _SIZE]
                        outcome = _offer(labels, totals, nodes, far, count, most)
                        dropped |= outcome < 0
                        is_full = replaces and outcome < 0
                        if is_full and _make_room(labels, totals, nodes, far, count, limits):
                            outcome = _offer(labels, totals, nodes, far, count, most)
                        if outcome > 0:
                            write(labels, count, label, link, far)
                            count += 1
                            largest = max(largest, nodes[far, _SIZE])
                label = labels[label, _NEXT]
        if count == count_before or work[STEPS] < 0:
            break

    best, least, label = NONE, 1.0, nodes[destination, _HEAD]
    while label != NONE:
        share = largest_share(totals, label, limits)
        if share <= least:
            best, least = label, share
        label = labels[label, _NEXT]
    return trace(labels, best), largest, dropped
