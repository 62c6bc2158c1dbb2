"""The least cost within any number of limits, proved by label setting between Lagrangian bounds.

On a small network, whole trees to the destination are cheap and serve every later request to it,
and a short search with their bounds settles nearly every request. If it does not, or the network
is large, `pricing` finds this request's own prices with trees that stop early. What is left is a
narrow corridor, and a cost that lies between a bound and the best path so far. The optimum is
usually close to the bound, and labels multiply with the distance from it, so the search aims just
above the bound first, and higher only when it has proved that no path is so cheap.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from qos_app.routing.algorithms.pricing import Corridor, Pricing, probe
from qos_app.routing.algorithms.second_opinions import with_second_opinions
from qos_app.routing.arrays import FloatCube, Floats, FloatTable, Ints, IntTable
from qos_app.routing.kernels.bounded import cheapest_within, has_whole_costs
from qos_app.routing.kernels.labels import MEMORY_BYTES, STEPS
from qos_app.routing.kernels.priced import whole_trees
from qos_app.routing.link import HOPS
from qos_app.routing.problem import NO_LIMIT, Answer, Problem

MOST_NODES_FOR_WHOLE_TREES = 5000
SHORT_SEARCH_STEPS = 15_000  # for each metric: about the time that pricing takes on such a network

# A label that has used more or less of a limit than the best path is bounded best at another price.
_OTHER_PRICES = 0.95, 1.05, 0.8, 1.25
_AIMS = 1 / 64, 1 / 16, 1 / 4  # shares of the way from the bound to the best path
_GUESSED_GAP = 0.25  # of the bound, while no path is known


def exact(problem: Problem) -> Answer:
    answer = least_cost(problem)
    if not answer.proved:
        answer = with_second_opinions(problem, answer)
    if answer.proved and problem.exhausted:
        problem.work[STEPS] = 0  # the proof stands even if it took the last of the budget
    return answer


def least_cost(problem: Problem) -> Answer:
    """Search within the budget. `proved` says that no path, or no better one, exists."""
    arrays, objective = problem.arrays, problem.objective or HOPS
    ceilings = {objective: NO_LIMIT}
    ceilings.update(zip(problem.metrics, problem.limits.tolist(), strict=True))
    if len(ceilings) == 1:
        return Answer(problem.shortest(objective, ceilings[objective]).path, True, {"labels": 0})
    metrics, limits = tuple(ceilings), np.array(list(ceilings.values()))
    known = arrays.cache.get(metrics, "exact")
    if known is None:
        weights = arrays.weights(metrics)
        known = weights, has_whole_costs(weights)
        arrays.cache.put(metrics, "exact", known, 0)
    weights, is_whole = known

    path, labels = None, 0
    if len(arrays.node_number) <= MOST_NODES_FOR_WHOLE_TREES:
        key = problem.table_key("exact", problem.destination)
        trees: tuple[FloatTable, FloatCube, IntTable] | None = arrays.cache.get(metrics, key)
        if trees is None:
            prices = _standing_prices(len(metrics)).copy()
            towards = arrays.backward, problem.destination
            trees = prices, *whole_trees(*towards, weights, problem.usable, prices)
            problem.keep(metrics, key, trees)
        links, labels, ended = cheapest_within(
            arrays.forward,
            arrays.backward.near,
            problem.source,
            weights,
            problem.usable,
            limits,
            is_whole,
            *trees,
            problem.work,
            SHORT_SEARCH_STEPS * len(metrics),
        )
        path = links if len(links) else None
        if ended:
            return Answer(path, True, {"labels": labels})

    ends = problem.source, problem.destination
    network = Corridor(arrays.forward, arrays.backward, *ends, weights, problem.usable)
    better, more_labels, ended = priced_search(network, limits, is_whole, problem.work)
    return Answer(path if better is None else better, ended, {"labels": labels + more_labels})


@cache
def _standing_prices(metric_count: int) -> FloatTable:
    """Each metric alone; with one limit, also a price that the trees themselves suggest."""
    alone = np.eye(metric_count)
    return np.vstack((alone, (1, np.nan))) if metric_count == 2 else alone


def priced_search(
    network: Corridor, limits: Floats, is_whole: bool, work: Floats
) -> tuple[Ints | None, int, bool]:
    """Return the best path found within the limits, the labels made, and whether it is proved."""
    pricing, labels = Pricing(network, limits, is_whole), 0
    if pricing.settle():
        return pricing.path, labels, True
    for aim in _aims(pricing.bound, limits[0], is_whole):
        limits[0] = aim
        narrowed = probe(pricing.corridor._replace(stretch=math.inf), pricing.prices, limits)
        if narrowed is None:
            continue
        forward, backward, source, destination, weights, usable, *_ = narrowed.corridor
        prices = _prices_around(pricing.prices, len(forward.first))
        trees = prices, *whole_trees(backward, destination, weights, usable, prices)
        links, made, ended = cheapest_within(
            forward, backward.near, source, weights, usable, limits, is_whole, *trees, work, np.inf
        )
        labels += made
        if len(links):
            return narrowed.corridor.in_network(links), labels, ended
        if not ended:
            return pricing.path, labels, False
    return pricing.path, labels, True


def _aims(bound: float, highest: float, is_whole: bool) -> Iterator[float]:
    """Yield rising limits on the cost, up to `highest`."""
    gap, last = min(highest - bound, _GUESSED_GAP * bound), 0.0
    for share in _AIMS:
        aim = bound + share * gap
        aim = math.ceil(aim) + 0.001 if is_whole else aim
        if last < aim < highest - is_whole / 2:
            yield (last := aim)
    yield highest


def _prices_around(best: Floats, node_count: int) -> FloatTable:
    """Return a row for each tree: each metric alone, the best prices, and others near them."""
    rows = [*np.eye(len(best)), best]
    limited = np.flatnonzero(best[1:]) + 1
    if len(limited) > 1:
        rows.append(np.append(0.0, best[1:]))
    for factor in _OTHER_PRICES:
        for metric in limited:
            rows.append(best.copy())
            rows[-1][metric] *= factor
    fitting = MEMORY_BYTES // (node_count * best.nbytes)
    return np.array(rows[: max(len(best) + 1, fitting)])
