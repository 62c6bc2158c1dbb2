"""A running network, as a scenario sees it."""

import subprocess
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from qos_app.emulation import linux
from qos_app.emulation.checks import EmulationError, wait_for
from qos_app.emulation.controller import Controller
from qos_app.emulation.fabric import Fabric
from qos_app.emulation.host import Host
from qos_app.emulation.pauses import Pauses
from qos_app.emulation.prompt import run_prompt
from qos_app.emulation.rest import Response
from qos_app.emulation.stream import Stream
from qos_app.emulation.switch import Link, Switch
from qos_app.emulation.wires import Queue, Shape
from qos_app.errors import InputError
from qos_app.formats.text import did_you_mean

T = TypeVar("T")
Json = dict[str, Any]

# After any error, `mn` kills processes by name and deletes /tmp/*.log and /tmp/*.out.
_FENCE = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"]
_FENCE += ["sh", "-c", 'mount -t tmpfs tmpfs /tmp && "$@"', "sh"]
_DELAY_MARGIN_MS = 4


class Lab:
    """Made by `emulate`. Everything is looked up by the topology's node names."""

    def __init__(
        self,
        fabric: Fabric,
        make_controller: Callable[[int, str | None], Controller],
        default_shape: Shape,
        kernel_datapath: bool,
        api_url: str | None,
    ) -> None:
        self.switches = fabric.switches
        self.hosts = fabric.hosts
        self.links = fabric.links
        self.controller = make_controller(0, None)
        self.controllers = [self.controller]
        self.api = self.controller.api
        self.api_url = api_url
        self.kernel_datapath = kernel_datapath
        self.pauses = Pauses()
        self._fabric = fabric
        self._make_controller = make_controller
        self._default_shape = default_shape

    @property
    def mininet(self) -> Any:
        """The Mininet object, whose nodes are the switches' bridges and the hosts."""
        return self._fabric.net

    def switch(self, node: str | int) -> Switch:
        """The switch with this node name or, given a number, this dpid."""
        for switch in self.switches:
            if node in (switch.name, switch.dpid):
                return switch
        hint = did_you_mean(str(node), (switch.name for switch in self.switches))
        raise InputError(f"the network has no node {node!r}{hint}")

    def names(self, dpids: Iterable[int]) -> list[str]:
        """The node names along a path that the API gave."""
        return [self.switch(dpid).name for dpid in dpids]

    def host(self, node: str | int, index: int = 0) -> Host:
        """The first host that is now on a node, or a later one; or the host with this name."""
        is_switch = any(switch.name == node for switch in self.switches)
        if not is_switch and (named := [host for host in self.hosts if host.name == node]):
            return named[0]
        switch = self.switch(node)
        hosts = [host for host in self.hosts if host.port.switch == switch]
        if index not in range(len(hosts)):
            raise InputError(f"{switch.name!r} has {len(hosts)} hosts, so none at index {index}")
        return hosts[index]

    def link(self, one: str | int, other: str | int, index: int = 0) -> Link:
        """The first link between two nodes, or a later one of parallel links."""
        a, b = self.switch(one), self.switch(other)
        links = [link for link in self.links if {port.switch for port in link.ports} == {a, b}]
        if index not in range(len(links)):
            raise InputError(
                f"{a.name!r} and {b.name!r} have {len(links)} links, so none at index {index}"
            )
        return links[index]

    def add_link(
        self,
        one: str | int,
        other: str | int,
        *,
        rate_mbps: float = 100,
        delay_ms: float = 0,
        jitter_ms: float = 0,
        loss: float = 0,
        queue: Queue | None = None,
    ) -> Link:
        """Join two nodes on their next free ports."""
        queue = queue or self._default_shape.queue
        shape = replace(
            self._default_shape,
            rate_mbps=rate_mbps,
            delay_ms=delay_ms,
            jitter_ms=jitter_ms,
            loss=loss,
            queue=queue,
        )
        return self._fabric.add_link(self.switch(one), self.switch(other), [shape] * 2, [1, 1])

    def move_host(self, host: Host, node: str | int) -> None:
        """Plug a host into a node's next free port. It keeps its addresses and sockets."""
        self._fabric.move_host(host, self.switch(node))

    def add_controller(self, store: str | None = None) -> Controller:
        """Start a standby, and have every switch call it too. The store must be etcd.

        `store` gives it another address for that same store, such as only one of its members.
        """
        standby = self._make_controller(len(self.controllers), store)
        self.controllers.append(standby)
        standby.start()
        for switch in self.switches:
            switch.also_call(standby.openflow_address)
        self.wait_until_connected(standby)
        return standby

    def wait_until_connected(self, controller: Controller) -> None:
        """Wait until every switch has a connection to it, as a standby's API cannot tell."""
        port = controller.openflow_address.rpartition(":")[2]

        def connections() -> int:
            listed = linux.run("ss", "-Htn", "state", "established", f"sport = :{port}")
            return len(listed.splitlines())

        wait_for(lambda: connections() >= len(self.switches), "every switch to connect", 30)

    def wait_for(self, condition: Callable[[], T | None], what: str, timeout: float = 10) -> T:
        """Return the first true value of `condition()`, or fail after `timeout` seconds."""
        return wait_for(condition, what, timeout)

    def wait_until_discovered(self, timeout: float = 60) -> None:
        """Wait until the controller lists every switch, each working link both ways, and each
        host's port as one."""
        wanted = {
            (port.switch.dpid, port.number): port
            for link in self.links
            if link.works
            for port in link.ports
        }
        missing: list[str] = []

        def complete() -> bool:
            self.controller.check_running()
            sources = [link["src"] for link in self.api.get("/v1/links")]
            switches = self.api.get("/v1/switches")
            dpids = {switch["dpid"] for switch in switches}
            roles = {(s["dpid"], p["port"]): p["role"] for s in switches for p in s["ports"]}
            ends = {(source["dpid"], source["port"]) for source in sources}
            missing[:] = [switch.bridge for switch in self.switches if switch.dpid not in dpids]
            missing.extend(port.interface for key, port in wanted.items() if key not in ends)
            missing.extend(
                port.interface
                for port in (host.port for host in self.hosts)
                if roles.get((port.switch.dpid, port.number)) != "edge"
            )
            return not missing

        try:
            wait_for(complete, "the controller to discover the network", timeout)
        except EmulationError as error:
            raise EmulationError(f"{error}; missing: {', '.join(missing) or 'all'}") from None

    def wait_until_measured(self, timeout: float = 20) -> None:
        """Wait until no link seems much slower than it is set, as a new or changed one may."""

        def is_measured(link: Link, source: str) -> bool:
            start = {"dpid": self.switch(source).dpid, "port": link.port(source)}
            most = link.shape(source).delay_ms + _DELAY_MARGIN_MS
            listed = self.api.get("/v1/links")
            return any(e["src"] == start and e["measured"]["delay_ms"] < most for e in listed)

        ways = [
            (link, port.switch.name) for link in self.links if link.works for port in link.ports
        ]
        wait_for(lambda: all(is_measured(*way) for way in ways), "delays to settle", timeout)

    def link_state(self, source: str | int, target: str | int, index: int = 0) -> Json:
        """One direction's entry in /v1/links; empty if the controller does not list it."""
        switch = self.switch(source)
        start = {"dpid": switch.dpid, "port": self.link(source, target, index).port(switch.name)}
        return next((link for link in self.api.get("/v1/links") if link["src"] == start), {})

    def faults(self, kind: str) -> int:
        """How many faults of this kind the controller has counted."""
        return int(self.api.get("/v1/stats")["faults"].get(kind, 0))

    def flow(self, stream: Stream) -> Json:
        """The narrowest entry in /v1/flows that covers a stream. Waits until it is installed."""

        def find() -> Json | None:
            flows = [flow for flow in self.api.get("/v1/flows") if stream.fits(flow["match"])]
            flow = max(flows, key=lambda flow: len(flow["match"]), default=None)
            return flow if flow and flow["state"] != "installing" else None

        # Until the controller has had a packet, a broader flow would pass for the stream's own.
        wait_for(lambda: stream.report().sent, "the stream's first packet")
        return wait_for(find, "the stream's flow")

    def path(self, stream: Stream) -> list[str]:
        """The nodes that the controller routes a stream through."""
        return self.names(self.flow(stream)["path"])

    def reserve(
        self, src: Host, dst: Host, port: int, *, key: str | None = None, **demands: object
    ) -> Response:
        """Ask for a reservation for UDP to a port. `key` is its idempotency key."""
        body = {"src": src.ip, "dst": dst.ip, "match": {"protocol": "udp", "dst_port": port}}
        headers = {"Idempotency-Key": key} if key else None
        return self.api.post("/v1/reservations", {**body, **demands}, headers)

    def run(self, *command: str, timeout: float = 120) -> subprocess.CompletedProcess[str]:
        """Run a program beside the switches, such as `mn` or `ovs-appctl`.

        All its output is in `.stdout`. `mn` gets processes and a /tmp of its own.
        """
        fence = _FENCE if Path(command[0]).name == "mn" else []
        try:
            return subprocess.run(
                [*fence, *command],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
                timeout=timeout,
            )
        except subprocess.TimeoutExpired as error:
            output = (error.stdout or b"").decode(errors="replace")
            raise EmulationError(f"{command[0]} took over {timeout:g} s:\n{output}") from None

    def prompt(self) -> None:
        """Hand the network to Mininet's prompt, until `exit` or the end of input."""
        run_prompt(self.mininet, self)
