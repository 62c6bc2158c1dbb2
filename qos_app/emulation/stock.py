"""A network of stock Mininet objects, on a lab's Open vSwitch and controller."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from qos_app.emulation.controller import OPENFLOW_PORT
from qos_app.emulation.host import Host
from qos_app.emulation.lab import Lab
from qos_app.emulation.switch import Port, Switch
from qos_app.formats import TopologyHost
from qos_app.formats.mininet_package import import_mininet


@contextmanager
def stock_network(lab: Lab, topo: Any) -> Iterator[dict[str, Host]]:
    """Gives its hosts by name, once each of their ports is known to face one."""
    mininet = import_mininet()
    switch = partial(mininet.node.OVSSwitch, datapath="kernel" if lab.kernel_datapath else "user")
    controller = partial(mininet.node.RemoteController, port=OPENFLOW_PORT)
    net = mininet.net.Mininet(
        topo, switch=switch, link=mininet.link.TCLink, controller=controller, autoSetMacs=True
    )
    with ExitStack() as undo:
        net.start()
        undo.callback(net.stop)
        hosts = {node.name: _wrap(n, node, undo) for n, node in enumerate(net.hosts, 1)}
        lab.wait_for(lambda: _is_known(lab, net), "the controller to find the network", 30)
        yield hosts


def _wrap(number: int, node: Any, undo: ExitStack) -> Host:
    for interface in node.intfList():  # The userspace datapath does not fill checksums in.
        node.cmd(f"ethtool -K {interface} tx off")
    node.cmd("sysctl -w net.ipv6.conf.all.disable_ipv6=0")
    link = node.defaultIntf().link
    far = link.intf2 if link.intf1.node is node else link.intf1
    port = Port(Switch(far.node.name, int(far.node.dpid, 16)), far.node.ports[far])
    return Host(number, node, port, undo, TopologyHost(node.name, node.params["ip"], node.MAC()))


def _is_known(lab: Lab, net: Any) -> bool:
    roles = [port["role"] for switch in lab.api.get("/v1/switches") for port in switch["ports"]]
    trunks = sum(
        link.intf1.node in net.switches for link in net.links if link.intf2.node in net.switches
    )
    edges = len(net.links) - trunks
    return len(lab.api.get("/v1/links")) == 2 * trunks and roles.count("edge") >= edges
