"""Two controllers on three etcd members lose no packet and no reservation, whatever fails."""

import itertools
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from http.client import HTTPException
from typing import Any

from qos_app.emulation import (
    Controller,
    Lab,
    emulate,
    etcd_cluster,
    expect,
    expect_timing,
    run_isolated,
)

VOICE = {"name": "voice", "match": {"dst_port": 5060}, "bandwidth": "1Mbps", "max_delay": "20ms"}


def main() -> None:
    with (
        etcd_cluster(3) as etcd,
        emulate("diamond", config={"store": etcd.url, "services": [VOICE]}) as lab,
    ):
        # The second knows only one member, so that killing that one cuts it off.
        first, second = lab.controller, lab.add_controller(etcd.url_of(0))
        sender, receiver = lab.host("s1"), lab.host("s4")
        lab.reserve(sender, receiver, 7000, bandwidth="1Mbps", protect=True)
        streams = [sender.send_udp(receiver, port, rate_mbps=0.2) for port in (7000, 5060, 5001)]
        lab.wait_for(lambda: second.api.get("/v1/health")["active"], "the second to see the first")
        status, problem = second.api.post(
            "/v1/reservations", {"src": sender.ip, "dst": receiver.ip}
        )
        expect(
            role(second) == "standby" and status == 307 and problem["active"].endswith(":8181"),
            f"the standby points to the active one: {problem['detail']}",
        )
        client = Client(lab, [first, second])

        took = client.until_served_by(second, first.kill)
        expect_timing(took < 5, f"after kill -9 the standby takes reservations in {took:.1f} s")
        lab.wait_for(lambda: len(second.api.get("/v1/links")) == 10, "it to find every link")
        call = sender.send_udp(lab.host("s5"), 5060, count=20).wait()
        expect_timing(call.lost == 0, f"a new call is admitted: {call}", always=call.dscps == {44})
        first.start()
        lab.wait_until_connected(first)

        took = client.until_served_by(first, second.freeze)
        second.thaw()
        lab.wait_for(lambda: second.api.get("/v1/health")["active"], "the thawed one to stand by")
        # The client also waits out its timeout at the frozen one.
        expect_timing(
            took < 6, f"a frozen one is replaced in {took:.1f} s, and stands by when thawed"
        )
        lab.wait_until_connected(second)

        took = client.until_served_by(second, first.stop)
        expect_timing(took < 2, f"a clean stop hands over in {took:.1f} s")
        first.start()
        lab.wait_until_connected(first)

        took = client.until_served_by(None, lambda: etcd.kill(1))
        expect_timing(
            took < 10, f"with one etcd member killed, reservations go on after {took:.1f} s"
        )
        etcd.start(1)
        lab.wait_for(lambda: etcd.is_healthy(1), "the member to rejoin", 30)

        if role(first) == "active":  # etcd's own election outlasted the lease
            client.until_served_by(second, first.stop)
            first.start()
            lab.wait_until_connected(first)
        seen = len(second.log())
        took = client.until_served_by(first, lambda: etcd.kill(0))
        lab.wait_for(lambda: "obeys another" in second.log()[seen:], "the switches to refuse it")
        expect(
            role(second) == "standby" and client.ask(second, 6000)[0] == 503,
            f"one cut off from etcd is replaced in {took:.1f} s, and the switches refuse it",
        )

        etcd.kill(1)
        lab.wait_for(lambda: "active" not in (role(first), role(second)), "the lease to lapse")
        refusals = [client.ask(controller, 6000) for controller in (first, second)]
        expect(
            all(status == 503 and "etcd" in body["detail"] for status, body in refusals),
            f"with no quorum a reservation gets 503: {refusals[0][1]['detail']}",
        )
        streams[0].watch(3)
        took = client.until_served_by(None, lambda: etcd.start(1))
        expect_timing(took < 20, f"with the quorum back, reservations go on after {took:.1f} s")

        etcd.start(0)
        lab.wait_for(lambda: second.api.get("/v1/health")["status"] == "ok", "the cut to heal", 30)
        client.stop()
        active, standby = (first, second) if role(first) == "active" else (second, first)
        # What the next controller reads from etcd is the test of what was stored.
        active.stop()
        lab.wait_for(lambda: role(standby) == "active", "the last takeover")
        expect_reservations(lab, standby, client.acknowledged)
        for stream in streams:
            report = stream.stop()
            expect_timing(
                report.lost == 0,
                f"a running flow loses nothing: {report}",
                always=report.duplicates == 0,
            )


def role(controller: Controller) -> str:
    return str(controller.api.get("/v1/health")["role"])


class Client:
    """Keeps making reservations, retrying each under its key at one controller after another."""

    def __init__(self, lab: Lab, controllers: list[Controller]) -> None:
        self.acknowledged: dict[int, str] = {}
        self._lab = lab
        self._controllers = controllers
        self._last: tuple[Controller, float] | None = None
        self._is_stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep_asking, daemon=True)
        self._thread.start()
        lab.wait_for(lambda: len(self.acknowledged) > 5, "some reservations")

    def ask(self, controller: Controller, port: int, timeout: float = 15) -> tuple[int, Any]:
        body = {
            "src": self._lab.host("s2").ip,
            "dst": self._lab.host("s5").ip,
            "match": {"protocol": "udp", "dst_port": port},
            "bandwidth": "10kbps",
        }
        api = controller.api.with_timeout(timeout)
        return api.post("/v1/reservations", body, {"Idempotency-Key": str(port)})

    def until_served_by(self, controller: Controller | None, mishap: Callable[[], None]) -> float:
        """Cause the mishap, and return how long it is until a later request is acknowledged."""
        began = time.monotonic()
        mishap()
        since = time.monotonic()

        def served() -> bool:
            return bool(
                self._last and self._last[1] > since and controller in (None, self._last[0])
            )

        self._lab.wait_for(served, "a reservation", timeout=30)
        return time.monotonic() - began

    def stop(self) -> None:
        self._is_stopping.set()
        self._thread.join()

    def _keep_asking(self) -> None:
        for port in itertools.count(8000):
            for controller in itertools.cycle(self._controllers):
                asked_at = time.monotonic()
                with suppress(OSError, HTTPException):
                    status, body = self.ask(controller, port, timeout=0.5)
                    if status == 201:
                        self.acknowledged[port], self._last = body["id"], (controller, asked_at)
                        break
                time.sleep(0.02)
            if self._is_stopping.wait(0.1):
                return


def expect_reservations(lab: Lab, controller: Controller, acknowledged: dict[int, str]) -> None:
    def all_active() -> list[Any] | None:
        listed: list[Any] = controller.api.get("/v1/reservations")
        return listed if all(item["state"] == "active" for item in listed) else None

    listed = lab.wait_for(all_active, "every reservation to be active")
    made = sorted((item["match"]["dst_port"], item["id"]) for item in listed)
    expect(
        made[1:] == sorted(acknowledged.items()),
        f"all {len(acknowledged)} acknowledged reservations are there, each once, and no other",
    )
    links, flows = lab.wait_for(
        lambda: (controller.api.get("/v1/links"), controller.api.get("/v1/flows")), "the bookings"
    )
    booked: Counter[str] = Counter()
    for flow in flows:
        for link in flow["links"] + flow["backup_links"]:
            booked[str(link["src"])] += round(flow["reserved_mbps"] * 1000)
    expect(
        all(
            booked[str(link["src"])] == round(link["reserved_mbps"] * 1000)
            and link["reserved_mbps"] <= link["capacity_mbps"]
            for link in links
        ),
        "each link's booking is the sum of its flows', and within its capacity",
    )


if __name__ == "__main__":
    run_isolated(main)
