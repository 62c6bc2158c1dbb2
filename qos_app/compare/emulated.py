"""One run on Open vSwitch. Requests go to the REST API, and packets tell what they met."""

import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from qos_app.compare.outcome import Fate, Outcome
from qos_app.compare.plan import Plan, Run, controller_config
from qos_app.compare.traffic import SHORTEST_FLOW_S, Request, events, ports_of
from qos_app.emulation import EmulationError, Lab, emulate
from qos_app.emulation.accuracy import Accuracy, measure_accuracy
from qos_app.emulation.crowd import Crowd, Packets, introduce
from qos_app.emulation.strain import Strain
from qos_app.experiments.fluid import FRAME_BYTES
from qos_app.plugins.offers import names_a_function
from qos_app.plugins.source import Source
from qos_app.routing.arrays import Floats

_FULL_QUEUE_S = 0.1
_IDLE_FLOW_MBPS = 1.2
_SLOW_MS, _MOST_BAD = 2, 0.03


def run_emulated(
    plan: Plan,
    run: Run,
    progress: Callable[[float], None],
    tell: Callable[[Accuracy | None], None],
) -> Outcome:
    """Each run gets a new network and controller. Call it under `run_isolated`.

    `tell` is given the network's own error, before the traffic starts.
    """
    config, name = controller_config(run.policy), run.algorithm.name
    if names_a_function(name):
        source = Source.parse(name)
        name = re.sub(r"[^\w.]", "", f"own.{source.function}").lower()[:64]
        entry = {"function": ":".join(source), "timeout": f"{plan.options.timeout_s}s"}
        config["algorithms"] = {name: entry}
    # One switch gets a second host, for a flow that crosses no link.
    nodes, source_node = plan.unscaled.nodes, next(iter(plan.full))[0]
    nodes = tuple(replace(node, hosts=2) if node.name == source_node else node for node in nodes)
    topology = replace(plan.unscaled, nodes=nodes)
    with emulate(topology, config=config, scale=plan.scale, seed=plan.options.seed) as lab:
        tell(accuracy := measure_accuracy(lab, FRAME_BYTES))
        return replace(_Emulation(plan, run, lab, name).carry_out(progress), accuracy=accuracy)


class _Emulation:
    def __init__(self, plan: Plan, run: Run, lab: Lab, algorithm: str) -> None:
        self._plan = plan
        self._lab = lab
        self._requests = run.trial.requests
        self._asking = {"algorithm": algorithm, "parameters": dict(run.algorithm.parameters)}
        self._hosts = {host.port.switch.name: host for host in lab.hosts}
        (self._spare_host,) = set(lab.hosts) - set(self._hosts.values())
        self._fates = [Fate() for _ in self._requests]
        self._packets: dict[int, Packets] = {}
        self._is_over = Event()
        # A flow falls silent so long before its release that its last packet still finds rules.
        self._drain_s = min(2 * plan.longest_delay_ms / 1000 + _FULL_QUEUE_S, SHORTEST_FLOW_S / 2)

    def carry_out(self, progress: Callable[[float], None]) -> Outcome:
        self._get_ready()
        crowd = Crowd(self._lab.hosts, ports_of(0)[1], FRAME_BYTES)
        with closing(crowd), ThreadPoolExecutor(1) as helper:
            neighbour = self._hosts[self._spare_host.port.switch.name]
            idle = crowd.add(self._spare_host, 0, neighbour, _IDLE_FLOW_MBPS, 0, self._plan.end_s)
            watching = helper.submit(self._watch, crowd, progress)
            try:
                lags = self._offer(crowd)
                outcome = watching.result()
            finally:
                self._is_over.set()
            time.sleep(self._drain_s + 4 * _FULL_QUEUE_S)
        self._lab.controller.check_running()

        for number, packets in self._packets.items():
            delays, fate = self._measured(packets), self._fates[number]
            fate.sent, fate.delays_ms = len(delays), delays[~np.isnan(delays)]
            fate.counts = np.ones(len(fate.delays_ms))
        one_switch = self._measured(idle)
        for what, is_bad in {
            "packets were lost in one switch": np.isnan(one_switch),
            f"packets took over {_SLOW_MS} ms through one switch": one_switch > _SLOW_MS,
            f"packets were sent over {_SLOW_MS} ms late": np.array(crowd.lateness) * 1e3 > _SLOW_MS,
            "requests waited over half a second for the ones before them": np.array(lags) > 0.5,
        }.items():
            if is_bad.sum() > _MOST_BAD * len(is_bad):
                outcome.complaints.append(f"{is_bad.mean():.0%} of the {what}")
        return outcome

    def _measured(self, packets: Packets) -> Floats:
        return np.array(packets.delays_ms)[np.array(packets.sent_at) >= self._plan.start_s]

    def _get_ready(self) -> None:
        """Have the controller find every host and load the algorithm, and let delays settle."""
        lab = self._lab
        introduce(lab.hosts)
        for host, other in zip(lab.hosts, (*lab.hosts[1:], lab.hosts[0]), strict=True):
            question = {"src": host.ip, "dst": other.ip, **self._asking}
            lab.wait_for(
                lambda q=question: lab.api.post("/v1/paths", q).status == 200,  # type: ignore[misc]
                f"the controller to find the host on {host.port.switch.name}",
                timeout=60,
            )
        lab.wait_until_measured(timeout=60)

    def _offer(self, crowd: Crowd) -> list[float]:
        """One request after another, so that all algorithms meet them in the same order."""
        ids: dict[int, str] = {}
        lags = []
        for at, starts, number in events(self._requests, self._plan.end_s):
            time.sleep(max(0.0, at - crowd.now))
            lags.append(crowd.now - at)
            if starts and (made := self._reserve(crowd, number, self._requests[number])):
                ids[number] = made
            elif number in ids:
                self._lab.api.delete(f"/v1/reservations/{ids.pop(number)}")
        return lags

    def _reserve(self, crowd: Crowd, number: int, request: Request) -> str | None:
        src, dst = self._hosts[request.src], self._hosts[request.dst]
        src_port, dst_port = ports_of(number)
        body: dict[str, Any] = {
            "src": src.ip,
            "dst": dst.ip,
            "match": {"protocol": "udp", "src_port": src_port, "dst_port": dst_port},
            "bandwidth": f"{request.mbps:.6f}Mbps",
            "max_delay": request.limit and f"{request.limit.asked_ms}ms",
        }
        status, answer = self._lab.api.post("/v1/reservations", body | self._asking)
        if status in (409, 503):
            self._fates[number].refusal = answer["detail"]
            return None
        if status != 201:
            raise EmulationError(f"the controller answered a request with {status}: {answer}")
        self._fates[number].path = self._lab.names(answer["path"])
        until = min(request.end - self._drain_s, self._plan.end_s)
        self._packets[number] = crowd.add(src, src_port, dst, request.mbps, request.phase, until)
        return str(answer["id"])

    def _watch(self, crowd: Crowd, progress: Callable[[float], None]) -> Outcome:
        """Keeps time for the counters and the failure, however far the requests fall behind."""
        plan, lab = self._plan, self._lab

        def wait_until(moment: float) -> None:
            while (left := moment - crowd.now) > 0 and not self._is_over.wait(min(left, 0.5)):
                progress(crowd.now / plan.end_s)

        wait_until(plan.start_s)
        began, before = crowd.now, self._seconds_sending()
        strain, updates = Strain(), lab.api.get("/v1/stats")["updates"]
        if plan.failing is not None:
            wait_until(plan.fail_s)
            lab.links[plan.failing].cut()
        wait_until(plan.end_s)
        busiest = float(max(np.array(self._seconds_sending()) - before)) / (crowd.now - began)
        complaints = [
            f"{name} was busy {share:.0%} of the time"
            for name, share in strain.overworked().items()
        ]
        if lab.pauses.within(plan.options.duration_s):
            complaints.append("the hypervisor held the machine up")
        updates = lab.api.get("/v1/stats")["updates"] - updates
        return Outcome(self._fates, busiest, updates, complaints)

    def _seconds_sending(self) -> list[float]:
        """For each direction of a link, by the kernel's count of what came out at its far end."""
        return [
            int(Path(f"/sys/class/net/{far.interface}/statistics/rx_bytes").read_text())
            * 8e-6
            / link.shape(near.switch.name).rate_mbps
            for link in self._lab.links
            for near, far in (link.ports, link.ports[::-1])
        ]
