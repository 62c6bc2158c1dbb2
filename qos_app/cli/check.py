"""`qos-app check`."""

import click

from qos_app.cli.display import print_warnings


@click.command(short_help="Check a configuration file.")
@click.argument("file", type=click.Path())
def check(file: str) -> None:
    """Check a configuration file, just as the controller would read it."""
    from qos_app.config import load_config

    warnings: list[str] = []
    services = load_config(file, warnings).settings().services
    print_warnings(warnings)
    names = ", ".join(repr(service.name) for service in services) or "none"
    click.echo(f"{file} is valid; services: {names}")
