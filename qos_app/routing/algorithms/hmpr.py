"""HMPR and DAEB: the path most likely to hold on stale state. Cheng's dissertation, chapter 7.

HMPR first tightens every metric to the bad end of its bounds. A path found there is *ensured*: it
holds whatever the true values are (theorem 16). Failing that, DAEB looks on the advertised values
for the path with the fewest *unsured* links, whose bandwidth may be too low. The paper gives
up beyond three of them. Here there is no such cap unless one is asked for, because on long paths
it refuses far more requests that fit than it saves failed set-ups.

Errata, in fig. 7.6: the other nodes start at infinity, not 0; line 9 belongs before the loop over
links; and links of cost 0, the usual case, need Dijkstra's order at every level. Eq. 7.48 divides
by zero where a bound equals the demand; limits are inclusive here, so that link costs nothing.
"""

import numpy as np

from qos_app.routing.algorithms.imacp import imacp
from qos_app.routing.algorithms.sda import sda
from qos_app.routing.algorithms.staleness import Cost, finest_class, link_costs, risk_note
from qos_app.routing.arrays import HIGH, LOW
from qos_app.routing.kernels.labels import OUT_OF_MEMORY, STEPS, trace
from qos_app.routing.kernels.levels import least_weight_by_level
from qos_app.routing.kernels.paths import sums
from qos_app.routing.link import HOPS
from qos_app.routing.problem import Answer, Problem

_MOST_CANDIDATES = 1024  # one a level


def hmpr(
    problem: Problem,
    max_unsured: int | None,
    epsilon: float | None,
    unsured_cost: Cost,
    risky_cost: Cost | None,
    iterations: int | None,
) -> Answer:
    tightened = problem.variant(problem.wide_enough(LOW), HIGH)
    reserve = 0.0
    if not problem.metrics:
        first = tightened.shortest(HOPS)
    elif len(problem.metrics) == 1:
        first = sda(tightened)
    else:
        reserve = problem.work[STEPS] // 2  # so that DAEB gets its turn
        problem.work[STEPS] -= reserve
        first = imacp(tightened, iterations, tries_each_limit=True)
    if first.path is not None:
        return Answer(first.path, details={**first.details, "ensured": True, "unsured_links": 0})

    gave_up, memory = problem.exhausted, problem.work[OUT_OF_MEMORY]
    problem.work[STEPS] = max(problem.work[STEPS], 0) + reserve
    second = daeb(problem, max_unsured, epsilon, unsured_cost, risky_cost)
    if gave_up:
        problem.work[:] = -1, memory
    # Where the bounds change nothing, IMACP's proof holds for the advertised values too.
    proved = (
        second.path is None
        and first.proved
        and np.array_equal(tightened.usable, problem.usable)
        and np.array_equal(tightened.weights, problem.weights)
    )
    return second._replace(proved=proved, details={**first.details, **second.details})


def daeb(
    problem: Problem,
    max_unsured: int | None,
    epsilon: float | None,
    unsured_cost: Cost,
    risky_cost: Cost | None,
) -> Answer:
    arrays, ensured = problem.arrays, problem.wide_enough(LOW)
    weights, limits = problem.weights, problem.limits
    if not problem.metrics:
        weights, limits = arrays.weights((HOPS,)), np.array([float(len(arrays.node_number))])
    costs = link_costs(problem, unsured_cost, risky_cost)
    dearest_path = len(arrays.node_number) * int(costs.max(initial=0, where=costs < np.inf))
    top = dearest_path if max_unsured is None else max_unsured
    labels, arrivals = least_weight_by_level(
        arrays.forward,
        problem.source,
        problem.destination,
        costs,
        top,
        weights,
        limits,
        min(top + 1, _MOST_CANDIDATES) if problem.metrics else 1,
        problem.work,
    )
    if not len(arrivals):
        capped = max_unsured is not None and (problem.usable & ~ensured).any()
        return Answer(note=f" within max_unsured={max_unsured}" if capped else "")

    # Eq. 7.38: the cheapest path whose worst case is near the limits, or else the cheapest.
    highs = arrays.weights(problem.metrics, HIGH)
    if epsilon is None:
        epsilon = finest_class(weights, highs) if problem.metrics else 0.0
    paths = [trace(labels, label) for label in arrivals.tolist()]
    worst = [(sums(highs, path) / problem.limits).max(initial=0) for path in paths]
    chosen = next((index for index, share in enumerate(worst) if share <= 1 + epsilon), 0)
    path = paths[chosen]
    unsured = len(path) - int(ensured[path].sum())
    is_ensured = bool(not unsured and worst[chosen] <= 1)
    details = {"ensured": is_ensured, "unsured_links": unsured, "epsilon": epsilon}
    return Answer(path, details=details, note=risk_note(problem, path))
