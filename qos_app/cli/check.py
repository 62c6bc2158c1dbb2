"""`qos-app check`."""

from contextlib import closing

import click

from qos_app.cli.display import print_warnings


@click.command(short_help="Check a configuration file.")
@click.argument("file", type=click.Path())
def check(file: str) -> None:
    """Check a configuration file, just as the controller would read it."""
    from qos_app.config import load_config
    from qos_app.plugins.offers import Offers

    warnings: list[str] = []
    config = load_config(file, warnings)
    with closing(Offers()) as offers:
        offers.replace(config.plugins())
    services = config.settings().services
    print_warnings(warnings)
    names = ", ".join(repr(service.name) for service in services) or "none"
    click.echo(f"{file} is valid; services: {names}")
