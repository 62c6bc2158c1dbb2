"""What HMPR and its variants read from the bounds: link costs, and epsilon."""

from collections.abc import Mapping

import numpy as np

from qos_app.routing.arrays import HIGH, LARGEST_WEIGHT, LOW, VALUE, Floats, FloatTable, Ints
from qos_app.routing.errors import RoutingError
from qos_app.routing.problem import Problem

Cost = int | Mapping[str, int]
"""The same for each floor of a request, or by metric."""


def link_costs(problem: Problem, unsured_cost: Cost, risky_cost: Cost | None) -> Floats:
    """Definition 20, with lambda = `unsured_cost` and pi = `risky_cost`; by default it is 19.

    A link pays for each floor that its low bound is under, and again if its value is.
    """
    costs = np.where(problem.wide_enough(VALUE if risky_cost is None else HIGH), 0, np.inf)
    for side, cost in ((LOW, unsured_cost), (VALUE, risky_cost)):
        if cost is None:
            continue
        for metric, floor in problem.floors.items():
            costs += _of(cost, metric) * (problem.arrays.column(metric, side) < floor)
    return costs


def _of(cost: Cost, metric: str) -> int:
    if isinstance(cost, int):
        return cost
    if metric not in cost:
        raise RoutingError(f"the costs {dict(cost)} have none for {metric}")
    return cost[metric]


def risk_note(problem: Problem, path: Ints) -> str:
    """Say which floor a path may break, if `risky_cost` let it."""
    for metric, floor in problem.floors.items():
        if (problem.arrays.column(metric)[path] < floor).any():
            name = metric.removesuffix("_mbps")
            return f"risky_cost allowed a link whose advertised {name} is too low"
    return ""


def finest_class(values: FloatTable, highs: FloatTable) -> float:
    """Eq. 7.55: the least share by which a link's high bound passes its advertised value.

    The bounds are the update policy's classes, so this follows any policy. With n equal classes it
    is 1 / (2n - 1) once a link is in the last. A value that is 0 or exact belongs to no class.
    """
    classed = (values > 0) & (highs > values)
    if not classed.any():
        return 0.0
    with np.errstate(over="ignore"):
        return min(float((highs[classed] / values[classed]).min()) - 1, LARGEST_WEIGHT)
