"""`qos-app reserve`."""

import re
import secrets
import shlex
from typing import TYPE_CHECKING, Any

import click

from qos_app.cli import display
from qos_app.cli.connection import asks_controller
from qos_app.cli.names import SwitchNames

if TYPE_CHECKING:
    from qos_app.cli.client import Client

_MATCH_FIELDS = "protocol", "src_port", "dst_port", "dscp", "vlan"


@click.command(short_help="Reserve bandwidth and delay from one host to another.")
@click.argument("src")
@click.argument("dst")
@click.option("--bandwidth", metavar="RATE", help="To book, such as 5Mbps.")
@click.option("--max-delay", metavar="TIME", help="Most delay one way, such as 20ms.")
@click.option("--max-jitter", metavar="TIME", help="Most jitter, such as 2ms.")
@click.option("--max-loss", metavar="PERCENT", help="Most loss, such as 0.5%.")
@click.option("--max-hops", metavar="N", type=click.IntRange(min=0), help="Most links.")
@click.option("--protocol", metavar="NAME", help="Only this protocol, such as udp.")
@click.option("--src-port", metavar="PORT", help="Only this port, or a range such as 5000-5100.")
@click.option("--dst-port", metavar="PORT", help="Likewise.")
@click.option("--dscp", metavar="NAME", help="Only packets with this mark, such as EF or 46.")
@click.option("--vlan", metavar="N", help="Only packets with this tag, between that VLAN's hosts.")
@click.option("--protect", is_flag=True, help="Add a backup path that switches take by themselves.")
@click.option("--minimize", metavar="METRIC", help="hops, cost, delay, jitter or loss.")
@click.option("--algorithm", metavar="NAME", help="Default: hmpr, or exact with --minimize.")
@click.option(
    "-p",
    "--parameter",
    "parameters",
    multiple=True,
    metavar="NAME=VALUE",
    help="A parameter of the algorithm, such as k=3. Repeatable.",
)
@click.option("--key", metavar="TEXT", help="Repeats with one key reserve once. Default: random.")
@click.option("--dry-run", is_flag=True, help="Only ask whether there is a path.")
@asks_controller
def reserve(
    client: "Client",
    as_json: bool,
    key: str | None,
    dry_run: bool,
    parameters: tuple[str, ...],
    **options: Any,
) -> None:
    """Reserve a path for traffic from the host SRC to the host DST, which are IP addresses.

    It covers that direction only, and lasts until it is released. Exit 1 if it is refused.
    """
    if key is not None and not re.fullmatch("[!-~]+", key):
        raise click.BadParameter("must be one word of printable ASCII", param_hint="--key")
    body = {name: value for name, value in options.items() if value is not None}
    body["match"] = {name: body.pop(name) for name in _MATCH_FIELDS if name in body}
    body["parameters"] = _pairs(parameters)
    if dry_run:
        _ask(client, body, as_json)
        return
    made = _post_once(client, body, key or secrets.token_hex(16))
    if as_json:
        display.print_json(made)
    else:
        display.print_flow(made, _names_if_at_hand(client))


def _names_if_at_hand(client: "Client") -> SwitchNames:
    """The reservation is made, so nothing may keep its id from being printed."""
    try:
        return client.switch_names()
    except click.ClickException:
        return SwitchNames([])


def _pairs(texts: tuple[str, ...]) -> dict[str, str]:
    pairs = {name.strip(): value for name, _, value in (text.partition("=") for text in texts)}
    if len(pairs) < len(texts) or not all(pairs) or not all(pairs.values()):
        raise click.BadParameter("each must be NAME=VALUE, once", param_hint="--parameter")
    return pairs


def _ask(client: "Client", body: display.Json, as_json: bool) -> None:
    from qos_app.cli.client import RefusedError

    answer = client.request("POST", "/v1/paths", body)
    if answer["status"] != "found":
        raise RefusedError(display.printable(answer["reason"]), answer)
    if as_json:
        display.print_json(answer)
    else:
        display.print_facts(display.path_facts(answer, client.switch_names()))


def _post_once(client: "Client", body: display.Json, key: str) -> Any:
    from qos_app.cli.client import AnswerLostError

    try:
        return client.request("POST", "/v1/reservations", body, {"Idempotency-Key": key})
    except AnswerLostError as error:
        raise AnswerLostError(
            f"{error.message}\nIt may have been reserved. "
            f"Repeat the command with --key {shlex.quote(key)}, which cannot reserve twice."
        ) from None
