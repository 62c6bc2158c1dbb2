"""`qos-app services`."""

from typing import TYPE_CHECKING

import click

from qos_app.cli.connection import asks_controller
from qos_app.cli.display import Json, limits_text, rate, steering_facts
from qos_app.cli.lists import Columns, csv_option, fields, print_list, those_in_use

if TYPE_CHECKING:
    from qos_app.cli.client import Client

_COUNTS = fields("flows.active", "flows.degraded", "flows.refused")
_TABLE: Columns = {
    **fields("name"),
    "match": lambda service: _match_text(service["match"]),
    "each asks for": lambda service: rate(service["demands"]["bandwidth_mbps"] or None),
    "limits": lambda service: limits_text(service["demands"]) or None,
    **fields("algorithm"),
    **_COUNTS,
    "reserved": lambda service: rate(service["reserved_mbps"] or None),
}
_DATA: Columns = {
    **fields("name"),
    **fields(
        *(f"match.{key}" for key in ("src", "dst", "protocol", "src_port", "dst_port", "dscp")),
        "match.vlan",
    ),
    **fields("demands.bandwidth_mbps", "demands.max_delay_ms", "demands.max_jitter_ms"),
    **fields("demands.max_loss", "demands.max_hops", "demands.protect", "algorithm", "on_refusal"),
    **fields("flows.installing"),
    **_COUNTS,
    **fields("reserved_mbps"),
    "priority": lambda service: service["demands"].get("priority", 0),
}


@click.command(short_help="List the services in force, and count their flows.")
@asks_controller
@csv_option
def services(client: "Client", **form: bool) -> None:
    """List the services in force, and count their flows. The first that matches a packet wins."""
    empty = "No services, so all that is not reserved is best effort."
    found, names = client.get("/v1/services"), client.switch_names()
    optional: Columns = {
        **fields("demands.priority"),
        "via": lambda service: steering_facts(service["demands"], names)["via"],
        "avoids": lambda service: steering_facts(service["demands"], names)["avoids"] or None,
    }
    print_list(found, {**_TABLE, **those_in_use(found, optional)}, _DATA, empty=empty, **form)


def _match_text(match: Json) -> str:
    return ", ".join(f"{key} {value}" for key, value in match.items()) or "all IP"
