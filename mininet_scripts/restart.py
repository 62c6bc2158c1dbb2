"""After kill -9, every acknowledged reservation is back, and no running flow has lost a packet."""

import itertools
import threading
from contextlib import suppress
from http.client import HTTPException
from typing import Any

from qos_app.emulation import Lab, emulate, expect, expect_soon, expect_timing, run_isolated

VOICE = {"name": "voice", "match": {"dst_port": 5060}, "bandwidth": "1Mbps", "max_delay": "20ms"}
SWEEP_TIME = 20  # Seconds after which a new controller removes the old rules that nothing claims.


def main() -> None:
    with emulate("diamond", config={"services": [VOICE]}) as lab:
        sender, receiver = lab.host("s1"), lab.host("s4")
        lab.wait_until_measured()
        lab.reserve(sender, receiver, 7000, bandwidth="2Mbps", max_delay="20ms")
        lab.reserve(sender, receiver, 7001, bandwidth="1Mbps", protect=True)
        streams = {
            "reserved": sender.send_udp(receiver, 7000, rate_mbps=0.4),
            "protected": sender.send_udp(receiver, 7001, rate_mbps=0.4),
            "service": sender.send_udp(receiver, 5060, rate_mbps=0.4),
            "best-effort": sender.send_udp(receiver, 5001, rate_mbps=0.4),
            "IPv6": receiver.send_udp(sender, 5001, rate_mbps=0.4, ipv6=True),
        }
        streams["reserved"].watch(0.5)
        paths = {name: lab.path(stream) for name, stream in streams.items()}

        acknowledged = kill_amid_requests(lab)
        lab.controller.start()
        restarted = streams["reserved"].elapsed
        lab.wait_until_discovered()
        expect_reservations(lab, acknowledged)
        second_controller(lab)

        streams["reserved"].watch(restarted + SWEEP_TIME + 3 - streams["reserved"].elapsed)
        expect_bookings(lab)
        for name, stream in streams.items():
            report = stream.stop()
            expect_timing(
                report.lost == 0,
                f"the {name} flow keeps its path and every packet: {report}",
                always=report.duplicates == 0 and lab.path(stream) == paths[name],
            )


def kill_amid_requests(lab: Lab) -> dict[str, Any]:
    """Return the reservations that were acknowledged, by id."""
    acknowledged = {
        reservation["id"]: reservation for reservation in lab.api.get("/v1/reservations")
    }

    def keep_asking() -> None:
        with suppress(OSError, HTTPException):
            for port in itertools.count(8000):
                status, body = lab.reserve(lab.host("s2"), lab.host("s5"), port, bandwidth="10kbps")
                if status == 201:
                    acknowledged[body["id"]] = body

    client = threading.Thread(target=keep_asking)
    client.start()
    lab.wait_for(lambda: len(acknowledged) > 20, "some reservations")
    lab.controller.kill()
    client.join()
    return acknowledged


def expect_reservations(lab: Lab, acknowledged: dict[str, Any]) -> None:
    def all_back() -> dict[str, Any] | None:
        active = {r["id"]: r for r in lab.api.get("/v1/reservations") if r["state"] == "active"}
        return active if active.keys() >= acknowledged.keys() else None

    back = lab.wait_for(all_back, "every reservation to be active")
    expect(
        all(
            back[key][field] == before[field]
            for key, before in acknowledged.items()
            for field in ("match", "path", "backup_path", "reserved_mbps")
        ),
        f"all {len(acknowledged)} acknowledged reservations are back, on their paths",
    )


def expect_bookings(lab: Lab) -> None:
    booked = lab.link_state("s1", "s3")["reserved_mbps"]
    expect(booked == 4, f"s1-s3 is booked for two reservations and the call: {booked:g} Mbit/s")

    def one_meter_each() -> tuple[bool, str]:
        meters = sum(switch.ofctl("dump-meters").count("kbps") for switch in lab.switches)
        bookings = sum(flow["reserved_mbps"] > 0 for flow in lab.api.get("/v1/flows"))
        return meters == bookings, f"the switches hold one meter for each booking: {meters}"

    expect_soon(one_meter_each, 5)


def second_controller(lab: Lab) -> None:
    rival = lab.run(
        "env", f"QOS_APP_CONFIG={lab.controller.config_file}",
        f"XDG_STATE_HOME={lab.controller.state_home}", *lab.controller.command, timeout=30,
    )  # fmt: skip
    said = rival.stdout.strip().rpartition("\n")[2]
    expect(rival.returncode == 2, f"a second controller does not start: {said}")


if __name__ == "__main__":
    run_isolated(main)
