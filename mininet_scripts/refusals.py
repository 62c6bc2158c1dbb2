"""A link is cut, and the best detour's switch refuses rules. The flow takes the way that works."""

from qos_app.emulation import Lab, emulate, expect, expect_timing, run_isolated
from qos_app.formats import Topology, TopologyLink, TopologyNode

# Three ways from a to z, which take 2, 4 and 30 ms.
THREE_WAYS = Topology(
    "three-ways",
    tuple(TopologyNode(name) for name in ("a", "best", "full", "slow", "z")),
    tuple(
        TopologyLink(end, middle, capacity_mbps=10, delay_ms=delay)
        for middle, delay in (("best", 1), ("full", 2), ("slow", 15))
        for end in ("a", "z")
    ),
)
ADMITTED = 44


def main() -> None:
    with emulate(THREE_WAYS) as lab:
        lab.wait_until_measured()
        full_detour(lab)


def full_detour(lab: Lab) -> None:
    sender, receiver, bridge = lab.host("a"), lab.host("z"), lab.switch("full").bridge
    full = f"flow_limit=1 overflow_policy=refuse -- set Bridge {bridge} flow_tables:0=@full"
    lab.run("ovs-vsctl", "--id=@full", "create", "Flow_Table", *full.split()).check_returncode()
    status, body = lab.reserve(
        sender, receiver, 7000, bandwidth="1Mbps", max_delay="20ms", minimize="delay"
    )
    expect(status == 201, body.get("detail", "a flow is admitted with a limit of 20 ms"))
    stream = sender.send_udp(receiver, 7000, rate_mbps=0.4)
    stream.watch(0.3)

    start = stream.elapsed - 0.02  # With the packets that are under way.
    lab.link("best", "z").cut()
    stream.watch(1)
    after, flow = stream.watch(2.5), lab.flow(stream)
    outage = stream.report().between(start).outage_ms
    expect_timing(
        outage < 1000 and after.lost == 0,
        f"after the cut it pauses for {outage:.0f} ms, and then: {after}",
        always=after.dscps == {ADMITTED} and after.delay_ms > 29,
    )
    expect(
        (flow["state"], lab.names(flow["path"])) == ("degraded", ["a", "slow", "z"])
        and "TABLE_FULL" in flow["reason"],
        f"it is reported where its packets are, {flow['state']}: {flow['reason']}",
    )

    start = stream.elapsed
    lab.run("ovs-vsctl", "clear", "Bridge", bridge, "flow_tables").check_returncode()
    lab.wait_for(lambda: lab.flow(stream)["state"] == "active", "the flow to recover", 20)
    recovered, report = stream.watch(0.5), stream.stop().between(start)
    expect_timing(
        recovered.delay_ms < 20 and report.lost == 0,
        f"once the table has room, it moves there with no loss: {recovered}",
    )


if __name__ == "__main__":
    run_isolated(main)
