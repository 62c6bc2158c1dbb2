"""Links are found, measured in each direction, and dropped when they fall silent."""

import time
from typing import Any

from qos_app.emulation import Lab, emulate, expect, expect_soon, expect_timing, run_isolated, timing
from qos_app.emulation.readings import idle_delays, is_in_range


def main() -> None:
    config = {"links": {"default_capacity": "10Mbps"}}  # For the link that is added later.
    with emulate("diamond", queue="fifo", config=config) as lab:
        parallel_link(lab)
        idle_delay(lab)
        load_loss_and_jitter(lab)
        silence_and_congestion(lab)


def measured(lab: Lab, source: str, target: str) -> Any:
    return lab.link_state(source, target)["measured"]


def both_ways(lab: Lab, one: str, other: str, figure: str) -> tuple[float, float]:
    return measured(lab, one, other)[figure], measured(lab, other, one)[figure]


def parallel_link(lab: Lab) -> None:
    start = time.monotonic()
    added = lab.add_link("s1", "s2", rate_mbps=10, delay_ms=15)
    lab.wait_until_discovered()
    took = time.monotonic() - start
    expect(
        len(lab.api.get("/v1/links")) == 12,
        f"a second link from s1 to s2, added while running, is found in {took:.2f} s",
    )
    one, other = lab.host("s1"), lab.host("s2")
    lab.link("s1", "s2").cut()
    lab.wait_for(lambda: not lab.link_state("s1", "s2"), "the first link to go")
    lab.wait_for(lambda: one.ping(other, count=1).received, "traffic to be rerouted")
    report = one.send_udp(other, count=50).wait()
    expect_timing(
        report.lost == 0 and report.delay_ms < 20, f"it stands in for the first: {report}"
    )
    lab.link("s1", "s2").restore()
    lab.wait_until_discovered()
    added.cut()
    lab.wait_for(lambda: not lab.link_state("s1", "s2", 1), "the second link to go")
    lab.wait_for(lambda: one.ping(other, count=1).received, "traffic to be rerouted")
    report = one.send_udp(other, count=50).wait()
    expect_timing(report.lost == 0 and report.delay_ms < 20, f"the first comes back: {report}")


def idle_delay(lab: Lab) -> None:
    links = [link for link in lab.links if link.works]
    for link, delay in zip(links, idle_delays(lab, links), strict=True):
        name = "-".join(port.switch.name for port in link.ports)
        expect_timing(
            delay.is_close,
            f"{name}: half a ping is {delay.half_ping:.2f} ms; measured {delay.measured:.2f} ms",
        )


def load_loss_and_jitter(lab: Lab) -> None:
    lab.link("s3", "s5").change(loss=0.1, source="s3")
    lab.link("s2", "s4").change(jitter_ms=12, source="s2")
    load = lab.host("s1").send_udp(lab.host("s3"), rate_mbps=6, size=1000)
    lossy = lab.host("s3").send_udp(lab.host("s5"), rate_mbps=2, size=500)
    loss = lossy.watch(5).loss

    def load_shows() -> tuple[bool, str]:
        there, back = both_ways(lab, "s1", "s3", "available_mbps")
        free = 10 - load.report().last(2).rate_mbps
        return (
            abs(there - free) < 0.5 and back > 9.9,
            f"a load leaves {free:.2f} Mbit/s free; measured {there:.2f} there, {back:.2f} back",
        )

    def loss_shows() -> tuple[bool, str]:
        there, back = both_ways(lab, "s3", "s5", "loss")
        return (
            abs(there - loss) < 0.04 and back == 0,
            f"a link loses {loss:.1%} one way; measured {there:.1%} there, {back:.1%} back",
        )

    with timing():
        expect_soon(load_shows, 5)
        expect_soon(loss_shows, 5)
    load.stop()
    lossy.stop()
    lab.link("s3", "s5").change(loss=0)

    def one_way_jitter() -> tuple[float, float] | None:
        there, back = both_ways(lab, "s2", "s4", "jitter_ms")
        # A busy machine adds real jitter both ways, so the way back is judged against the other.
        return (there, back) if max(1.5, 3 * back) < there < 24 else None

    with timing():
        there, back = lab.wait_for(one_way_jitter, "jitter to show in one direction only", 20)
    print(f"a link's delay varies by 12 ms one way; jitter is {there:.1f} there, {back:.1f} back")


def silence_and_congestion(lab: Lab) -> None:
    flood = lab.host("s1").send_udp(lab.host("s3"), rate_mbps=30, size=1400)
    stream = lab.host("s2").send_udp(lab.host("s4"))
    stream.watch(0.3)
    lab.link("s2", "s4").silence()
    start = time.monotonic()
    lab.wait_for(lambda: not lab.link_state("s2", "s4"), "the silent link to be dropped")
    took = time.monotonic() - start
    expect_timing(took < 3.5, f"a silent link is dropped in {took:.2f} s, with probes every second")

    while flood.elapsed < 7:
        links = lab.api.get("/v1/links")
        if not (lab.link_state("s1", "s3") and all(map(is_in_range, links))):
            expect(False, f"the flooded link is listed, and every figure is in range: {links}")
        time.sleep(0.1)

    def queue_shows() -> tuple[bool, str]:
        seen, delay = measured(lab, "s1", "s3"), flood.report().last(2).delay_ms
        return (
            seen["available_mbps"] < 0.5 and abs(seen["delay_ms"] - delay) < 15,
            f"a flooded link's packets take {delay:.0f} ms; measured {seen['delay_ms']:.0f} ms, "
            f"with {seen['available_mbps']:.1f} Mbit/s free",
        )

    with timing():
        expect_soon(queue_shows, 5)
    report = flood.stop().between(1)
    expect_timing(
        report.loss > 0.5, f"a FIFO link that loses {report.loss:.0%} to congestion is kept"
    )
    lab.link("s2", "s4").restore()
    lab.wait_until_discovered()
    expect(lab.link_state("s2", "s4"), "the silent link is found again once it carries frames")


if __name__ == "__main__":
    run_isolated(main)
