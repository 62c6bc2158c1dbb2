"""Hosts, switches and links misbehave. The operator is told, and other flows do not notice."""

import math
import socket
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from qos_app.emulation import (
    Host,
    Lab,
    Link,
    emulate,
    expect,
    expect_soon,
    expect_timing,
    run_isolated,
    timing,
)
from qos_app.emulation.controller import OPENFLOW_ADDRESS
from qos_app.emulation.readings import is_in_range

CALL, NEAR, BOOKED_CALL = 5060, 5061, 5062
ADMITTED, ARP, LLDP = 44, 0x0806, 0x88CC
CONFIG = {
    "flows": {"idle_timeout": "2s"},
    "links": {"default_capacity": "10Mbps"},
    "services": [
        {"name": "call", "match": {"dst_port": CALL}, "max_hops": 4},
        {"name": "near", "match": {"dst_port": NEAR}, "max_hops": 1},
        {"name": "booked call", "match": {"dst_port": BOOKED_CALL}, "bandwidth": "250kbps"},
    ],
}
PORT_LIMIT = 2000  # Packets a second that a host's port passes to the controller, or floods.
HOST_LIMIT = 1024  # Hosts that the controller learns on one port.


def main() -> None:
    # The faults are at s3 and s5. The bystanders go from s1 by s2 to s4.
    with emulate("diamond", config=CONFIG) as lab:
        sender, receiver = lab.host("s1"), lab.host("s2")
        lab.reserve(sender, receiver, 7000, bandwidth="1Mbps")
        bystander = sender.send_udp(receiver, 7000)
        for fault in (
            arp_flood, forged_probes, new_flows, old_bridge, twin_bridge, full_table,
            mass_reconnection, flapping_link, one_way_failure, counter_reset, new_hosts,
        ):  # fmt: skip
            start = bystander.elapsed
            fault(lab)
            report = bystander.report().between(start)
            expect_timing(
                report.received and report.lost == 0,
                f"  a running flow does not notice: {report}",
                always=report.duplicates == 0,
            )
        expect(not lab.faults("internal_errors"), "none of it upsets the controller")


def expect_new_call(lab: Lab) -> None:
    """Installed rules need no controller, but a new flow does."""
    report = lab.host("s2").send_udp(lab.host("s4"), BOOKED_CALL, count=20).wait()
    expect_timing(
        report.lost == 0,
        f"  meanwhile another host's new call is admitted: {report}",
        always=report.duplicates == 0 and report.dscps == {ADMITTED},
    )


def follow_log(lab: Lab) -> Callable[[str], int]:
    """Returns a count of how often the controller has logged some words from now on."""
    known = len(lab.controller.log())
    return lambda words: lab.controller.log()[known:].count(words)


def port_state(lab: Lab, node: str, number: int) -> Any:
    """A port's entry in /v1/switches; None while its switch is away."""
    switches = [s for s in lab.api.get("/v1/switches") if s["dpid"] == lab.switch(node).dpid]
    return next((port for s in switches for port in s["ports"] if port["port"] == number), None)


def most_passed(seconds: float) -> float:
    """A second more for the meter's burst, and a quarter for its rounding and for everyone else."""
    return 1.25 * PORT_LIMIT * (seconds + 1)


def flood(lab: Lab, frame: Callable[[int], bytes], has_shown: Callable[[], object]) -> None:
    """The host at s3 sends far more than its port's limit, until the API shows it."""

    def handled() -> int:
        return int(lab.api.get("/v1/stats")["packet_ins"]) + lab.faults("rejected_probes")

    before, logged = handled(), follow_log(lab)
    frames = lab.host("s3").flood_frames(frame)
    lab.wait_for(lambda: frames.sent > 5 * PORT_LIMIT and has_shown(), "the flood to show", 20)
    expect_new_call(lab)
    frames.close()
    reached = handled() - before
    expect_timing(
        not logged("is down"),
        f"  of {frames.sent} frames {reached} reach the controller, and no link is lost",
        always=0 < reached < most_passed(frames.elapsed),
    )


def mac(host: Host) -> bytes:
    return bytes.fromhex(host.mac.replace(":", ""))


def arp_flood(lab: Lab) -> None:
    print("A host floods ARP requests, each from a new address.")
    rogue, heard = lab.host("s3"), lab.host("s1").capture(ARP)
    head = b"\xff" * 6 + mac(rogue) + bytes.fromhex("08060001080006040001") + mac(rogue)

    def port_is_busy() -> bool:
        return bool(port_state(lab, "s3", rogue.port.number)["rx_packets"] > PORT_LIMIT)

    began = time.monotonic()
    flood(lab, lambda n: head + struct.pack("!I6xI", 0x0A100000 + n, 0x0AFFFFFE), port_is_busy)
    requests = [frame for frame in heard.frames() if frame.startswith(head)]
    heard.close()
    expect(
        0 < len(set(requests)) == len(requests) < most_passed(time.monotonic() - began),
        f"  another host hears only {len(requests)} of them, and none twice",
    )
    kept = next(len(host["ips"]) for host in lab.api.get("/v1/hosts") if host["mac"] == rogue.mac)
    expect(kept == 64, f"  the controller keeps {kept} of its addresses")


def forged_probes(lab: Lab) -> None:
    print("A host floods forged probes.")
    probe = bytearray(lab.wait_for(lab.host("s5").capture(LLDP).frames, "a probe")[-1])
    probe[-3] ^= 1  # In its signature.
    flood(lab, lambda _: bytes(probe), lambda: lab.faults("rejected_probes") > 1000)
    expect(
        len(lab.api.get("/v1/links")) == 10 and "wrong signature" in lab.controller.log(),
        f"  {lab.faults('rejected_probes')} are rejected and reported, and make no link",
    )


def new_flows(lab: Lab) -> None:
    print("A host floods new flows.")
    rogue, target = lab.host("s3"), lab.host("s5")
    rogue.ping(target, count=1)
    rules = len(lab.switch("s3").flows())
    addresses = socket.inet_aton(rogue.ip) + socket.inet_aton(target.ip)
    head = mac(target) + mac(rogue) + bytes.fromhex("08004500001c0000000040110000") + addresses

    def flows() -> int:
        return int(lab.api.get("/v1/stats")["flows"])

    flood(
        lab, lambda n: head + struct.pack("!4H", 1 + n % 65535, CALL, 8, 0), lambda: flows() > 999
    )
    most = flows()
    gone = f"  its {most} flows expire, and their rules go"
    expect_soon(lambda: (flows() < 10 and len(lab.switch("s3").flows()) <= rules, gone), 30)


def new_hosts(lab: Lab) -> None:
    print("A host floods frames, ARP and LLDP, each from a new MAC address.")
    to, kinds = mac(lab.host("s5")), ["88b5"] * 8 + ["0806", "88cc"]

    def frame(number: int) -> bytes:
        source = (0x020000010000 + number).to_bytes(6, "big")
        return to + source + bytes.fromhex(kinds[number % len(kinds)]) + bytes(46)

    flood(lab, frame, lambda: lab.faults("too_many_hosts"))
    kept = lab.api.get("/v1/stats")["hosts"]
    expect(kept <= HOST_LIMIT + len(lab.hosts), f"  the controller keeps {kept} hosts")


@contextmanager
def extra_bridge(lab: Lab, dpid: int, protocol: str) -> Iterator[None]:
    lab.run(
        "ovs-vsctl", "add-br", "extra", "--", "set", "bridge", "extra", "fail_mode=secure",
        f"datapath_type={'system' if lab.kernel_datapath else 'netdev'}",
        f"protocols={protocol}", f"other-config:datapath-id={dpid:016x}",
        "--", "set-controller", "extra", f"tcp:{OPENFLOW_ADDRESS}",
    ).check_returncode()  # fmt: skip
    yield
    lab.run("ovs-vsctl", "del-br", "extra").check_returncode()


def old_bridge(lab: Lab) -> None:
    print("A switch speaks only OpenFlow 1.0.")
    logged = follow_log(lab)
    with extra_bridge(lab, 99, "OpenFlow10"):
        lab.wait_for(lambda: logged("unsupported version"), "the log to name the version")
        expect(len(lab.api.get("/v1/switches")) == 5, "  it is turned away, and the log says why")
        expect_new_call(lab)


def twin_bridge(lab: Lab) -> None:
    print("A second switch claims the dpid of s2.")
    logged = follow_log(lab)
    with extra_bridge(lab, 2, "OpenFlow13"):
        lab.wait_for(lambda: lab.faults("duplicate_dpids"), "the twin to be counted")
        expect_new_call(lab)
        rules = lab.run("ovs-ofctl", "-O", "OpenFlow13", "--no-stats", "dump-flows", "extra").stdout
        expect_timing(
            not logged("is down"),
            "  it is reported and gets no rule, and s2 keeps its links",
            always=logged("claims dpid 2") and not rules,
        )


def full_table(lab: Lab) -> None:
    print("The table of s5 is full.")
    sender, receiver = lab.host("s3"), lab.host("s4")
    running = sender.send_udp(receiver, CALL)
    expect("s5" in lab.path(running), "  a call runs through it")
    full = "flow_limit=1 overflow_policy=refuse -- set Bridge s5 flow_tables:0=@full"
    lab.run("ovs-vsctl", "--id=@full", "create", "Flow_Table", *full.split()).check_returncode()
    logged = follow_log(lab)
    new = sender.send_udp(receiver, CALL)
    told = "  the refusal is counted, and the log names its cause"
    expect_soon(lambda: (lab.faults("failed_installs") and logged("TABLE_FULL"), told))
    lab.wait_for(lambda: lab.path(new) == ["s3", "s1", "s2", "s4"], "the new call to go round")
    expect_new_call(lab)
    for name, call in ("a new call goes round it", new), ("the old call stays", running):
        report = call.stop()
        expect_timing(report.lost == 0, f"  {name}: {report}", always=report.duplicates == 0)
    lab.run("ovs-vsctl", "clear", "Bridge", "s5", "flow_tables").check_returncode()


def mass_reconnection(lab: Lab) -> None:
    print("All switches reconnect at once.")
    logged = follow_log(lab)
    lab.run("ovs-appctl", "bridge/reconnect").check_returncode()
    expect_soon(lambda: (logged("is down") >= 10, "  every link is reported lost"))
    lab.wait_until_discovered()
    expect_new_call(lab)


def flapping_link(lab: Lab) -> None:
    print("A link flaps.")
    link, stream = lab.link("s3", "s5"), lab.host("s3").send_udp(lab.host("s5"))
    expect(lab.path(stream) == ["s3", "s5"], "  a flow runs over it")
    logged = follow_log(lab)
    for pause in (0.01, 0.03, 0.1, 0.2) * 2:
        link.cut()
        time.sleep(pause)
        link.restore()
        time.sleep(pause)
    expect_new_call(lab)
    lab.wait_until_discovered()
    expect(logged("went down") > 2, f"  {logged('went down')} losses of it are reported")
    after, report = stream.watch(0.3), stream.stop()
    expect_timing(
        after.received and after.lost == 0 and report.outage_ms < 1000,
        f"  its flow carries on, and no packet comes twice: {report}",
        always=report.duplicates == 0,
    )


def one_way_failure(lab: Lab) -> None:
    print("A link fails one way.")
    one, other = lab.host("s3"), lab.host("s5")
    there, back = one.send_udp(other, CALL), other.send_udp(one, CALL)
    expect(lab.path(there) == lab.path(back)[::-1] == ["s3", "s5"], "  a call runs each way on it")
    logged = follow_log(lab)
    lab.link("s3", "s5").silence("s3")
    lab.wait_for(lambda: not lab.link_state("s3", "s5"), "that direction to be dropped")
    expect(logged("fell silent") == 1, "  that direction alone is reported")
    lab.wait_for(lambda: there.watch(0.1).loss == 0, "the call to get through again")
    expect(len(lab.path(there)) == 5, f"  the call that way goes round: {there.stop()}")
    expect_new_call(lab)
    report = back.stop()
    expect_timing(
        report.lost == 0, f"  the other call stays: {report}", always=lab.path(back) == ["s5", "s3"]
    )
    lab.link("s3", "s5").restore()
    lab.wait_until_discovered()


def counter_reset(lab: Lab) -> None:
    print("A loaded link's ports are made anew, so their counters start again.")
    link, spare = lab.link("s3", "s5"), lab.add_link("s3", "s5", rate_mbps=10, delay_ms=2)
    for port in spare.ports:
        lab.run("ovs-vsctl", "del-port", port.interface).check_returncode()
    lab.wait_for(lambda: not lab.link_state("s3", "s5", 1), "the spare link to be put aside")
    # With one hop allowed, it returns to this link even if it was sent round meanwhile.
    load = lab.host("s3").send_udp(lab.host("s5"), NEAR, rate_mbps=4, size=1000)
    readings = []

    def wait_for_bytes(least: float, most: float, what: str) -> int:
        def counted() -> int | None:
            readings.extend(lab.api.get("/v1/links"))
            port = port_state(lab, "s3", link.port("s3"))
            return int(port["tx_bytes"]) if port and least < port["tx_bytes"] < most else None

        return lab.wait_for(counted, what)

    before = wait_for_bytes(1e6, math.inf, "the load to be counted")
    replace_unseen(lab, link, spare)
    after = wait_for_bytes(0, before, "the counters to start again")
    wait_for_bytes(after + 1e6, math.inf, "the load to be counted again")
    wrong = [
        reading
        for reading in readings
        if not (is_in_range(reading) and 0 <= reading["load_mbps"] <= reading["capacity_mbps"])
    ]
    expect(not wrong, f"  from {before} bytes to {after}; figures out of range: {wrong or 'none'}")

    def load_shows() -> tuple[bool, str]:
        seen, report = lab.link_state("s3", "s5")["measured"], load.report().last(1)
        return (
            report.lost == 0 and abs(seen["available_mbps"] - 6) < 0.5 and seen["loss"] < 0.01,
            f"  its 4 Mbit/s arrive; measured {seen['available_mbps']:.1f} Mbit/s free, "
            f"and {seen['loss']:.1%} loss",
        )

    with timing():
        expect_soon(load_shows)
    load.stop()


def replace_unseen(lab: Lab, old: Link, new: Link) -> None:
    """Swap the interfaces behind two port numbers. The controller hears of no port that goes."""
    for port in old.ports:
        port.switch.disconnect()
    for port, spare in zip(old.ports, new.ports, strict=True):
        lab.run(
            "ovs-vsctl", "del-port", port.interface,
            "--", "add-port", port.switch.bridge, spare.interface,
            "--", "set", "interface", spare.interface, f"ofport_request={port.number}",
        ).check_returncode()  # fmt: skip
    for port in old.ports:
        port.switch.reconnect()


if __name__ == "__main__":
    run_isolated(main)
