"""`qos-app status`."""

from typing import TYPE_CHECKING

import click

from qos_app.cli.connection import asks_controller
from qos_app.cli.display import Json, print_facts, print_json, quantity

if TYPE_CHECKING:
    from qos_app.cli.client import Client


@click.command()
@asks_controller
def status(client: "Client", as_json: bool) -> None:
    """Show the running controller at a glance."""
    facts = {"api": client.url, **client.get("/v1/stats"), **client.get("/v1/health")}
    if as_json:
        print_json(facts)
        return
    times = facts["setup_time_ms"]
    median, slow = (quantity("delay_ms", times[share]) for share in ("p50", "p99"))
    print_facts(
        {
            "controller": "{api}: {status}, {role}".format_map(facts),
            "reason": facts.get("reason"),
            "active one": facts.get("active") if facts["role"] == "standby" else None,
            "switches": facts["switches"],
            "links": f"{facts['links']}, counting each direction",
            "hosts": facts["hosts"],
            "flows": "{flows} ({degraded_flows} degraded, {refused_flows} refused)".format_map(
                facts
            ),
            "scheduled": facts["scheduled_reservations"],
            "drains": facts["drains"],
            "admissions": facts["admissions"],
            "refusals": _counts(facts["refusals"]),
            "moves": "{moves} ({moves_for_room} to make room)".format_map(facts),
            "pre-emptions": facts["preemptions"],
            "changes": facts["changes"],
            "expiries": facts["expiries"],
            "set-up time": median and f"{median} median, {slow} at the 99th percentile",
            "link state": "{updates} updates from {samples} samples, by {policy}".format_map(facts),
            "faults": _counts(facts["faults"]),
        }
    )


def _counts(by_cause: Json) -> str:
    return ", ".join(f"{count} {cause}" for cause, count in by_cause.items() if count) or "0"
