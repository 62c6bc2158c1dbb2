"""H_MCP, H_MCOP and Modified_H_MCOP: Dijkstra's algorithm that looks ahead along a reverse tree.

Feng, Makki, Pissinou and Douligeris (2002), section 4 and appendix; H_MCOP is Korkmaz and Krunz's.
The bounded variants H_MCOP_MCP and H_MCOP_2MCP are Modified_H_MCOP with `runs` 1 and 2.

Errata: fig. 5 is H_MCP; fig. 8 calls H_MCOP in line 1 and H_MCP in line 6; line 4 of fig. A.2
means pi_r[u] = v.

The rule of fig. A.4 always decides between two paths to one node. It is not an order, so which
node leaves the heap next has two readings. By default that is the node of least g, which all but
ignores the cost; the figures that Feng and Cheng give for H_MCOP fit this one. With `by_cost` it is
the cheapest node whose look-ahead is feasible, as the prose beside fig. A.4 says.
"""

import numpy as np

from qos_app.routing.arrays import Adjacency, Floats, FloatTable, Ints, Mask
from qos_app.routing.kernels.dijkstra import shortest_tree, tree_path, tree_totals
from qos_app.routing.kernels.heap import HEAP_COLUMNS, pop, push
from qos_app.routing.kernels.jit import kernel
from qos_app.routing.kernels.labels import NONE, STEPS, extend
from qos_app.routing.kernels.paths import combined, sums
from qos_app.routing.link import HOPS
from qos_app.routing.problem import Answer, Problem

_NO_COST = np.empty(0)
_CHEAPER = 1 - 1e-9  # the paper's c(r) - epsilon


def hmcp(problem: Problem, power: float) -> Answer:
    return _search(problem, problem.weights, problem.limits, _NO_COST, power)


def hmcop(problem: Problem, power: float, by_cost: int) -> Answer:
    return _search(problem, problem.weights, problem.limits, problem.cost, power, bool(by_cost))


def modified_hmcop(problem: Problem, power: float, runs: int | None, by_cost: int) -> Answer:
    """Make the cost one more limit, just below the best so far, until H_MCP fails."""
    first = hmcop(problem, power, by_cost)
    if first.path is None:
        return first._replace(details={"hmcp_runs": 0})
    weights = problem.arrays.weights((*problem.metrics, problem.objective or HOPS))
    best, done = first.path, 0
    while done != runs and not problem.exhausted:
        cost = problem.cost[best].sum()
        if cost < 1e-100:
            break
        limits = np.append(problem.limits, cost * _CHEAPER)
        cheaper = _search(problem, weights, limits, _NO_COST, power).path
        done += 1
        if cheaper is None:
            break
        best = cheaper
        problem.work[STEPS] -= 2 * len(weights)
    return Answer(best, details={"hmcp_runs": done})


def _search(
    problem: Problem,
    weights: FloatTable,
    limits: Floats,
    cost: Floats,
    power: float,
    by_cost: bool = False,
) -> Answer:
    arrays, source, destination = problem.arrays, problem.source, problem.destination
    linear = combined(weights, 1 / limits, problem.usable)
    distance, via, order = shortest_tree(arrays.backward, destination, linear, arrays.ones)
    if distance[source] > len(limits):
        return Answer(proved=True)
    onward = tree_totals(arrays.backward, via, order, weights)
    if cost is _NO_COST and (onward[source] <= limits).all():
        return Answer(tree_path(arrays.backward, via, source))
    ends, usable = (source, destination), problem.usable
    via = _look_ahead(arrays.forward, *ends, weights, limits, cost, onward, usable, power, by_cost)
    path = tree_path(arrays.forward, via, destination)[::-1].copy()
    return Answer(path if len(path) and (sums(weights, path) <= limits).all() else None)


@kernel
def _look_ahead(
    graph: Adjacency,
    source: int,
    destination: int,
    weights: FloatTable,
    limits: Floats,
    cost: Floats,
    onward: FloatTable,
    usable: Mask,
    power: float,
    by_cost: bool,
) -> Ints:
    """Return the tree of preferred paths: by fig. A.4, or by fig. 7 when `cost` is empty."""
    trial = len(onward)  # the row of the paper's temporary node
    totals = np.full((trial + 1, len(limits)), 0.0)
    spent, length = np.full(trial, 0.0), np.full(trial, np.inf)
    via = np.full(trial, NONE, np.int32)
    foreseen = np.full(trial, 0, np.int32)  # whether the path and its look-ahead are feasible
    settled = np.full(trial, 0, np.int32)
    heap = np.empty((len(usable) + 1, HEAP_COLUMNS))
    rank = np.empty(trial)  # a node's key in the heap; its other entries are stale
    length[source] = rank[source] = 0.0
    size = push(heap, 0, 0.0, 0.0, source)
    while size:
        key, node, size = pop(heap, size)
        if settled[node] or key != rank[node]:
            continue
        if node == destination:
            break
        settled[node] = 1
        for slot in range(graph.first[node], graph.first[node + 1]):
            link, far = graph.link[slot], graph.far[slot]
            if settled[far] or not usable[link] or onward[far, 0] == np.inf:
                continue
            extend(totals, trial, node, weights, link)
            largest = powers = 0.0
            for metric in range(len(limits)):
                share = (totals[trial, metric] + onward[far, metric]) / limits[metric]
                largest = max(largest, share)
                powers += share**power
            new_length = largest if power == np.inf else powers
            new_cost = spent[node] + cost[link] if len(cost) else 0.0
            if via[far] == NONE or (largest <= 1 and (not len(cost) or new_cost < spent[far])):
                preferred = True
            elif foreseen[far] and (not len(cost) or new_cost > spent[far]):
                preferred = False
            else:
                preferred = new_length < length[far]
            if preferred:
                extend(totals, far, node, weights, link)
                spent[far], length[far], via[far] = new_cost, new_length, link
                foreseen[far] = largest <= 1
                rank[far] = (new_cost if largest <= 1 else np.inf) if by_cost else new_length
                size = push(heap, size, rank[far], new_length, far)
    return via
