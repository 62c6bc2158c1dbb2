"""`qos-app check`."""

from contextlib import closing
from contextvars import copy_context
from pathlib import Path

import click

from qos_app.cli.display import print_warnings


@click.command(short_help="Check a configuration file.")
@click.argument("file", type=click.Path())
@click.option(
    "--skip-files-in",
    metavar="FOLDER",
    type=click.Path(path_type=Path, readable=False),
    help="Do not open the tokens, keys and passwords that it names there.",
)
def check(file: str, skip_files_in: Path | None) -> None:
    """Check a configuration file, just as the controller would read it."""
    from qos_app.config import load_config
    from qos_app.config.api import unseen_folder
    from qos_app.plugins.offers import Offers

    warnings: list[str] = []
    reading = copy_context()
    reading.run(unseen_folder.set, skip_files_in)
    config = reading.run(load_config, file, warnings)
    with closing(Offers()) as offers:
        offers.replace(config.plugins())
    services = config.settings().services
    print_warnings(warnings)
    names = ", ".join(repr(service.name) for service in services) or "none"
    click.echo(f"{file} is valid; services: {names}")
