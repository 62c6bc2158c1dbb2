"""Success, cost and time of every algorithm, as the table in docs/algorithms.md.

1,000 requests on topohub's ten 500-node Gabriel graphs, each with new ends. There are two tasks:
the least cost within 1.15 times the least delay; and a path within limits on delay and jitter
that are 1% above the totals of the steadiest such path, so that one exists and few do.
"""

from collections import Counter

from workloads import backbone, requests, timed

from qos_app.experiments.harness.choices import Choice, parse_choices
from qos_app.routing import ALGORITHMS, Network, find_path, prepare

GRAPHS, REQUESTS = 10, 100
MARGIN = 1.01
VARIANTS = "limited-path:replace=1", "hmcop:by_cost=1", "modified-hmcop:by_cost=1"


def measure(name: str, scores: list[tuple[Choice, Counter[str]]]) -> None:
    graph = backbone(name)
    reference = Network.from_networkx(graph)
    one_limit, two_limits = [], []
    for *ends, limit in requests(graph, REQUESTS, seed=1):
        limits = {"delay_ms": limit}
        optimum = find_path(reference, *ends, limits=limits, minimize="cost").totals["cost"]
        one_limit.append((ends, limits, optimum))
        steady = find_path(reference, *ends, limits=limits, minimize="jitter_ms").totals
        two_limits.append((ends, {key: MARGIN * steady[key] for key in ("delay_ms", "jitter_ms")}))

    for choice, score in scores:
        if ALGORITHMS[choice.name].solves(2, None):
            network = Network(reference.links, reference.nodes)
            for ends, limits in two_limits:
                spent, route = timed(choice.search, network, *ends, limits=limits)
                score.update(asked=1, found=route.status == "found", seconds=spent)
        if ALGORITHMS[choice.name].solves(1, "cost"):
            network = Network(reference.links, reference.nodes)
            for ends, limits, optimum in one_limit:
                spent, route = timed(choice.search, network, *ends, limits=limits, minimize="cost")
                score.update(costed=1, cost_seconds=spent)
                if route.status == "found":
                    ratio = route.totals["cost"] / optimum
                    score.update(priced=1, optimal=ratio == 1, excess=ratio - 1)


def row(algorithm: str, score: Counter[str]) -> str:
    cells = [f"`{algorithm}`", "", "", "", "", ""]
    if asked := score["asked"]:
        cells[1:3] = f"{score['found'] / asked:.1%}", f"{score['seconds'] / asked * 1e6:,.0f}"
    if asked := score["costed"]:
        cells[3] = f"{score['optimal'] / asked:.1%}"
        cells[4] = f"{score['excess'] / score['priced']:.2%}"
        cells[5] = f"{score['cost_seconds'] / asked * 1e6:,.0f}"
    return f"| {' | '.join(cells)} |"


def main() -> None:
    prepare(ALGORITHMS)
    order = list(ALGORITHMS)
    choices = parse_choices(",".join((*ALGORITHMS, *VARIANTS)))
    scores = [(each, Counter[str]()) for each in sorted(choices, key=lambda c: order.index(c.name))]
    for index in range(GRAPHS):
        measure(f"gabriel/500/{index}", scores)
    print("\n| algorithm | two limits: found | µs | least cost: optimal | mean excess | µs |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for choice, score in scores:
        if score:
            print(row(choice.label, score))


if __name__ == "__main__":
    main()
