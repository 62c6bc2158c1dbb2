"""Capacities from tc."""

import subprocess
import sys

import pytest

from qos_app.emulation import emulate
from qos_app.formats.mininet_package import import_mininet
from qos_app.openflow import netlink
from qos_app.openflow.shaping import port_limit, read_rates
from tests.model.world import World

HTB = "qdisc root handle 1: htb default 10"
TOP = "class parent 1: classid 1:1 htb rate 20mbit"
SHAPINGS = [
    (None, []),
    (None, ["qdisc root pfifo"]),
    (2.5, ["qdisc root tbf rate 2.5mbit burst 15k latency 50ms"]),
    (40_000, ["qdisc root tbf rate 40gbit burst 1m latency 5ms"]),
    (8, [HTB, "class parent 1: classid 1:10 htb rate 1mbit ceil 8mbit"]),
    (50_000, [HTB, "class parent 1: classid 1:10 htb rate 1gbit ceil 50gbit"]),
    # Queues that divide the port's rate, as Open vSwitch makes them.
    (20, [HTB, TOP, "class parent 1:1 classid 1:10 htb rate 3mbit"]),
    # Only filtered traffic is limited.
    (None, [HTB, TOP]),
    (
        4,
        [
            HTB,
            "class parent 1: classid 1:10 htb rate 9mbit",
            "qdisc parent 1:10 tbf rate 4mbit burst 15k latency 50ms",
        ],
    ),
]

# Many kernels lack hfsc and netem. These are the messages that iproute2 6.1 sends to make them,
# on a little-endian machine; the kernel lists them in the same layout.
HFSC = "000000000100000000000500ffffffff000000000900010068667363000000000600020001000000"
HFSC_UPPER_LIMIT_10_MBIT = (
    "000000000100000001000500000005000000000009000100686673630000000034000200100001000000000000000000"
    "20a1070010000200000000000000000020a10700100003000000000000000000d0121300"
)
NETEM_DELAY_UNDER_HFSC = (
    "00000000010000000000100001000500000000000a0001006e6574656d0000001c0002002d310100e803000000000000"
    "000000000000000000000000"
)
NETEM_7_MBIT = (
    "000000000100000000001000ffffffff000000000a0001006e6574656d000000300002002d310100e803000000000000"
    "00000000000000000000000014000600f8590d00000000000000000000000000"
)
NETEM_40_GBIT = (
    "000000000100000000001000ffffffff000000000a0001006e6574656d0000003c00020000000000e803000000000000"
    "0000000000000000000000000c00080000f2052a0100000014000600ffffffff000000000000000000000000"
)


def batch(program, lines):
    subprocess.run([program, "-batch", "-"], input="\n".join(lines), text=True, check=True)


@pytest.mark.skipif(sys.byteorder != "little", reason="the messages are little-endian")
@pytest.mark.parametrize(
    ("disciplines", "classes", "mbps"),
    [
        ([HFSC, NETEM_DELAY_UNDER_HFSC], [HFSC_UPPER_LIMIT_10_MBIT], 10),
        ([NETEM_7_MBIT], [], 7),
        ([NETEM_40_GBIT], [], 40_000),
    ],
    ids=["hfsc", "netem", "wide netem"],
)
def test_hfsc_and_netem(disciplines, classes, mbps):
    limit = port_limit(
        [netlink.parse_discipline(bytes.fromhex(message)) for message in disciplines],
        [netlink.parse_class(bytes.fromhex(message)) for message in classes],
    )
    assert limit * 8 == mbps * 10**6


@pytest.mark.network(alone=False)
def test_rates_as_the_kernel_has_them_on_hundreds_of_ports(isolated):
    def main():
        shapings = {f"p{number}": shaping for number, shaping in enumerate(SHAPINGS * 30)}
        changes = netlink.Changes()
        batch("ip", [f"link add {name} up type veth peer name x{name}" for name in shapings])
        assert changes.take()
        batch(
            "tc",
            [
                line.replace(" ", f" add dev {name} ", 1)
                for name, (_, lines) in shapings.items()
                for line in lines
            ],
        )
        assert changes.take()
        rates = {at.name: shaping.port_mbps for at, shaping in read_rates().items()}
        assert rates == {name: mbps for name, (mbps, _) in shapings.items() if mbps}

    isolated(main)


@pytest.mark.network(alone=False)
def test_a_remote_port_of_the_same_name_is_left_alone(isolated):
    def main():
        import eventlet

        from qos_app.openflow.shaping import watch_shaping

        world = World([(1, 2, 1)]).start()
        local, remote = (world.context.topology.port(at) for at in world.context.topology.leaving)
        local.description = local.description._replace(name="eth1", mac=0x020000000001)
        remote.description = remote.description._replace(name="eth1", mac=0x020000000002)
        batch("ip", ["link add eth1 address 02:00:00:00:00:01 type veth"])
        batch("tc", ["qdisc add dev eth1 root tbf rate 3mbit burst 15k latency 50ms"])
        watch_shaping(lambda action: action(world.controller))
        with eventlet.Timeout(10):
            while not local.shaping.port_mbps:
                eventlet.sleep(0.01)
        assert (local.shaping.port_mbps, remote.shaping.port_mbps) == (3, None)

    isolated(main)


@pytest.mark.network(alone=False)
def test_stock_mininets_tc_links_need_no_configuration(isolated):
    def main():
        with emulate(None) as lab:
            mininet = import_mininet()
            net = mininet.net.Mininet(controller=None, link=mininet.link.TCLink)
            net.addController("c0", mininet.node.RemoteController, port=6653)
            datapath = "kernel" if lab.kernel_datapath else "user"
            s1, s2, s3 = (
                net.addSwitch(f"s{n}", mininet.node.OVSSwitch, datapath=datapath, batch=True)
                for n in (1, 2, 3)
            )
            net.addLink(s1, s2, bw=10)
            net.addLink(s1, s3, bw=20, use_tbf=True)
            net.addLink(s3, s2, bw=30)
            h1, h2 = net.addHost("h1"), net.addHost("h2")
            net.addLink(h1, s1)
            net.addLink(h2, s2)
            net.start()

            def capacities():
                return {
                    (link["src"]["dpid"], link["dst"]["dpid"]): (
                        link["capacity_mbps"],
                        link["capacity_source"],
                    )
                    for link in lab.api.get("/v1/links")
                }

            def reserve(bandwidth):
                body = {"src": h1.IP(), "dst": h2.IP(), "bandwidth": bandwidth}
                return lab.api.post("/v1/reservations", body)

            rates = {(1, 2): 10, (1, 3): 20, (3, 2): 30}
            shaped = {way: (rates[ends], "shaping") for ends in rates for way in (ends, ends[::-1])}
            lab.wait_for(lambda: capacities() == shaped, "the shaped rates")
            assert reserve("25Mbps").status == 409
            assert reserve("15Mbps").body["path"] == [1, 3, 2]
            assert net.ping([h1, h2], timeout="1") == 0

            batch("tc", ["class change dev s1-eth1 classid 5:1 htb rate 4mbit"])
            lab.wait_for(lambda: capacities()[1, 2] == (4, "shaping"), "the changed rate")
            batch("tc", ["qdisc delete dev s1-eth1 root"])
            lab.wait_for(lambda: capacities()[1, 2] == (10_000, "reported"), "no shaping")
            assert capacities()[2, 1] == (10, "shaping")

    isolated(main)
