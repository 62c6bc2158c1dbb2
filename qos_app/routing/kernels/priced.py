"""Shortest-path trees by a priced sum of two or more metrics, with each metric's total.

A tree grows in batches: the nearer half of its frontier is scanned at once, and a node whose
distance later falls is scanned again. That repeats a few scans, but each stage of a batch is a
loop without a branch to mispredict, which makes it over twice as quick as a queue of single nodes.

Indices are unsigned, which spares the test for a negative index.
"""

import numpy as np
from numba import uint32, uint64

from qos_app.routing.arrays import Adjacency, FloatCube, Floats, FloatTable, Ints, IntTable, Mask
from qos_app.routing.kernels.dijkstra import shortest_tree, tree_totals
from qos_app.routing.kernels.jit import inlined, kernel
from qos_app.routing.kernels.labels import NONE
from qos_app.routing.kernels.paths import combined

_BURST = 4  # slots written at a time, whatever a node's degree
_FEW_LINKS = 16_000
_MOST_SWEEPS = 12  # work, in sweeps of the whole graph, after which batches are given up


@inlined
def priced(table: FloatTable, row: int, prices: Floats) -> float:
    row, metric = uint64(row), uint64(2)
    total = prices[0] * table[row, 0] + prices[1] * table[row, 1]
    while metric < uint64(len(prices)):
        total += prices[metric] * table[row, metric]
        metric += uint64(1)
    return float(total)


@inlined
def _price_slots(
    graph: Adjacency, weights: FloatTable, usable: Mask, prices: Floats, by_slot: Floats
) -> None:
    """An unusable link gets NaN, which fails every comparison."""
    first, second = prices[0], prices[1]
    for slot in range(uint64(len(by_slot))):
        link = uint32(graph.link[slot])
        weight = first * weights[link, 0] + second * weights[link, 1]
        by_slot[slot] = weight if usable[link] else np.nan
    for metric in range(uint64(2), uint64(len(prices))):
        for slot in range(uint64(len(by_slot) if prices[metric] else 0)):
            by_slot[slot] += prices[metric] * weights[uint32(graph.link[slot]), metric]


@kernel
def _grow_singly(
    graph: Adjacency,
    root: int,
    weights: FloatTable,
    usable: Mask,
    prices: Floats,
    tie: int,
    distance: Floats,
    totals: FloatCube,
    tree: int,
    via: Ints,
) -> None:
    """Make the whole tree in the way whose time no choice of weights can spoil."""
    ties = np.empty(len(usable))
    for link in range(len(usable)):
        ties[link] = weights[link, tie]
    least, links, order = shortest_tree(graph, root, combined(weights, prices, usable), ties)
    sums = tree_totals(graph, links, order, weights)
    for node in order:
        distance[node], via[node] = least[node], links[node]
        for metric in range(len(prices) if len(totals) else 0):
            totals[node, tree, metric] = sums[node, metric]


@kernel
def grow(
    graph: Adjacency,
    root: int,
    weights: FloatTable,
    usable: Mask,
    prices: Floats,
    distance: Floats,
    totals: FloatCube,
    tree: int,
    via: Ints,
    goal: int,
    reach: float,
    stretch: float,
) -> float:
    """Fill in `via` and `totals[:, tree]`, and return the distance up to which it is complete.

    On entry `distance` holds the most at which each node is of interest. A node that is not
    reached keeps that, has the link NONE, and has no totals. The tree ends at `reach`, or at
    `goal` if `reach` is more than `stretch` times as far. Ties go to the least of metric 0, or of
    the last metric if that one has no price. With an empty `totals`, ties fall as they may.
    """
    node_count, tree, one, shift = len(distance), uint64(tree), uint64(1), uint64(32)
    tie = uint64(len(prices) - 1 if prices[len(prices) - 1] == 0 and prices[0] else 0)
    frontier, batch = np.empty(node_count + 1, np.uint32), np.empty(node_count + 1, np.uint32)
    waiting = np.empty(node_count, np.uint8)
    offers = np.empty(len(usable) + _BURST, np.uint64)  # a node above, one of its slots below
    for start in range(node_count):
        via[start], waiting[start] = NONE, 0
    for start in range(len(prices) if len(totals) else 0):
        totals[root, tree, start] = 0.0
    distance[root], frontier[0], size = 0.0, root, one
    by_slot, is_priced, work = np.empty(len(usable)), False, np.int64(0)
    while size:
        if work > _MOST_SWEEPS * (node_count + len(usable)):
            _grow_singly(
                graph, root, weights, usable, prices, int(tie), distance, totals, tree, via
            )
            break
        # Pricing every link at once is quicker, but not for a tree that stays near its root.
        if not is_priced and 8 * work + _FEW_LINKS >= len(usable):
            _price_slots(graph, weights, usable, prices, by_slot)
            is_priced = True
        if goal != NONE and via[goal] != NONE and reach > stretch * distance[goal]:
            reach = distance[goal]
        first, last = distance[frontier[0]], distance[frontier[size - one]]
        middle = max(min(first, last), min(max(first, last), distance[frontier[size >> one]]))
        kept = taken = uint64(0)
        for place in range(size):
            node = frontier[place]
            frontier[kept] = batch[taken] = node
            is_near = uint64(distance[node] <= middle)
            taken, kept = taken + is_near, kept + one - is_near

        offered = uint64(0)
        for place in range(taken):
            node = batch[place]
            waiting[node] = 0
            slot = uint64(uint32(graph.first[node]))
            end = offered + uint64(uint32(graph.first[node + one])) - slot
            offer = (uint64(node) << shift) + slot
            while True:
                for step in range(uint64(_BURST)):
                    offers[offered + step] = offer + step
                offered, offer = offered + uint64(_BURST), offer + uint64(_BURST)
                if offered >= end:
                    break
            offered = end
        work += np.int64(size + offered)
        size = kept

        promising = uint64(0)
        for place in range(offered if is_priced else uint64(0)):
            offer = offers[promising] = offers[place]
            there = distance[offer >> shift] + by_slot[uint32(offer)]
            promising += uint64(there <= distance[uint32(graph.far[uint32(offer)])])

        for place in range(promising if is_priced else offered):
            near, slot = offers[place] >> shift, uint64(uint32(offers[place]))
            link, far = uint32(graph.link[slot]), uint32(graph.far[slot])
            if is_priced:
                there = distance[near] + by_slot[slot]
            else:
                there = distance[near] + priced(weights, link, prices) if usable[link] else np.nan
            if not (there <= reach and there <= distance[far]):
                continue
            if there == distance[far] and (via[far] != NONE or far == root):
                if not len(totals):
                    continue
                if totals[near, tree, tie] + weights[link, tie] >= totals[far, tree, tie]:
                    continue
            distance[far], via[far] = there, link
            if len(totals):
                totals[far, tree, 0] = totals[near, tree, 0] + weights[link, 0]
                totals[far, tree, 1] = totals[near, tree, 1] + weights[link, 1]
                metric = uint64(2)
                while metric < uint64(len(prices)):
                    totals[far, tree, metric] = totals[near, tree, metric] + weights[link, metric]
                    metric += one
            frontier[size] = far
            size += one - uint64(waiting[far])
            waiting[far] = 1
    return reach


@inlined
def _middle_price(onward: FloatCube) -> float:
    """Return the price at which the cheapest and the quickest tree cost about the same."""
    dearer = slower = 0.0
    for node in range(0, len(onward), 1 + len(onward) // 256):
        if onward[node, 0, 0] < np.inf:
            dearer += onward[node, 1, 0] - onward[node, 0, 0]
            slower += onward[node, 0, 1] - onward[node, 1, 1]
    return min(dearer / slower, 1e100) if dearer > 0 and slower > 0 else 0.0


@kernel
def whole_trees(
    backward: Adjacency, destination: int, weights: FloatTable, usable: Mask, prices: FloatTable
) -> tuple[FloatCube, IntTable]:
    """Return totals by [node, tree, metric] and links by [tree, node], a tree for each row.

    The first rows price one metric each. With two metrics, a later row may give NaN as the second
    price, which is then replaced by one that suits a limit of middling tightness.
    """
    node_count = len(backward.first) - 1
    onward = np.empty((node_count, len(prices), weights.shape[1]))
    via = np.empty((len(prices), node_count), np.int32)
    distance = np.empty(node_count)
    for tree in range(uint64(len(prices))):
        if np.isnan(prices[tree, 1]):
            prices[tree, 1] = _middle_price(onward)
        for node in range(uint64(node_count)):
            distance[node] = np.inf
        grown = distance, onward, int(tree), via[tree]
        grow(backward, destination, weights, usable, prices[tree], *grown, NONE, np.inf, 1)
        for node in range(uint64(node_count)):
            if distance[node] == np.inf:
                for metric in range(weights.shape[1]):
                    onward[node, tree, metric] = np.inf
    return onward, via
