"""How long an algorithm takes over a run's requests, apart from the rest of the controller."""

import statistics
import time
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

from qos_app.compare.plan import Plan, Run
from qos_app.compare.traffic import events
from qos_app.routing import find_path
from qos_app.routing.link import BANDWIDTH

_MOST_SEARCHES = 500
_MOST_SECONDS = 5.0


class Searches(NamedTuple):
    median_ms: float | None
    """Of the searches that gave an answer, if any did."""
    fault: str | None
    """The first answer of a user's function that was no path at all, or its first failure."""


def time_searches(plan: Plan, run: Run) -> Searches:
    """Put the requests to it in order, and book and release the paths that it finds."""
    network, offered = plan.topology.to_network(), run.trial.requests
    name, parameters = run.algorithm.name, run.algorithm.parameters
    links = {link.key: link for link in network.links}
    booked: dict[int, list[Hashable]] = {}
    times: list[float] = []
    fault, deadline = None, time.perf_counter() + _MOST_SECONDS
    for _, starts, number in events(offered, plan.end_s):
        request = offered[number]
        if starts:
            limits = {"delay_ms": request.limit.asked_ms} if request.limit else {}
            src, dst, mbps = request.src, request.dst, request.mbps
            began = time.perf_counter()
            route = find_path(
                network, src, dst, limits=limits, min_bandwidth_mbps=mbps, flow=number,
                algorithm=name, **parameters,
            )  # fmt: skip
            ended = time.perf_counter()
            if "fault" in route.details:
                fault = fault or route.reason
            else:
                times.append(ended - began)
            booked[number] = [link.key for link in route.links]
            if len(times) >= _MOST_SEARCHES or ended > deadline:
                break
        for key in booked[number]:
            free = links[key].metrics[BANDWIDTH] + (-request.mbps if starts else request.mbps)
            links[key] = replace(links[key], metrics={**links[key].metrics, BANDWIDTH: free})
        network = network.updated(links[key] for key in booked[number])
    return Searches(statistics.median(times) * 1000 if times else None, fault)
