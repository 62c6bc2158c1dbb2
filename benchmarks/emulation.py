"""Print the figures in docs/emulation.md. Run it as root, on an otherwise idle machine."""

import random
import socket
import statistics
import struct
import sys
import time
from contextlib import closing
from itertools import pairwise

from qos_app.emulation import emulate, linux, run_isolated
from qos_app.emulation.accuracy import measure_accuracy
from qos_app.emulation.wires import Shape, TapWires
from qos_app.formats import Topology, TopologyLink, TopologyNode

TARGET_MS = 0.3
PAIRS, PINGS, PING_BYTES = 20, 10, 98
HOP_MS = 5.16  # 5 ms of delay, and 200 bytes at 10 Mbit/s.


def chain(length):
    nodes = tuple(TopologyNode(str(n)) for n in range(length))
    links = tuple(TopologyLink(str(n), str(n + 1), 10, 5) for n in range(length - 1))
    return Topology("chain", nodes, links)


def link_alone():
    raw = socket.AF_PACKET, socket.SOCK_RAW
    with closing(TapWires(seed=1)) as wires, socket.socket(*raw) as a, socket.socket(*raw) as b:
        wires.join("a", "b", Shape(10, 5), Shape(10, 5))
        linux.set_up(["a", "b"], True)
        a.bind(("a", 0))
        b.bind(("b", 3))  # ETH_P_ALL
        b.setsockopt(socket.SOL_SOCKET, 35, 1)  # SO_TIMESTAMPNS
        errors = []
        for _ in range(200):
            time.sleep(0.01)
            sent = time.time()
            a.send(bytes(200))
            seconds, nanoseconds = struct.unpack("ll", b.recvmsg(200, 64)[1][0][2])
            errors.append((seconds - sent) * 1e3 + nanoseconds / 1e6 - HOP_MS)
    deciles = statistics.quantiles(errors, n=10)
    print(f"link alone: {deciles[4]:.2f} ms late, 90% within {deciles[8]:.2f}")


def one_hop(switches):
    began = time.monotonic()
    with emulate(chain(switches), controller=False) as lab:
        print(f"{switches} switches: built in {time.monotonic() - began:.1f} s")
        a, b, link, spare = lab.host(1), lab.host(2), lab.link(1, 2), lab.add_link(1, 2)
        for node in "01":
            ports = link.port(node), spare.port(node)
            buckets = ",".join(f"bucket=watch_port:{n},output:{n}" for n in ports)
            lab.switch(node).ofctl("add-group", f"group_id=1,type=ff,{buckets}")
            lab.switch(node).ofctl("add-flow", "priority=2,in_port=1,actions=group:1")
            lab.switch(node).ofctl("add-flow", "priority=1,actions=output:1")
        a.ping(b)
        report = a.send_udp(b, count=200, rate_mbps=0.1).wait()
        median, high = (report.delay_quantile_ms(q) - HOP_MS for q in (0.5, 0.9))
        print(f"  host to host: {median:.2f} ms late, 90% within {high:.2f}")

        link.change(rate_mbps=10_000, delay_ms=0)
        print(f"  TCP: {a.flood(b, seconds=2).wait():.0f} Mbit/s")

        gaps = []
        for _ in range(10):
            stream = a.send_udp(b, count=300, rate_mbps=1.6)
            time.sleep(0.1)
            link.cut()
            gaps.append(stream.wait().longest_gap_ms)
            link.restore()
        print(f"  failover: {statistics.median(gaps):.0f} ms, at worst {max(gaps):.0f}")


def backbone():
    """With the controller running, as `qos-app emulate` leaves it."""
    began = time.monotonic()
    with emulate("topohub:sndlib/germany50") as lab:
        print(f"germany50: built and discovered in {time.monotonic() - began:.1f} s")
        print(f"  by its own measure: {measure_accuracy(lab)}")
        names, draw = [switch.name for switch in lab.switches], random.Random(1)
        pairs = [("Kiel", "Passau"), *(draw.sample(names, 2) for _ in range(PAIRS - 1))]
        trips = [round_trip(lab, *pair) for pair in pairs]
    hops, due, took = trips[0]
    print(f"  Kiel to Passau and back: {hops} hops, set to {due:.1f} ms, {took:.1f} ms by ping")
    errors = [(took - due) / hops for hops, due, took in trips]
    error = statistics.median(errors)
    print(f"  by ping, a hop is {error:.2f} ms late ({min(errors):.2f} to {max(errors):.2f})")
    return error


def round_trip(lab, one, other):
    """The links crossed there and back, the time that they are set to, and the median ping."""
    a, b = lab.host(one), lab.host(other)
    a.ping(b, 1)
    took = a.ping(b, PINGS, interval=0.2).rtt_ms
    paths = {
        (flow["match"].get("eth_src"), flow["match"].get("eth_dst")): lab.names(flow["path"])
        for flow in lab.api.get("/v1/flows")
    }
    ways = [*pairwise(paths[a.mac, b.mac]), *pairwise(paths[b.mac, a.mac])]
    shapes = [lab.link(*way).shape(way[0]) for way in ways]
    return len(ways), sum(s.delay_ms + PING_BYTES * 8e-3 / s.rate_mbps for s in shapes), took


def main():
    link_alone()
    one_hop(2)
    one_hop(50)
    if not backbone() <= TARGET_MS:
        sys.exit(f"the target of {TARGET_MS} ms a hop is missed")


if __name__ == "__main__":
    run_isolated(main)
