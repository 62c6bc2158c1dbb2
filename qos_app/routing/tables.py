"""The tables behind the algorithms, for those who study them. Importing this loads kernels."""

from collections.abc import Hashable
from typing import Literal, NamedTuple

import numpy as np

from qos_app.routing.algorithms.lefpa import area_shares, energy_table
from qos_app.routing.arrays import IntTable
from qos_app.routing.catalogue import ALGORITHMS
from qos_app.routing.errors import RoutingError
from qos_app.routing.kernels.iahkp import AllHops
from qos_app.routing.kernels.keb import FIRST, k_eb
from qos_app.routing.kernels.labels import LINK, NODE, NONE, PARENT
from qos_app.routing.link import BANDWIDTH, Link
from qos_app.routing.network import Network
from qos_app.routing.parameters import Parameter
from qos_app.routing.problem import Problem
from qos_app.routing.search import node_number, steps

__all__ = ["Areas", "all_hops_paths", "lefpa_areas"]

_MAX_HOPS = Parameter("max_hops", None, "the longest paths in the table")


class Areas(NamedTuple):
    """Shares of the pairs of limits that LEFPA can meet, can refute, and cannot judge."""

    feasible: float
    infeasible: float
    unknown: float


def all_hops_paths(
    network: Network,
    source: Hashable,
    metric: str,
    *,
    k: int = 1,
    max_hops: int | None = None,
    method: Literal["fa", "iahkp"] = "fa",
    budget: int | None = None,
) -> dict[Hashable, dict[int, list[list[Link]]]]:
    """Return `table[node][hops]`: up to k light loop-free paths of that many hops, lightest first.

    With k = 1 this is EB. "fa" is k-EB, which merges all k paths of an entry at once; "iahkp" adds
    one path to every entry in each of k iterations. Paths grow only from those in the table, so
    in a network with cycles a lighter loop-free path of that length may exist.

    Raises:
        RoutingError: For bad input, or a table that is larger than the budget allows.
    """
    if method not in ("fa", "iahkp"):
        raise RoutingError(f"method must be 'fa' or 'iahkp', not {method!r}")
    k = int(ALGORITHMS["keb"].settings("keb", {"k": k})["k"] or 1)
    longest = len(network.nodes) - 1
    longest = int(min(_MAX_HOPS.checked(max_hops, "all_hops_paths") or longest, longest))
    problem = _from_source(network, source, (metric,), budget)
    labels, taken = (_by_fa if method == "fa" else _by_iahkp)(problem, k, longest)
    # Every path becomes a list, so its hops are work too.
    if problem.exhausted or len(taken) * longest > steps(budget):
        raise RoutingError("the table exceeds the budget: lower k or max_hops, or raise budget")

    paths: dict[int, list[Link]] = {0: []}
    weight, totals = problem.weights[:, 0].tolist(), {0: 0.0}
    rows = labels[taken].tolist()
    for label, row in zip(taken, rows, strict=True):
        paths[label] = [*paths[row[PARENT]], network.links[row[LINK]]]
        totals[label] = totals[row[PARENT]] + weight[row[LINK]]
    table: dict[Hashable, dict[int, list[list[Link]]]] = {}
    for label in sorted(taken, key=lambda label: (len(paths[label]), totals[label])):
        entries = table.setdefault(network.nodes[labels[label, NODE]], {})
        entries.setdefault(len(paths[label]), []).append(paths[label])
    return table


def lefpa_areas(
    network: Network, source: Hashable, metrics: tuple[str, str], *, vectors: int = 7
) -> dict[Hashable, Areas]:
    """Return LEFPA's three areas for every other node that the source reaches.

    They are shares of the box from the origin to the largest totals among the stored paths.
    """
    if len(metrics) != 2 or metrics[0] == metrics[1]:
        raise RoutingError(f"LEFPA needs two different metrics, not {metrics!r}")
    vectors = int(ALGORITHMS["lefpa"].settings("lefpa", {"vectors": vectors})["vectors"] or 2)
    problem = _from_source(network, source, metrics, None)
    table, _ = energy_table(problem, problem.metrics, vectors)
    reached = [int(node) for node in np.flatnonzero(table.via[0] >= 0)]
    shares = area_shares(table, reached).tolist()
    return {network.nodes[node]: Areas(*row) for node, row in zip(reached, shares, strict=True)}


def _from_source(
    network: Network, source: Hashable, metrics: tuple[str, ...], budget: int | None
) -> Problem:
    if BANDWIDTH in metrics:
        raise RoutingError(f"{BANDWIDTH} does not add up along a path")
    arrays, origin = network._arrays, node_number(network, source, "source")
    limits = dict.fromkeys(metrics, np.inf)
    return Problem(arrays, origin, NONE, limits, {}, None, arrays.every_link, steps(budget))


def _by_fa(problem: Problem, k: int, max_hops: int) -> tuple[IntTable, list[int]]:
    arrays, weight = problem.arrays, problem.arrays.column(problem.metrics[0])
    labels, _ = k_eb(
        arrays.forward,
        arrays.backward,
        problem.source,
        problem.destination,
        weight,
        np.zeros(len(arrays.node_number)),
        np.inf,
        k,
        max_hops,
        problem.weights,
        problem.limits,
        weight,
        FIRST,
        problem.work,
    )
    return labels, list(range(1, len(labels)))


def _by_iahkp(problem: Problem, k: int, max_hops: int) -> tuple[IntTable, list[int]]:
    arrays, weight = problem.arrays, problem.arrays.column(problem.metrics[0])
    remaining = np.zeros(len(arrays.node_number))
    table = AllHops(
        arrays.forward, problem.source, problem.destination, weight, remaining, np.inf, max_hops
    )
    for _ in range(k):
        if table.complete or problem.exhausted:
            break
        table.iterate(problem.weights, problem.limits, problem.work)
    return table.labels, table.taken()[1:]
