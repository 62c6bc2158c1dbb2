"""Our algorithms: what each solves, and its parameters. Loads no kernel."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal

from qos_app.routing.errors import RoutingError
from qos_app.routing.functions import Caller
from qos_app.routing.link import HOPS
from qos_app.routing.parameters import Parameter


@dataclass(frozen=True)
class Algorithm:
    """What an algorithm solves and promises. `str()` gives it as one line."""

    title: str
    guarantee: str
    solver: str | Caller | None  # ours are module.function in qos_app.routing.algorithms
    parameters: tuple[Parameter, ...] = ()
    most_limits: int | None = None  # bandwidth is always allowed and never counted
    minimizes: Literal["nothing", "hops", "any", "spare"] = "nothing"
    reads_bounds: bool = False
    heeds: tuple[str, ...] | None = None  # the only limits that a baseline knows

    @property
    def problem(self) -> str:
        if self.heeds is not None:
            return "the fewest hops" if self.minimizes == "hops" else "the least cost"
        limits = {None: "any number of limits", 1: "one limit", 2: "two limits"}[self.most_limits]
        return {
            "nothing": f"a path within {limits}",
            "hops": f"the fewest hops within {limits}",
            "any": f"the least cost within {limits}",
            "spare": f"a path within {limits}, or the least cost within one",
        }[self.minimizes]

    def solves(self, limit_count: int, minimize: str | None) -> bool:
        if minimize is not None:
            if self.minimizes == "nothing" or (self.minimizes == "hops" and minimize != HOPS):
                return False
            limit_count += self.minimizes == "spare"  # the objective takes a limit's place
        return self.most_limits is None or limit_count <= self.most_limits

    def heeded(self, limits: Mapping[str, float]) -> Mapping[str, float]:
        """Those of the limits that its paths keep."""
        if self.heeds is None:
            return limits
        return {metric: limit for metric, limit in limits.items() if metric in self.heeds}

    def settings(self, name: str, given: Mapping[str, object]) -> dict[str, float | None]:
        """Return every parameter: the given ones checked, the rest by default."""
        parameters = self.parameters
        values = {parameter.name: parameter.default for parameter in parameters}
        for key, value in given.items():
            parameter = next((parameter for parameter in parameters if parameter.name == key), None)
            if parameter is None:
                takes = ", ".join(values) or "none"
                raise RoutingError(f"{name} has no parameter {key!r}; it takes {takes}")
            values[key] = parameter.checked(value, name)
        return values

    def __str__(self) -> str:
        parameters = "".join(f"; {parameter}" for parameter in self.parameters)
        return f"{self.title}: {self.problem}; {self.guarantee}{parameters}"


_MAY_MISS = "may miss a path"
_COMPLETE = "finds a path if there is one"
_NEAR_OPTIMAL = "finds a path if there is one, not always the cheapest"
_WITHIN_EPSILON = "costs at most 1 + epsilon times the optimum"

_K = Parameter("k", 2, "paths kept for each node and hop count")
_ITERATIONS = Parameter("iterations", None, "the most iterations of IMACP")
_POWER = Parameter("power", 25, "the exponent lambda of the look-ahead", 1, math.inf, False)
_BY_COST = Parameter("by_cost", 0, "1 takes the cheapest promising node next", 0, 1)
_EPSILON = Parameter("epsilon", 0.1, "the allowed excess of cost", 1e-6, 1000, False)
_STALENESS = (
    Parameter("max_unsured", None, "U: the highest cost of a path's unsured links", 0),
    Parameter("epsilon", None, "how far a worst case may pass a limit", 0, math.inf, False),
    Parameter(
        "unsured_cost", 1, "the cost of a link that may lack the bandwidth", 0, by_metric=True
    ),
    Parameter(
        "risky_cost",
        None,
        "allow links advertised as too narrow, at this extra cost",
        0,
        by_metric=True,
    ),
)

ALGORITHMS: Mapping[str, Algorithm] = MappingProxyType(
    {
        "exact": Algorithm("Best-first label setting", "optimal", "exact.exact", minimizes="any"),
        "hmpr": Algorithm(
            "Heuristic most probable routing",
            "prefers a path that holds for every value within the advertised bounds",
            "hmpr.hmpr",
            (*_STALENESS, _ITERATIONS),
            reads_bounds=True,
        ),
        "daeb": Algorithm(
            "Dynamic extended Bellman-Ford",
            f"few links that may lack the bandwidth; {_MAY_MISS}",
            "hmpr.daeb",
            _STALENESS,
            reads_bounds=True,
        ),
        "integer-hmpr": Algorithm(
            "HMPR on whole numbers",
            "makes HMPR's choices exactly, in polynomial time on equal classes",
            "integer_hmpr.integer_hmpr",
            _STALENESS,
            reads_bounds=True,
        ),
        "imacp": Algorithm(
            "Iterative multiple additively constrained path",
            _COMPLETE,
            "imacp.imacp",
            (_ITERATIONS,),
        ),
        "iahkp": Algorithm("Iterative all-hops k shortest paths", _MAY_MISS, "imacp.iahkp", (_K,)),
        "bkeb": Algorithm("Bidirectional k-EB", _MAY_MISS, "bkeb.bkeb", (_K,), minimizes="hops"),
        "keb": Algorithm(
            "k-shortest-paths extended Bellman-Ford", _MAY_MISS, "bkeb.keb", (_K,), minimizes="hops"
        ),
        "beb": Algorithm("Bidirectional EB", _MAY_MISS, "bkeb.beb", minimizes="hops"),
        "eb": Algorithm("Extended Bellman-Ford", _MAY_MISS, "bkeb.eb", minimizes="hops"),
        "deb": Algorithm(
            "Dual extended Bellman-Ford", _NEAR_OPTIMAL, "deb.deb", most_limits=1, minimizes="any"
        ),
        "olsa": Algorithm(
            "Optimal linear scaling",
            _WITHIN_EPSILON,
            "olsa.olsa",
            (_EPSILON,),
            most_limits=1,
            minimizes="any",
        ),
        "tolsa": Algorithm(
            "Transformed optimal linear scaling",
            _WITHIN_EPSILON,
            "olsa.tolsa",
            (_EPSILON,),
            most_limits=1,
            minimizes="any",
        ),
        "ebfa": Algorithm("Extended Bellman-Ford algorithm", _COMPLETE, "ebfa.ebfa"),
        "limited-path": Algorithm(
            "Limited path heuristic",
            _MAY_MISS,
            "ebfa.limited_path",
            (
                Parameter("paths", 16, "X: paths kept at each node"),
                Parameter("replace", 0, "1 lets a better path replace one at a full node", 0, 1),
            ),
        ),
        "limited-granularity": Algorithm(
            "Limited granularity heuristic",
            "finds a path of h hops that spares h / entries of the first limit",
            "granularity.limited_granularity",
            (Parameter("entries", 1000, "X: table entries at each node"),),
            most_limits=2,
        ),
        "lefpa": Algorithm(
            "Linear energy function precomputation",
            f"answers from a table; {_MAY_MISS}",
            "lefpa.lefpa",
            (Parameter("vectors", 7, "B: linear energy functions", 2, 256),),
            most_limits=2,
            minimizes="spare",
        ),
        "hmcp": Algorithm("H_MCP", _MAY_MISS, "hmcop.hmcp", (_POWER,)),
        "hmcop": Algorithm("H_MCOP", _MAY_MISS, "hmcop.hmcop", (_POWER, _BY_COST), minimizes="any"),
        "modified-hmcop": Algorithm(
            "Modified_H_MCOP",
            f"never dearer than H_MCOP; {_MAY_MISS}",
            "hmcop.modified_hmcop",
            (_POWER, Parameter("runs", None, "the most runs of H_MCP"), _BY_COST),
            minimizes="any",
        ),
        "emcp": Algorithm("E_MCP", _COMPLETE, "emcop.emcp"),
        "emcop": Algorithm("E_MCOP", "optimal", "emcop.emcop", minimizes="any"),
        "sda": Algorithm("Simple Dijkstra algorithm", _COMPLETE, "sda.sda", most_limits=1),
        "larac": Algorithm(
            "Lagrange relaxation based aggregated cost",
            _NEAR_OPTIMAL,
            "larac.larac",
            most_limits=1,
            minimizes="any",
        ),
        "tamcra": Algorithm(
            "Tunable accuracy multiple constraints routing",
            _MAY_MISS,
            "tamcra.tamcra",
            (Parameter("k", 2, "paths kept at each node"),),
        ),
        "bsa": Algorithm(
            "Binary search algorithm",
            _MAY_MISS,
            "bsa.bsa",
            (Parameter("max_factor", 1000, "B: the largest weight of one metric"),),
            most_limits=2,
        ),
    }
)

SECOND_OPINIONS: tuple[tuple[str, Mapping[str, object]], ...] = (
    *((name, {}) for name in ("hmpr", "bkeb", "hmcp", "tamcra", "bsa", "limited-granularity")),
    ("limited-path", {}),
    ("limited-path", {"replace": True}),
    *((name, {}) for name in ("lefpa", "larac", "deb", "olsa", "tolsa", "modified-hmcop")),
    ("modified-hmcop", {"by_cost": True}),
)
"""The heuristics, with their parameters, that `exact` asks in turn when its budget runs out."""

BASELINES: Mapping[str, Algorithm] = MappingProxyType(
    {
        "fewest-hops": Algorithm(
            "Fewest hops",
            "ignores every limit but bandwidth and hops",
            "baselines.fewest_hops",
            minimizes="hops",
            heeds=(HOPS,),
        ),
        "widest-shortest": Algorithm(
            "Widest shortest path",
            "the widest of those paths; ignores every limit but bandwidth and hops",
            "baselines.widest_shortest",
            minimizes="hops",
            heeds=(HOPS,),
        ),
        "ecmp": Algorithm(
            "Equal-cost multipath",
            "hashes each flow onto one such path, and is refused if that lacks the bandwidth",
            "baselines.ecmp",
            minimizes="any",
            heeds=(),
        ),
    }
)
