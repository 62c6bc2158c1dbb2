"""A network of real Open vSwitch bridges, on whose host ports we send and receive packets."""

import selectors
import socket
import time
from collections.abc import Iterable
from typing import Any

from benchmarks.controller.load.hosts import Host
from benchmarks.controller.load.network import LONGEST_WAIT, Network
from benchmarks.controller.load.switch import Port
from qos_app.emulation import linux

_IPV4 = 0x0800
_TOS, _CHECKSUM = 15, slice(24, 26)


def add_bridges(graph: Any, ports: Iterable[str]) -> None:
    """Bridge sN is node N. `ports` are the commands that give them their ports."""
    bridges = [
        f"add-br s{node} -- set bridge s{node} datapath_type=netdev fail_mode=secure "
        f"protocols=OpenFlow13 other-config:datapath-id={node + 1:016x} "
        "other-config:disable-in-band=true"
        for node in graph
    ]
    _configure([*bridges, *ports])
    time.sleep(1)  # it is still busy when it reports the change done


def connect_bridges(count: int, controller_port: int) -> None:
    target = f"tcp:127.0.0.1:{controller_port}"
    _configure([f"set-controller s{node} {target}" for node in range(count)], "--no-wait")


def _configure(commands: list[str], *options: str) -> None:
    linux.run("ovs-vsctl", "--timeout=120", *options, "--", *" -- ".join(commands).split())


class _HostPort(Port):
    """Its host is a packet socket, at the other end of a veth pair."""

    def plug_in(self, interface: str) -> None:
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self.socket.bind((interface, _IPV4))

    def receive(self, frame: bytes) -> None:
        self.socket.send(frame)


class Bridges(Network):
    """Its links are veth pairs. A packet counts as put out when it reaches its host."""

    def __init__(self, graph: Any, controller_port: int, host_ports: int = 2) -> None:
        super().__init__(graph, controller_port, host_ports)
        pairs = [(_name(a), _name(b)) for a, b in self.links]
        pairs += [(_name(host.port), f"h{host.number}") for host in self.hosts]
        veths = (f"link add {a} type veth peer name {b}\n" for a, b in pairs)
        linux.run("ip", "-batch", "-", stdin="".join(veths))
        linux.set_up([name for pair in pairs for name in pair], True)
        ports = [port for switch in self.switches for port in switch.ports.values()]
        add_bridges(graph, (f"add-port s{port.switch.dpid - 1} {_name(port)}" for port in ports))
        self.hosts = list(map(self._plugged_in, self.hosts))

    def close(self) -> None:
        for key in list(self.selector.get_map().values()):
            key.data.port.socket.close()
        super().close()

    def connect(self) -> None:
        connect_bridges(len(self.switches), self.controller_port)

    def step(self, wait: float = LONGEST_WAIT) -> None:
        for key, _ in self.selector.select(wait):
            frame = bytearray(key.data.port.socket.recv(2048))
            if frame.startswith(key.data.mac):
                frame[_TOS], frame[_CHECKSUM] = 0, bytes(2)  # as it was before it was marked
                self.on_packet_out(bytes(frame))

    def _plugged_in(self, host: Host) -> Host:
        port = _HostPort(host.port.switch, host.port.number)
        port.plug_in(f"h{host.number}")
        host = host._replace(port=port)
        self.selector.register(port.socket, selectors.EVENT_READ, host)
        return host


def _name(port: Port) -> str:
    return f"s{port.switch.dpid - 1}-{port.number}"
