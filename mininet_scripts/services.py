"""A flow gets its path at the first packet, or a reasoned refusal, and leaves no trace."""

import math
import re
from typing import Any

from qos_app.emulation import (
    Lab,
    Switch,
    emulate,
    expect,
    expect_soon,
    expect_timing,
    run_isolated,
)

FAST, SLOW = ["s1", "s3", "s5", "s4"], ["s1", "s2", "s4"]  # 6 ms and 30 ms.
VOICE, LENIENT, STRICT = 5060, 5061, 5062
CONFIG = {
    "flows": {"idle_timeout": "2s"},
    "services": [
        {"name": "voice", "match": {"dst_port": VOICE}, "bandwidth": "1Mbps", "max_delay": "20ms"},
        {"name": "lenient", "match": {"dst_port": LENIENT}, "max_delay": "3ms"},
        {
            "name": "strict",
            "match": {"dst_port": STRICT},
            "bandwidth": "50Mbps",
            "on_refusal": "drop",
        },
    ],
}


def main() -> None:
    with emulate("diamond", config=CONFIG) as lab:
        lab.wait_until_measured()
        first_packets(lab)
        refusals(lab)
        expiry(lab)
        reconnection(lab)
        least_loaded(lab)
        lost_link(lab)


def first_packets(lab: Lab) -> None:
    sender, receiver = lab.host("s1"), lab.host("s4")
    _, answer = lab.api.post(
        "/v1/paths", {"src": sender.ip, "dst": receiver.ip, "max_delay": "20ms"}
    )
    expect(
        lab.names(answer["path"]) == FAST,
        "/v1/paths finds hosts that have not spoken yet, and a path",
    )
    plain = sender.send_udp(receiver)
    plain.watch(0.3)
    before = lab.api.get("/v1/stats")
    burst = sender.send_udp(receiver, VOICE, rate_mbps=100, size=100, count=100).wait()
    after = lab.api.get("/v1/stats")
    searches, admissions = (after[name] - before[name] for name in ("searches", "admissions"))
    expect_timing(
        burst.received == 100,
        f"a burst of 100 first packets: {burst.received} arrive, after {searches} search; "
        f"the very first takes {burst.delays_ms[0]:.1f} ms",
        always=not burst.duplicates and searches == admissions == 1,
    )
    for version in (4, 6):
        call = sender.send_udp(receiver, VOICE, count=50, ipv6=version == 6)
        report = call.wait()
        expect_timing(
            report.lost == 0 and report.delay_ms < 20,
            f"best effort between the same hosts does not hide an IPv{version} call: {report}",
            always=lab.path(call) == FAST,
        )
    report = plain.stop()
    expect_timing(
        report.lost == 0 and report.delay_ms > 30,
        f"best effort takes the fewest hops: {report}",
        always=lab.path(plain) == SLOW,
    )


def refusals(lab: Lab) -> None:
    sender, receiver = lab.host("s1"), lab.host("s4")
    lenient, strict = (sender.send_udp(receiver, port, count=50) for port in (LENIENT, STRICT))
    flow, report = lab.flow(lenient), lenient.wait()
    # Three links of 2 ms, each measured to within 1 ms.
    expect_timing(3 < best_offer(flow, "delay") < 20, f"refused: {flow['reason']}")
    expect_timing(report.lost == 0, f"it goes as best effort: {report}", always=report.dscps == {0})
    flow, report = lab.flow(strict), strict.wait()
    expect_timing(7 <= best_offer(flow, "bandwidth") <= 10, f"refused: {flow['reason']}")
    expect(report.received == 0, f"it is dropped, as its service says: {report}")


def best_offer(flow: Any, limit: str) -> float:
    """The figure that ends the reason, if the flow was refused over this limit."""
    is_refused = flow["state"] == "refused" and limit in flow["reason"]
    return float(re.findall(r"\d+\.?\d*", flow["reason"])[-1]) if is_refused else math.nan


def expiry(lab: Lab) -> None:
    def leftovers() -> list[str]:
        rules = [rule for switch in lab.switches for rule in switch.flows()]
        rules = [rule for rule in rules if any(host.mac in rule for host in lab.hosts)]
        return rules + [meter for switch in lab.switches for meter in meters(switch)]

    def booked() -> float:
        return float(sum(link["reserved_mbps"] for link in lab.api.get("/v1/links")))

    lab.host("s1").send_udp(lab.host("s4"), VOICE, count=5).wait()
    held = len(leftovers())
    expect(meters(lab.switch("s1")) and booked(), "a call holds rules, a meter and bookings")
    lab.wait_for(lambda: not lab.api.get("/v1/flows") and not leftovers(), "idle flows to expire")
    expect(not booked(), f"when idle, all {held} rules and meters go, and so do the bookings")


def meters(switch: Switch) -> list[str]:
    """Those that limit a rate. Others guard the controller, or are wide open until a booking."""
    rates = re.findall(r"kbps.*\s+type=drop rate=(\d+)", switch.ofctl("dump-meters"))
    return [kbps for kbps in rates if int(kbps) <= 10_000]


def reconnection(lab: Lab) -> None:
    call = lab.host("s1").send_udp(lab.host("s4"), VOICE)
    call.watch(0.3)
    switch, foreign = lab.switch("s1"), "priority=7,arp,arp_op=9 actions=drop"
    switch.disconnect()
    lab.wait_for(lambda: len(lab.api.get("/v1/switches")) == 4, "the switch to leave")
    switch.ofctl("del-flows")
    switch.ofctl("del-meters")
    switch.ofctl("add-flow", foreign)
    # Open vSwitch forwards from its cache for a moment longer.
    lost = "a switch loses its rules while it is disconnected"
    expect_soon(lambda: (call.watch(0.2).received == 0, lost))
    switch.reconnect()
    lab.wait_until_discovered()
    lab.wait_for(lambda: lab.flow(call)["state"] == "active", "the call to be restored")
    report = call.watch(0.5)
    expect_timing(
        report.lost == 0 and report.delay_ms < 20,
        f"when it returns, the call has its path and meter again: {report}",
        always=meters(switch),
    )
    expect(foreign in switch.flows(), "a rule that is someone else's is left alone")
    expect_timing(lab.host("s2").ping(lab.host("s1")).lost == 0, "new flows through it work")
    call.stop()


def least_loaded(lab: Lab) -> None:
    shortcut = lab.add_link("s3", "s4", delay_ms=2)  # A second way of two hops.
    lab.wait_until_discovered()
    load = lab.host("s2").send_udp(lab.host("s4"), rate_mbps=6, size=1400)
    lab.wait_for(
        lambda: lab.link_state("s2", "s4")["measured"]["available_mbps"] < 5,
        "the load to show",
    )
    report = lab.host("s1").send_udp(lab.host("s4"), count=30, ipv6=True).wait()
    expect_timing(
        report.delay_ms < 20, f"of two paths as short, best effort takes the idle one: {report}"
    )
    load.stop()
    shortcut.cut()
    lab.wait_for(lambda: not lab.link_state("s3", "s4"), "the shortcut to go")


def lost_link(lab: Lab) -> None:
    plain = lab.host("s1").send_udp(lab.host("s4"), rate_mbps=0.8)
    expect_timing(plain.watch(0.3).delay_ms > 30, "a flow runs on the slow path")
    lab.link("s2", "s4").cut()
    plain.watch(1)
    report = plain.stop()
    expect_timing(
        report.longest_gap_ms < 500 and report.last(0.3).lost == 0,
        f"when a link of it is cut, the flow is rerouted: {report}",
        always=lab.path(plain) == FAST,
    )


if __name__ == "__main__":
    run_isolated(main)
