"""HMPR for equal classes, solved exactly. Cheng's dissertation, section 7.2.4.

With equal classes every advertised value and bound is a multiple of half a class. Counted in that
unit they are small whole numbers, so a node has only so many different totals, and label setting
takes polynomial time. The section says this and gives no algorithm. Here each of HMPR's choices
(eqs. 7.35 to 7.38) is made by an exact search, where DAEB keeps one path for each cost.

A metric that has no common unit keeps its values. The answer is then still exact, but only the
budget bounds the time.
"""

from collections.abc import Sequence

import numpy as np

from qos_app.routing.algorithms.exact import priced_search
from qos_app.routing.algorithms.pricing import Corridor
from qos_app.routing.algorithms.staleness import Cost, finest_class, link_costs, risk_note
from qos_app.routing.arrays import HIGH, LOW, VALUE, Floats, Ints, Mask
from qos_app.routing.kernels.paths import sums
from qos_app.routing.link import HOPS
from qos_app.routing.problem import NO_LIMIT, Answer, Problem

_MOST_UNITS = 1000  # in the largest value of a metric

Limited = tuple[Floats, float]  # each link's weight, and the limit on their sum


def integer_hmpr(
    problem: Problem,
    max_unsured: int | None,
    epsilon: float | None,
    unsured_cost: Cost,
    risky_cost: Cost | None,
) -> Answer:
    highs, ensured = problem.arrays.weights(problem.metrics, HIGH), problem.wide_enough(LOW)
    if epsilon is None:
        epsilon = finest_class(problem.weights, highs)
    costs = link_costs(problem, unsured_cost, risky_cost)
    usable = costs < np.inf
    cost = np.where(usable, costs, 0), NO_LIMIT if max_unsured is None else max_unsured + 0.001
    advertised = _limited(problem, VALUE, 1) or [(problem.arrays.column(HOPS), NO_LIMIT)]
    for links, limited in (
        (ensured, _limited(problem, HIGH, 1) or advertised),
        (usable, advertised + _limited(problem, HIGH, 1 + epsilon)),
        (usable, advertised),
    ):
        path, proved = _least_cost(problem, links, [cost, *limited])
        if path is not None:
            break
    else:
        if max_unsured is None:
            return Answer(proved=proved)
        return Answer(note=f" within max_unsured={max_unsured}")

    unsured = len(path) - int(ensured[path].sum())
    details = {
        "ensured": bool(not unsured and (sums(highs, path) <= problem.limits).all()),
        "unsured_links": unsured,
        "epsilon": epsilon,
        "whole_units": all(
            _unit(problem, metric, side) for metric in problem.metrics for side in (VALUE, HIGH)
        ),
    }
    return Answer(path, details=details, note=risk_note(problem, path))


def _least_cost(
    problem: Problem, usable: Mask, limited: Sequence[Limited]
) -> tuple[Ints | None, bool]:
    """Return the path with the least of the first weight, and whether that is proved."""
    arrays, ends = problem.arrays, (problem.source, problem.destination)
    weights = np.column_stack([weight for weight, _ in limited])
    network = Corridor(arrays.forward, arrays.backward, *ends, weights, usable)
    limits = np.array([limit for _, limit in limited])
    path, _, proved = priced_search(network, limits, True, problem.work)
    return path, proved


def _limited(problem: Problem, side: int, stretch: float) -> list[Limited]:
    """Return one side of each limited metric and its stretched limit, in whole units if it can."""
    limited = []
    for metric, given in zip(problem.metrics, problem.limits.tolist(), strict=True):
        weight, limit = problem.arrays.column(metric, side), min(stretch * given, NO_LIMIT)
        if unit := _unit(problem, metric, side):
            weight, limit = np.rint(weight / unit), min(limit // unit + 0.5, NO_LIMIT)
        limited.append((weight, limit))
    return limited


def _unit(problem: Problem, metric: str, side: int) -> float:
    """Return the largest unit of which every link's value is a multiple, or 0 if there is none."""
    unit: float | None = problem.arrays.cache.get((metric,), ("unit", side))
    if unit is None:
        unit, values = 0.0, np.unique(problem.arrays.column(metric, side))
        if 0 < len(values) <= _MOST_UNITS and values[-1] > 1e-100:
            counts = np.outer(np.arange(1, _MOST_UNITS + 1), values / values[-1])
            is_whole = (np.abs(counts - np.rint(counts)) <= 1e-14 * counts).all(axis=1)
            unit = float(values[-1] / (is_whole.argmax() + 1)) if is_whole.any() else 0.0
        problem.arrays.cache.put((metric,), ("unit", side), unit, 0)
    return unit
