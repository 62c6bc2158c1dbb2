"""`qos-app reload`."""

from typing import TYPE_CHECKING

import click

from qos_app.cli.connection import asks_controller
from qos_app.cli.display import print_json, printable

if TYPE_CHECKING:
    from qos_app.cli.client import Client


@click.command(short_help="Have the controller read its configuration again.")
@asks_controller
def reload(client: "Client", as_json: bool) -> None:
    """Have the controller read its configuration file again.

    A bad file changes nothing: its line and cause are printed, and the exit code is 2.
    """
    answer = client.request("POST", "/v1/config/reload")
    if as_json:
        print_json(answer)
        return
    click.echo("The controller has read its configuration again.")
    for note in answer["notes"]:
        click.echo(f"Note: {printable(note)}")
