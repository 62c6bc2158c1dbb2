"""Finds the Lagrangian prices of one request, and on the way cuts the network down to a corridor.

Put a price on each limited metric and add it to the cost. No path within the limits is lighter
than the shortest path by that sum, which bounds its cost from below. The best prices are found by
cutting planes, which for one limit is LARAC. The cost counts as a limit too, just below the best
path so far, so a link that lies on no path lighter than the priced limits can be dropped for good.
"""

from typing import NamedTuple

import numpy as np

from qos_app.routing.arrays import Adjacency, Floats, FloatTable, Ints, Mask
from qos_app.routing.kernels.bounded import just_below
from qos_app.routing.kernels.corridor import best_prices, cut
from qos_app.routing.kernels.dijkstra import tree_path
from qos_app.routing.kernels.labels import NONE
from qos_app.routing.kernels.paths import sums
from qos_app.routing.kernels.priced import grow

# The first corridor is cut once the priced limits are within this factor of the shortest path, and
# each later one when that slack has shrunk to a share. Less would not pay for the cutting.
_STRETCH = 1.2
_NARROWER = 0.4
_ROUNDS_A_METRIC = 12
_CLOSE_ENOUGH = 0.02  # what better prices could still add to the bound, as a share of the gap
_MARGIN = 1 + 1e-12  # for rounding, as distances are added up in different orders


class Corridor(NamedTuple):
    """The part of a network that a better path may still use. Metric 0 is the cost."""

    forward: Adjacency
    backward: Adjacency
    source: int
    destination: int
    weights: FloatTable
    usable: Mask
    numbers: Ints | None = None  # of its links in the whole network, unless it is the whole
    stretch: float = _STRETCH

    def in_network(self, path: Ints) -> Ints:
        return path if self.numbers is None else self.numbers[path]


class Probe(NamedTuple):
    """What one set of prices shows."""

    path: Ints  # the lightest, as links of the whole network
    totals: Floats
    corridor: Corridor


def probe(corridor: Corridor, prices: Floats, limits: Floats) -> Probe | None:
    """Find the lightest path at these prices; None proves that no path is within the limits."""
    forward, backward, source, destination, weights, usable, _, stretch = corridor
    node_count, ceiling = len(forward.first) - 1, float(prices @ limits) * _MARGIN
    onward = np.full(node_count, np.inf)
    via, no_totals = np.empty(node_count, np.int32), np.empty((0, 1, len(prices)))
    # Ties matter only between the cheapest paths, where the user gets the one that wins.
    totals = no_totals if prices[1:].any() else np.empty((node_count, 1, len(prices)))
    tree = weights, usable, prices
    reach = grow(backward, destination, *tree, onward, totals, 0, via, source, ceiling, stretch)
    if onward[source] > ceiling:
        return None
    path = tree_path(backward, via, source)
    found = corridor.in_network(path), sums(weights, path)
    if reach < ceiling:
        return Probe(*found, corridor)

    stretch = 1 + _NARROWER * (ceiling / max(onward[source], 1e-100) - 1)
    allowed = np.subtract(ceiling * _MARGIN, onward, out=onward)
    distance = allowed.copy()
    grow(forward, source, *tree, distance, no_totals, 0, via, NONE, np.inf, 1)
    is_reached = via != NONE
    is_reached[source] = True
    nodes = np.flatnonzero(is_reached).astype(np.int32)
    forward, backward, weights, links = cut(forward, *tree, nodes, distance, allowed)
    source, destination = nodes.searchsorted((source, destination)).tolist()
    usable, numbers = np.ones(len(links), np.bool_), corridor.in_network(links)
    narrower = Corridor(forward, backward, source, destination, weights, usable, numbers, stretch)
    return Probe(*found, narrower)


class Pricing:
    """The best path, prices and bound found so far. `limits[0]` stays just below that path."""

    def __init__(self, corridor: Corridor, limits: Floats, is_whole: bool) -> None:
        self.corridor = corridor
        self.limits = limits
        self.path: Ints | None = None
        self.prices: Floats = np.eye(len(limits))[0]
        self.bound = 0.0
        self._is_whole = is_whole
        self._seen: list[Floats] = []

    def settle(self) -> bool:
        """Find the best prices. Return whether that alone proves that no better path exists."""
        for alone in np.eye(len(self.limits))[::-1]:
            if not self._try(alone):
                return True
        for _ in range(_ROUNDS_A_METRIC * len(self.limits)):
            prices, at_best = best_prices(np.array(self._seen), self.limits)
            gap = min(self.limits[0] - self.bound, 0.01 * at_best)
            if at_best - self.bound <= _CLOSE_ENOUGH * gap:
                break
            if not self._try(prices):
                return True
        # Without the cost, the same prices show whether the limits can be met together at all.
        together = np.append(0.0, self.prices[1:])
        return bool(np.count_nonzero(together) > 1 and not self._try(together))

    def _try(self, prices: Floats) -> bool:
        """Learn from one tree. Return whether a better path may still exist."""
        found = probe(self.corridor, prices, self.limits)
        if found is None:
            return False
        self.corridor = found.corridor
        self._seen.append(found.totals)
        excess = found.totals - self.limits
        if excess.max() <= 0:
            self.path = found.path
            self.limits[0] = just_below(found.totals[0], self._is_whole)
        if prices[0] and (bound := found.totals[0] + prices[1:] @ excess[1:]) > self.bound:
            self.prices, self.bound = prices, bound
        return bool(self.bound <= self.limits[0])
