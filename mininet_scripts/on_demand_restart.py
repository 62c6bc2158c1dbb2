"""What is changed, two-way, scheduled, pre-empted, steered or drained outlasts its controller.

The switches would go on forwarding without any. So each part first loses no packet, and then shows
that the next controller knows it: mostly by emptying its switches, which that one must fill again.
"""

import time
from bisect import bisect
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

from qos_app.emulation import Lab, Stream, emulate, etcd_cluster, expect_timing, linux, run_isolated

if TYPE_CHECKING:
    from mininet_scripts import _sites as sites
else:
    from qos_app.mininet_scripts import _sites as sites

BOOKED, UNBOOKED = sites.BOOKED, sites.UNBOOKED
LAYOUTS = {
    "A change": sites.Layout(("az", "amz")),
    "Calendar": sites.Layout(("az",)),
    "Priority": sites.Layout(("az",)),
    "Steering": sites.Layout(("az", "amz", "anz"), duct=("az", "am")),
    "A drain": sites.Layout(("az", "amz")),
}
SLOTS, SLOT_SECONDS = 40, 1.5
Story = Iterator[None]
"""It first yields for the controller to be replaced, and may yield again to go on by itself."""


def main() -> None:
    topology, links = sites.side_by_side(LAYOUTS)
    print("After kill -9 and a restart, on SQLite:")
    with emulate(topology, config={"links": links}) as lab:

        def restart() -> None:
            lab.controller.start(wait=False)
            linux.raise_priority(lab.controller.pid)
            # Left alone, Open vSwitch would wait up to 8 s between its calls.
            for switch in lab.switches:
                switch.disconnect()
            lab.controller.wait_until_ready()
            for switch in lab.switches:
                switch.reconnect()

        outlast(lab, restart)

    print("After a takeover, on etcd and on links with one queue:")
    with (
        etcd_cluster(1) as etcd,
        emulate(topology, config={"links": links, "store": etcd.url}, queue="fifo") as lab,
    ):
        standby = lab.add_controller()

        def take_over() -> None:
            lab.controller, lab.api = standby, standby.api
            lab.wait_for(lambda: lab.api.get("/v1/health")["role"] == "active", "the takeover")

        outlast(lab, take_over)


def outlast(lab: Lab, replace_controller: Callable[[], None]) -> None:
    kinds = change, calendar, priority, steering, drain
    steps = {
        name: partial(next, story(sites.Site(lab, name, layout)), None)
        for story, (name, layout) in zip(kinds, LAYOUTS.items(), strict=True)
    }
    lab.wait_until_measured()
    sites.at_once(steps)
    lab.controller.kill()
    print("The controller is killed.")
    replace_controller()
    lab.wait_until_discovered()
    lab.wait_for(
        lambda: not lab.api.get("/v1/flows?state=installing"), "the flows to be taken back"
    )
    sites.at_once(steps)
    sites.at_once(steps)


def empty_switches(site: sites.Site, nodes: str) -> None:
    for node in nodes:
        for command in "del-flows", "del-meters":
            site.switch(node).ofctl(command)


def expect_safe_from_floods(site: sites.Site, floods: list[Stream], *streams: Stream) -> None:
    floods[0].watch(0.3)  # The queues fill.
    with site.losing_nothing("  beside that", *streams):
        least = min(report.loss for report in sites.watch_all(floods, 0.4))
        expect_timing(least > 0.2, f"  what is not booked loses {least:.0%}")
    for stream in (*floods, *streams):
        stream.close()


def change(site: sites.Site) -> Story:
    url = site.reserve(7000, 0.6, ipv6=True, match={"protocol": "udp"})
    site.change(url, bandwidth="1Mbps", bidirectional=True, via=site.dpids("m"))
    streams = site.send_both(7000, 0.9, ipv6=True)
    with site.losing_nothing("made larger, two-way and to pass m", *streams):
        yield
    empty_switches(site, "amz")
    site.expect_on("on emptied switches", "amz", BOOKED, *streams)
    middle = site.host("m")
    floods = [middle.send_udp(end, 9, rate_mbps=2, size=1000) for end in (site.a, site.z)]
    expect_safe_from_floods(site, floods, *streams)
    site.expect_policed("  it is policed at its new size", 1, two_way=True, ipv6=True)


def calendar(site: sites.Site) -> Story:
    """Each reservation ends just as the next starts, and the link cannot hold two.

    So however long the next controller takes, some are over by then and some are still to come.
    """
    ends = [time.time() + SLOT_SECONDS * (2 + slot) for slot in range(SLOTS)]
    site.reserve(7000, 1.2, end=sites.timestamp(ends[0]))
    for port, (start, end) in enumerate(pairwise(map(sites.timestamp, ends)), 7001):
        site.reserve(port, 1.2, start=start, end=end)
    earliest = site.send(7000)
    site.expect_on("the first of many in a row", "az", BOOKED, earliest)
    yield
    slot = max(1, bisect(ends, time.time() + SLOT_SECONDS))
    expect_timing(slot < SLOTS - 1, f"{SLOTS - 1 - slot} have yet to start")
    streams = [earliest, site.send(7000 + slot), site.send(7001 + slot)]
    turn, over = ends[slot : slot + 2]
    for when, first, last, wanted in [
        ("before a start", turn - 0.9, turn - 0.5, [UNBOOKED, BOOKED, UNBOOKED]),
        ("from 0.2 s after it", turn + 0.2, over - 0.05, [UNBOOKED, UNBOOKED, BOOKED]),
        ("from 0.5 s after its end", over + 0.5, over + 0.7, [UNBOOKED] * 3),
    ]:
        marks = [sites.marks_between(stream, first, last) for stream in streams]
        expect_timing(marks == wanted, f"{when}, the first, the present and the next have {marks}")
    lost = sum(stream.stop().lost for stream in streams)
    expect_timing(lost == 0, f"they lose {lost} packets")


def priority(site: sites.Site) -> Story:
    site.reserve(7000, 1.2, priority=1)
    taker_url = site.reserve(7001, 1.2, priority=2)
    victim, taker = site.send(7000), site.send(7001)
    with site.losing_nothing("a taker and its victim", taker, victim):
        yield
    empty_switches(site, "az")
    site.expect_on("on emptied switches, the taker", "az", BOOKED, taker)
    site.expect_on("  and the victim", "az", UNBOOKED, victim)
    expect_safe_from_floods(site, [site.send(7000, 2.5)], site.send(7001, 1))
    site.lab.api.delete(taker_url)
    site.expect_on("with the taker released, the victim recovers", "az", BOOKED, victim)


def steering(site: sites.Site) -> Story:
    site.reserve(7000, 0.2, path=site.dpids("amz"))
    site.reserve(7001, 0.2, avoid=["duct"])
    site.reserve(7002, 0.2, protect=True, minimize="cost")
    pinned, avoiding, protected = streams = [site.send(port) for port in (7000, 7001, 7002)]
    with site.losing_nothing("pinned, avoiding and protected", *streams):
        yield
    empty_switches(site, "amnz")
    for what, way, stream in zip(
        ("pinned", "avoiding the duct", "protected"), ("amz", "anz", "az"), streams, strict=True
    ):
        site.expect_on(f"on emptied switches, {what}", way, BOOKED, stream)
    yield
    site.lab.controller.freeze()
    for link in "az", "am":
        site.link(link).cut()
    site.expect_on("frozen, and with the duct cut, two go on", "anz", BOOKED, avoiding, protected)
    site.lab.controller.thaw()
    pinned.watch(0.3)
    site.expect_on("thawed, it leaves the pinned one where it is", "", set(), pinned)


def drain(site: sites.Site) -> Story:
    site.drain("az")
    site.reserve(7000, 0.2)
    everyone = str(site.a.subnet.broadcast_address)
    streams = [site.send(7000), site.send(9)]
    with site.losing_nothing("reserved and best effort", *streams):
        yield
    streams.append(site.a.send_udp(everyone, rate_mbps=0.02, size=50, receivers=[site.z]))
    site.reserve(7001, 0.2)
    site.expect_on("a new reservation keeps off the link", "amz", BOOKED, site.send(7001))
    streams.append(site.send(9, back=True, ipv6=True))
    site.expect_on("  and so does broadcast", "amz", UNBOOKED, streams[2])
    with site.losing_nothing("with broadcast and new best effort too, it is cut", *streams):
        site.link("az").cut()


if __name__ == "__main__":
    run_isolated(main)
