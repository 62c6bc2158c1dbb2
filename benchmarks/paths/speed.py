"""CPU time of `find_path` beside Boost, cspy and networkx. Exits 1 if a target is missed.

Peers take turns of 20 requests, so a busy machine slows them alike. Answers are compared.
"""

import argparse
import statistics
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import networkx as nx
import peers
from workloads import Request, backbone, or_library, requests, timed

from qos_app.routing import Network, Route, find_path, prepare

GABRIEL_100 = [f"gabriel/100/{index}" for index in range(10)]
GABRIEL_500 = [f"gabriel/500/{index}" for index in range(10)]
HEURISTICS = "hmpr", "bkeb", "deb"
TURN = 20


def report(what: str, ours: float, peer: float, target: float) -> bool:
    met = peer / ours >= target
    verdict = f"target {target:g}x" + ("" if met else ": MISSED")
    print(f"{what:46} {ours * 1e6:9,.0f} {peer * 1e6:11,.0f} {peer / ours:9,.1f}x  {verdict}")
    return met


def heading(peer: str) -> None:
    print(f"\n{'mean CPU time a request':46} {'ours, us':>9} {peer + ', us':>11} {'ratio':>10}")


def routes_for(network: Network, turn: list[Request], algorithm: str) -> list[Route]:
    return [
        find_path(network, source, destination, limits={"delay_ms": limit}, algorithm=algorithm)
        for source, destination, limit in turn
    ]


def each(function: Callable[..., object], turn: list[Any]) -> list[Any]:
    return [function(*arguments) for arguments in turn]


def against_boost(label: str, names: list[str], count: int, targets: tuple[int, int]) -> bool:
    """Each destination is asked for twice, from different sources."""
    seconds: Counter[str] = Counter()
    for name in names:
        graph = backbone(name)
        network, boost = Network.from_networkx(graph), peers.boost(graph)
        new, known = requests(graph, count, seed=1), requests(graph, count, seed=2)
        for start in range(0, count, TURN):
            turns = {"new": new[start : start + TURN], "known": known[start : start + TURN]}
            costs = {}
            for state, turn in turns.items():
                spent, routes = timed(routes_for, network, turn, "exact")
                seconds[state] += spent
                costs[state] = [route.totals["cost"] for route in routes]
            for state, turn in turns.items():
                spent, optima = timed(each, boost, turn)
                seconds[f"Boost {state}"] += spent
                if optima != costs[state]:
                    sys.exit(f"{name}, {turn}: Boost has {optima}, we have {costs[state]}")
    mean = {key: total / (count * len(names)) for key, total in seconds.items()}
    met = [
        report(f"exact, {label}, {state} destination", mean[state], mean[f"Boost {state}"], target)
        for state, target in zip(("new", "known"), targets, strict=True)
    ]
    return all(met)


def against_dijkstra(label: str, names: list[str], count: int) -> bool:
    """Every request has new ends, so no table of an earlier search helps."""
    seconds: Counter[str] = Counter()
    for name in names:
        graph = backbone(name)
        networks = {algorithm: Network.from_networkx(graph) for algorithm in HEURISTICS}
        asked = requests(graph, count, seed=1)
        for start in range(0, count, TURN):
            turn = asked[start : start + TURN]
            plain = [(graph, source, destination, "delay_ms") for source, destination, _ in turn]
            seconds["networkx"] += timed(each, nx.dijkstra_path, plain)[0]
            for algorithm, network in networks.items():
                spent, routes = timed(routes_for, network, turn, algorithm)
                seconds[algorithm] += spent
                if any(route.status != "found" for route in routes):
                    sys.exit(f"{name}, {turn}: {algorithm} missed a path")
    mean = {key: total / (count * len(names)) for key, total in seconds.items()}
    met = [report(f"{key}, {label}", mean[key], mean["networkx"], 1) for key in HEURISTICS]
    return all(met)


def against_cspy(path: Path) -> bool:
    """The median of five runs, on a new network each; cspy gets the better of two directions."""
    graph, limits = or_library(path)
    seconds: dict[str, list[float]] = {"ours": [], "both": [], "forward": []}
    for _ in range(5):
        network = Network.from_networkx(graph)
        spent, route = timed(find_path, network, 1, len(graph), limits=limits, minimize="cost")
        seconds["ours"].append(spent)
        for direction in ("both", "forward"):
            spent, cost = timed(peers.cspy(graph, 1, len(graph), limits, direction))
            seconds[direction].append(spent)
            if cost != route.totals.get("cost"):
                sys.exit(f"{path.name}: cspy ({direction}) has {cost}, we {route}")
    ours, *theirs = map(statistics.median, seconds.values())
    return report(f"exact, {path.stem} (cost {cost:g})", ours, min(theirs), 1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--or-library", type=Path, help="a folder of OR-Library's rcsp*.txt")
    folder = parser.parse_args().or_library
    files = sorted(folder.glob("rcsp*.txt")) if folder else []
    if folder and not files:
        parser.error(f"{folder} has no rcsp*.txt")
    prepare(["exact", *HEURISTICS])

    heading("Boost")
    met = [
        against_boost("500 nodes", GABRIEL_500, 100, (10, 50)),
        against_boost("3,815 nodes", ["backbone/world"], 200, (160, 1000)),
    ]
    heading("nx")
    met.append(against_dijkstra("100 nodes", GABRIEL_100, 100))
    met.append(against_dijkstra("500 nodes", GABRIEL_500, 100))
    if files:
        heading("cspy")
        met += map(against_cspy, files)
    else:
        print("\ncspy was not run: give --or-library FOLDER")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
