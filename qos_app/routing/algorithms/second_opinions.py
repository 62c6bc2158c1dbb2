"""When `exact` runs out of budget it asks the heuristics, so that none of them can do better."""

from qos_app.routing.catalogue import ALGORITHMS, SECOND_OPINIONS
from qos_app.routing.kernels.labels import new_work
from qos_app.routing.link import HOPS
from qos_app.routing.problem import Answer, Problem
from qos_app.routing.solvers import load_solver


def with_second_opinions(problem: Problem, answer: Answer) -> Answer:
    """Return the best of an unproved answer and the heuristics', each of which gets the budget.

    Those that do not minimize the objective are asked only until one has found a path.
    """
    limit_count, cost = len(problem.metrics), problem.cost
    for name, parameters in SECOND_OPINIONS:
        algorithm = ALGORITHMS[name]
        objective = None if answer.path is None else problem.objective or HOPS
        if not algorithm.solves(limit_count, objective):
            continue
        again = problem.variant(problem.usable)
        again.work = new_work(problem.budget)
        other = load_solver(str(algorithm.solver))(again, **algorithm.settings(name, parameters))
        if other.path is None:
            if other.proved and not again.exhausted and answer.path is None:
                return answer._replace(proved=True)
        elif answer.path is None or cost[other.path].sum() < cost[answer.path].sum():
            answer = Answer(other.path, details={**answer.details, "found_by": name})
    return answer
