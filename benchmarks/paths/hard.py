"""`exact` beside WC-A* on large grids: CPU time and memory. Exits 1 if a target is missed.

Every request must be proved with the default budget, and cost what the peer's answer costs.
"""

import argparse
import ctypes
import re
import sys
from collections.abc import Callable
from pathlib import Path

import peers
from workloads import Request, Row, opposed_grid, road_grid, spread_requests, timed

from qos_app.routing import Link, Network, find_path, prepare

REQUESTS = 12
TARGET = 2
# The last is only to be proved: the peer takes minutes on it.
WORKLOADS = (
    ("opposed", opposed_grid, 100, True),
    ("opposed", opposed_grid, 300, True),
    ("roads", road_grid, 400, True),
    ("opposed", opposed_grid, 600, False),
)


def megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) / 1024


def measured(search: Callable[..., float], request: Request) -> tuple[float, float, float]:
    """Return the cost found, the CPU seconds, and the most memory taken while searching."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
    before = megabytes("VmRSS")
    search(*request)
    memory = megabytes("VmHWM") - before
    seconds, cost = timed(search, *request)  # again, as giving memory back made that run slow
    return cost, seconds, memory


def compare(label: str, rows: list[Row], seed: int, with_peer: bool) -> bool:
    network = Network(
        Link(src, dst, {"cost": cost, "delay_ms": delay}) for src, dst, cost, delay in rows
    )

    def ours(source: int, destination: int, limit: float) -> float:
        route = find_path(network, source, destination, limits={"delay_ms": limit}, minimize="cost")
        if route.reason:
            sys.exit(f"{label}, {source} to {destination} within {limit}: {route.reason}")
        return route.totals["cost"]

    searches = [ours, peers.wc_astar(rows)] if with_peer else [ours]
    seconds, memory = [0.0, 0.0], [0.0, 0.0]
    for request in spread_requests(network, REQUESTS, seed):
        costs = []
        for side, search in enumerate(searches):
            cost, spent, taken = measured(search, request)
            costs.append(cost)
            seconds[side] += spent / REQUESTS
            memory[side] = max(memory[side], taken)
        if costs[0] != costs[-1]:
            sys.exit(f"{label}, {request}: WC-A* has {costs[1]}, we have {costs[0]}")
    ratio = seconds[1] / seconds[0]
    line = f"{label:30} {seconds[0] * 1e3:9,.1f} {memory[0]:9,.0f}"
    if with_peer:
        line += f" {seconds[1] * 1e3:10,.1f} {memory[1]:10,.0f} {ratio:8.1f}x  target {TARGET}x"
        line += ": MISSED" * (ratio < TARGET)
    print(line, flush=True)
    return not with_peer or ratio >= TARGET


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1], metavar="SEED")
    seeds = parser.parse_args().seeds
    prepare(["exact"])
    print(f"\n{'mean time, most memory':30}  ours, ms  ours, MB  WC-A*, ms  WC-A*, MB     ratio")
    met = [
        compare(f"{kind} {side} x {side}, seed {seed}", make(side, seed), seed, with_peer)
        for kind, make, side, with_peer in WORKLOADS
        for seed in seeds
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
