"""`qos-app experiment`: rerun a published experiment, or the whole loop."""

import os
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Any

import click

from qos_app.cli.metric_text import print_columns
from qos_app.cli.progress import showing_progress
from qos_app.cli.topology_options import READING_OPTIONS
from qos_app.errors import InputError
from qos_app.formats import Topology, read_topology
from qos_app.formats.text import did_you_mean

if TYPE_CHECKING:
    from qos_app.experiments.harness import Experiment, Results

_SUFFIXES = (".txt", ".csv", ".png")


def _reading_options(command: Callable[..., None]) -> Callable[..., None]:
    for name, (flag, settings) in reversed(READING_OPTIONS.items()):
        command = click.option(flag, name, **settings)(command)
    return command


@click.command(short_help="Rerun a published experiment: table, CSV and plot.")
@click.argument("name", required=False)
@click.option("--full", is_flag=True, help="Use the paper's size, which can take hours.")
@click.option("--quick", is_flag=True, help="Use a tiny size, for a first look.")
@click.option("--trials", type=click.IntRange(1, 100_000), help="Independent repeats of a point.")
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True, help="Random seed.")
@click.option("--algorithms", metavar="LIST", help="For example imacp,bkeb:k=3,mine.py:direct.")
@click.option("--policies", metavar="LIST", help="For example threshold,equal-class:classes=8.")
@click.option("--nodes", type=click.IntRange(2, 2000), help="The size of generated networks.")
@click.option("--load", type=float, help="Offered load; 1 just fills a link.  [default: 1.2]")
@click.option("--topology", metavar="TOPOLOGY", help="A file, bundled name or topohub: name.")
@_reading_options
@click.option("--workers", type=click.IntRange(1), help="Processes.  [default: one a core]")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="results",
    show_default=True,
    help="Where the table, CSV and plot go. Earlier results are kept.",
)
def experiment(
    name: str | None,
    full: bool,
    quick: bool,
    trials: int | None,
    seed: int,
    algorithms: str | None,
    policies: str | None,
    nodes: int | None,
    load: float | None,
    topology: str | None,
    workers: int | None,
    out: Path,
    **reading: Any,
) -> None:
    """Run the experiment NAME and set our figures beside its claim. With no NAME, list them all.

    The same seed gives the same result, whatever the number of workers.
    """
    from qos_app.experiments.catalogue import EXPERIMENTS
    from qos_app.experiments.harness import Options
    from qos_app.experiments.harness.choices import parse_algorithms, parse_choices
    from qos_app.experiments.harness.report import as_text
    from qos_app.experiments.harness.runner import run

    if name is None:
        print_columns([(each.name, each.title) for each in EXPERIMENTS.values()])
        return
    if name not in EXPERIMENTS:
        hint = did_you_mean(name, list(EXPERIMENTS)) or f"; choose from {', '.join(EXPERIMENTS)}"
        raise InputError(f"there is no experiment {name!r}{hint}")
    if full and quick:
        raise InputError("give --full or --quick, not both")
    chosen = EXPERIMENTS[name]
    options = Options(
        size="full" if full else "quick" if quick else "default",
        seed=seed,
        trials=trials,
        topology=_read(topology, reading),
        nodes=nodes,
        load=load,
        algorithms=() if algorithms is None else parse_algorithms(algorithms),
        policies=() if policies is None else parse_choices(policies),
    )
    with _writing_to(out):  # found out now, not after an hour's work
        out.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=out).close()
    with showing_progress(name) as progress:
        results = run(chosen, options, workers or _cores(), progress)
    text = as_text(chosen, results, _command())
    click.echo(text)
    caption = f"{options.size} size, {trials or options.pick(*chosen.trials)} trials, seed {seed}"
    with _writing_to(out):
        _write(chosen, results, out, text, caption)


def _read(source: str | None, reading: dict[str, Any]) -> Topology | None:
    if source is None:
        if given := [READING_OPTIONS[key][0] for key in reading if reading[key] is not None]:
            raise InputError(f"{given[0]} needs --topology")
        return None
    topology = read_topology(source, **reading)
    for warning in topology.warnings:
        click.echo(f"Warning: {warning}", err=True)
    return topology


def _write(chosen: "Experiment", results: "Results", out: Path, text: str, caption: str) -> None:
    from qos_app.experiments.harness.report import write_csv

    stems = (chosen.name if number == 1 else f"{chosen.name}-{number}" for number in count(1))
    candidates = ([out / f"{stem}{suffix}" for suffix in _SUFFIXES] for stem in stems)
    table, points, picture = next(c for c in candidates if not any(map(os.path.lexists, c)))
    table.write_text(text, encoding="utf-8")
    write_csv(chosen, results, points)
    if find_spec("matplotlib") is None:
        click.echo(f"Wrote {table} and {points}. For a plot too: pip install matplotlib")
        return
    from qos_app.experiments.harness.plot import draw

    draw(chosen, results, picture, caption)
    click.echo(f"Wrote {table}, {points} and {picture}")


def _command() -> str:
    """The command that gives this result again."""
    context = click.get_current_context()
    words = ["qos-app", "experiment", context.params["name"]]
    for option in context.command.params:
        value = context.params[option.name or ""]
        if (
            option.name not in ("name", "workers", "out")
            and value is not None
            and value is not False
        ):
            unit = {"default_capacity_mbps": "Mbps", "default_delay_ms": "ms"}.get(
                option.name or ""
            )
            words += [option.opts[0]] if value is True else [option.opts[0], f"{value}{unit or ''}"]
    return shlex.join(words)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _writing_to(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write to {out}: {error.strerror}") from None
