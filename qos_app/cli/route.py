"""`qos-app route`: one constrained path through a topology file, offline."""

import json
import math
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qos_app.cli.metric_text import format_metric, print_columns
from qos_app.cli.plot import draw, plot_option
from qos_app.cli.topology_options import BANDWIDTH, DURATION, RATIO, topology_argument
from qos_app.errors import InputError
from qos_app.formats import Topology
from qos_app.formats.text import did_you_mean
from qos_app.units import parse_duration, parse_ratio

if TYPE_CHECKING:
    from qos_app.routing import Route

_SHORT_NAMES = {"delay": "delay_ms", "jitter": "jitter_ms", "bandwidth": "bandwidth_mbps"}
_PARSERS: dict[str, Callable[[object], float]] = {
    "delay_ms": parse_duration,
    "jitter_ms": parse_duration,
    "loss": parse_ratio,
}


def _pairs(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, _equals, value = (part.strip() for part in text.rpartition("="))
        if not name or not value:
            raise click.BadParameter(f"{text!r} is not NAME=VALUE")
        if name in pairs:
            raise click.BadParameter(f"{name} is given twice")
        pairs[name] = value
    return pairs


def _list_algorithms(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if not wanted:
        return
    from qos_app.routing.choosing import every_algorithm

    for name, algorithm in every_algorithm().items():
        click.echo(f"{name}: {algorithm.title}")
        summary = f"Finds {algorithm.problem}; {algorithm.guarantee}."
        for line in (summary, *(f"-p {parameter}" for parameter in algorithm.parameters)):
            click.echo(textwrap.fill(line, 100, initial_indent="    ", subsequent_indent="    "))
    context.exit()


@click.command(short_help="Find one path through a topology file, offline.")
@topology_argument
@click.argument("src")
@click.argument("dst")
@click.option("--bandwidth", type=BANDWIDTH, help="Least capacity of each link, such as 5Mbps.")
@click.option("--max-delay", "delay_ms", type=DURATION, help="Most delay one way, such as 20ms.")
@click.option("--max-jitter", "jitter_ms", type=DURATION, help="Most jitter, such as 2ms.")
@click.option("--max-loss", "loss", type=RATIO, help="Most loss, such as 0.5%.")
@click.option("--max-hops", "hops", type=click.IntRange(min=0), metavar="N", help="Most links.")
@click.option("--max-cost", "cost", type=float, metavar="NUMBER", help="Most total cost.")
@click.option(
    "--limit",
    "other_limits",
    multiple=True,
    callback=_pairs,
    metavar="METRIC=VALUE",
    help="Most total of any metric of the file. Repeatable.",
)
@click.option("--minimize", metavar="METRIC", help="hops, delay, cost, or any metric of the file.")
@click.option(
    "--algorithm",
    metavar="NAME",
    help="A name, or your own function as mine.py:direct. Default: hmpr, or exact with --minimize.",
)
@click.option(
    "-p",
    "--parameter",
    "parameters",
    multiple=True,
    callback=_pairs,
    metavar="NAME=VALUE",
    help="A parameter of the algorithm, such as k=3. Repeatable.",
)
@click.option("--budget", type=click.IntRange(min=1), metavar="N", help="Most steps of search.")
@click.option(
    "--list-algorithms",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_list_algorithms,
    help="List the algorithms and their parameters, and exit.",
)
@plot_option
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def route(
    topology: Topology,
    src: str,
    dst: str,
    bandwidth: float | None,
    other_limits: dict[str, str],
    minimize: str | None,
    algorithm: str | None,
    parameters: dict[str, str],
    budget: int | None,
    plot: Path | None,
    as_json: bool,
    **usual_limits: float | None,
) -> None:
    """Find a path from SRC to DST within the limits. Exit 0 if found, 1 if not, 2 on bad input.

    TOPOLOGY is a file, a bundled name, or a name such as topohub:sndlib/germany50.

    \b
    Example:
      qos-app route sprint Boulder "New York" --bandwidth 5Mbps --max-delay 20ms
    """
    from qos_app.plugins.offers import offer_as_typed
    from qos_app.routing import check_request, find_path
    from qos_app.routing.parameters import parse_value

    src, dst = topology.find_node(src).name, topology.find_node(dst).name
    network = topology.to_network()
    limits = {metric: limit for metric, limit in usual_limits.items() if limit is not None}
    for name, text in other_limits.items():
        metric = _metric(name, network.metrics)
        if metric in limits:
            raise InputError(f"--limit {name}: {metric} already has a limit")
        limits[metric] = _limit(name, metric, text)
    minimize = minimize and _metric(minimize, network.metrics)
    algorithm = algorithm and offer_as_typed(algorithm)
    # Before the call, where a parameter named "limits" would clash with the argument.
    check_request(algorithm, limits, minimize, parameters)
    keywords: dict[str, Any] = {name: parse_value(text) for name, text in parameters.items()}
    found = find_path(
        network,
        src,
        dst,
        limits=limits,
        min_bandwidth_mbps=bandwidth,
        minimize=minimize,
        algorithm=algorithm,
        budget=budget,
        **keywords,
    )

    if plot:
        outcome = _outline(found) if found.status == "found" else "no path"
        path = [str(node) for node in found.nodes]
        draw(topology, plot, f"{src} to {dst}: {outcome}", path, (src, dst))
    if as_json:
        click.echo(json.dumps(_as_json(found, topology), indent=2))
    else:
        _print(found, limits, minimize)
    if found.status != "found":
        raise SystemExit(1)


def _metric(name: str, known: tuple[str, ...]) -> str:
    metrics = list(dict.fromkeys(["hops", *_PARSERS, "bandwidth_mbps", "cost", *known]))
    metric = name if name in metrics else _SHORT_NAMES.get(name, name)
    if metric not in metrics:
        hint = did_you_mean(name, metrics) or f"; they have {', '.join(metrics)}"
        raise InputError(f"the links have no metric {name!r}{hint}")
    return metric


def _limit(name: str, metric: str, text: str) -> float:
    if metric == "bandwidth_mbps":
        raise InputError(f"--limit {name}: limits are upper bounds; use --bandwidth")
    try:
        # A bare number is clear only if the name carries the unit, or there is none.
        if metric not in _PARSERS or name.endswith("_ms"):
            return float(text)
    except ValueError:
        if metric not in _PARSERS:
            raise InputError(f"--limit {name}: {text!r} is not a number") from None
    try:
        return _PARSERS[metric](text)
    except InputError as error:
        raise InputError(f"--limit {name}: {error}") from None


def _as_json(found: "Route", topology: Topology) -> dict[str, Any]:
    return {
        "status": found.status,
        "algorithm": found.algorithm,
        "path": found.nodes,
        "links": [{"src": link.src, "dst": link.dst, **link.metrics} for link in found.links],
        "totals": _finite(found.totals),
        "reason": found.reason,
        **_finite({"limit": found.limit, "nearest": found.nearest}),
        "details": _finite(found.details),
        "warnings": list(topology.warnings),
    }


def _finite(values: Mapping[str, object]) -> dict[str, object]:
    """JSON has no infinity, which is the bandwidth of a path without links."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in values.items()
    }


def _outline(found: "Route") -> str:
    hops = len(found.links)
    delay = format_metric("delay_ms", round(found.totals.get("delay_ms", 0), 3))
    return f"{hops} hop{'' if hops == 1 else 's'}, {delay} ({found.algorithm})"


def _print(found: "Route", limits: Mapping[str, float], minimize: str | None) -> None:
    if found.status != "found":
        verdict = "No path exists" if found.status == "infeasible" else "No path was found"
        click.echo(f"{verdict} ({found.algorithm}): {found.reason}")
        return
    click.echo(" -> ".join(map(str, found.nodes)))
    click.echo(_outline(found))
    if found.reason:
        click.echo(f"Note: {found.reason}")
    if not found.links:
        return

    asked = {*limits, minimize}
    shown = [m for m, total in found.totals.items() if m != "hops" and (total or m in asked)]
    rows = [(f"{link.src} -> {link.dst}", link.metrics) for link in found.links]
    rows.append(("path", found.totals))
    if limits.keys() & set(shown):
        rows.append(("limit", limits))
    table = [
        [name, *(format_metric(m, values[m]) if m in values else "" for m in shown)]
        for name, values in rows
    ]
    headings = {metric: short for short, metric in _SHORT_NAMES.items()}
    click.echo()
    print_columns([["link", *(headings.get(metric, metric) for metric in shown)], *table])
