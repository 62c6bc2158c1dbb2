"""The options of every command that reads a topology."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from qos_app.errors import InputError
from qos_app.formats import FORMATS, read_topology
from qos_app.units import parse_bandwidth, parse_duration, parse_ratio

__all__ = ["BANDWIDTH", "DURATION", "RATIO", "topology_argument"]


def _quantity(name: str, parse: Callable[[object], float]) -> Any:
    def convert(text: str) -> float:
        try:
            return parse(text)
        except InputError as error:
            raise click.BadParameter(str(error)) from None

    convert.__name__ = name
    return click.types.FuncParamType(convert)


BANDWIDTH = _quantity("rate", parse_bandwidth)
DURATION = _quantity("time", parse_duration)
RATIO = _quantity("percent", parse_ratio)

READING_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "default_capacity_mbps": (
        "--default-capacity",
        {"type": BANDWIDTH, "help": "Capacity of links that the file gives none, such as 1Gbps."},
    ),
    "default_delay_ms": (
        "--default-delay",
        {"type": DURATION, "help": "Delay of links with neither a delay nor coordinates."},
    ),
    "capacity_unit": (
        "--capacity-unit",
        {"metavar": "UNIT", "help": "Unit of capacities that the file gives as bare numbers."},
    ),
    "delay_unit": (
        "--delay-unit",
        {"metavar": "UNIT", "help": "Unit of delays that the file gives as bare numbers."},
    ),
    "value_names": (
        "--values",
        {"metavar": "NAMES", "help": "What a table with no header holds, such as capacity,delay."},
    ),
    "file_format": (
        "--format",
        {"type": click.Choice(FORMATS), "help": "The file's format, if it is not recognised."},
    ),
}


def topology_argument(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the TOPOLOGY argument and the options for reading it.

    The command receives the `Topology` as `topology`, its warnings already on standard error.
    """

    @wraps(command)
    def with_topology(topology: str, **arguments: Any) -> Any:
        read = read_topology(topology, **{name: arguments.pop(name) for name in READING_OPTIONS})
        # With --json they are part of the result.
        if not arguments.get("as_json"):
            for warning in read.warnings:
                click.echo(f"Warning: {warning}", err=True)
        return command(topology=read, **arguments)

    # click lists parameters in reverse, and these belong after the command's own.
    own = vars(with_topology).pop("__click_params__", [])
    for name, (flag, settings) in reversed(READING_OPTIONS.items()):
        click.option(flag, name, **settings)(with_topology)
    vars(with_topology)["__click_params__"] += own
    return click.argument("topology")(with_topology)
