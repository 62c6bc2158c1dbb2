"""A protected flow survives the loss of any one link of its path, without the controller."""

from itertools import pairwise

from qos_app.emulation import Lab, emulate, expect, expect_timing, run_isolated
from qos_app.formats import Topology, TopologyLink, TopologyNode

# From a to z, three links of 1 ms one way round, and three of 2 ms the other.
RING = Topology(
    "ring",
    tuple(TopologyNode(name) for name in "abcxyz"),
    tuple(
        TopologyLink(one, other, capacity_mbps=10, delay_ms=delay)
        for way, delay in (("abcz", 1), ("axyz", 2))
        for one, other in pairwise(way)
    ),
)
PROMISE_MS = 50


def main() -> None:
    with emulate(RING) as lab:
        lab.wait_until_measured()
        refusal(lab)
        for hop in range(3):
            failover(lab, hop)


def refusal(lab: Lab) -> None:
    # The long way round from a to b takes 8 ms.
    status, body = lab.reserve(lab.host("a"), lab.host("b"), 7000, max_delay="5ms", protect=True)
    expect(
        status == 409 and "backup" in body["detail"],
        f"with no backup within the limit, {status}: {body.get('detail')}",
    )


def failover(lab: Lab, hop: int) -> None:
    sender, receiver = lab.host("a"), lab.host("z")
    lab.wait_until_measured()
    status, body = lab.reserve(
        sender, receiver, 7000, bandwidth="2Mbps", max_delay="20ms", protect=True
    )
    booked = [link for link in lab.api.get("/v1/links") if link["reserved_mbps"] == 2]
    expect(status == 201 and len(booked) >= 6, body.get("detail", "both ways round are booked"))
    path = lab.names(body["path"])
    link = lab.link(path[hop], path[hop + 1])
    stream = sender.send_udp(receiver, 7000, rate_mbps=0.8)  # A packet every 2 ms.
    before = stream.watch(0.3)

    lab.controller.freeze()
    start = stream.elapsed - 0.02  # With the packets that are under way.
    link.cut()
    after = stream.watch(0.5)
    report = stream.report().between(start)
    expect_timing(
        report.outage_ms < PROMISE_MS and abs(after.delay_ms - before.delay_ms) > 0.5,
        f"link {hop + 1} of {'-'.join(path)} is cut while the controller is frozen: "
        f"{report.outage_ms:.0f} ms without packets, and {report.lost} lost; "
        f"the delay goes from {before.delay_ms:.1f} to {after.delay_ms:.1f} ms",
    )

    start = stream.elapsed
    lab.controller.thaw()
    lab.wait_for(lambda: lab.path(stream) != path, "the controller to take the backup over")
    link.restore()
    lab.wait_until_discovered()
    lab.wait_for(lambda: lab.flow(stream)["state"] == "active", "a new backup")
    stream.watch(0.2)
    report = stream.stop().between(start)
    expect_timing(
        report.lost == 0, f"it is then protected anew: {report}", always=report.duplicates == 0
    )
    lab.api.delete(f"/v1/reservations/{body['id']}")


if __name__ == "__main__":
    run_isolated(main)
