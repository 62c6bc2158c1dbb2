"""`qos-app compare`: algorithms side by side, on the same network and the same traffic."""

import math
import os
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qos_app.cli.display import print_accuracy, print_warnings
from qos_app.cli.progress import showing_progress
from qos_app.cli.topology_options import DURATION, topology_argument
from qos_app.errors import InputError
from qos_app.formats import Topology, read_demands
from qos_app.units import parse_duration

if TYPE_CHECKING:
    from qos_app.compare.outcome import Result
    from qos_app.compare.plan import DelayLimit, Plan
    from qos_app.compare.record import Record
    from qos_app.emulation.accuracy import Accuracy

_MOST_LOAD = 10
_TYPED = "qos_app.compare.arguments"


class _Repeatable(click.Command):
    """`--again RECORD` stands for the recorded arguments, so later options override those."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(list(args))[0]
        if isinstance(again := given.get("again"), str) and not ctx.resilient_parsing:
            from qos_app.compare.record import read_record

            recorded, changes = read_record(Path(again))
            print_warnings(changes)
            args = [*recorded, *args]
        ctx.meta[_TYPED] = self.make_parser(ctx).parse_args(list(args))[0]
        return super().parse_args(ctx, args)


def _seconds(least: float, most: float) -> Any:
    def check(_: click.Context, __: click.Parameter, ms: float | None) -> float | None:
        if ms is not None and not least <= ms / 1000 <= most:
            raise click.BadParameter(f"must be from {least:g}s to {most:g}s")
        return ms and ms / 1000

    return {"type": DURATION, "callback": check, "show_default": True}


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _loads(_: click.Context, __: click.Parameter, text: str) -> tuple[float, ...]:
    loads = tuple(dict.fromkeys(map(_number, text.split(","))))
    if not all(0 < load <= _MOST_LOAD for load in loads):
        raise click.BadParameter(f"give numbers above 0 and up to {_MOST_LOAD}, like 0.5,1,1.5")
    return loads


def _limit(_: click.Context, __: click.Parameter, text: str | None) -> "DelayLimit | None":
    from qos_app.compare.plan import DelayLimit

    if text is None:
        return None
    is_relative = text.strip().lower().endswith("x")
    try:
        amount = _number(text.strip()[:-1]) if is_relative else parse_duration(text)
    except InputError as error:
        raise click.BadParameter(f"{error}, or like 1.5x") from None
    if not 0 < amount < 1e6:
        raise click.BadParameter("give a time above 0 like 30ms, or a multiple like 1.5x")
    return DelayLimit(amount, is_relative)


def _scale(_: click.Context, __: click.Parameter, scale: float | None) -> float | None:
    if scale is not None and not 0 < scale < math.inf:
        raise click.BadParameter("must be above 0")
    return scale


@click.command(cls=_Repeatable, short_help="Compare algorithms on the same network and traffic.")
@topology_argument
@click.option(
    "--algorithms",
    metavar="LIST",
    default="hmpr,fewest-hops,ecmp",
    show_default=True,
    help="Names, or your own functions as mine.py:direct. Parameters go like bkeb:k=3.",
)
@click.option(
    "--matrix",
    metavar="FILE",
    type=click.Path(),
    help="SNDlib, REPETITA or CSV.  [default: the topology's own, or else a gravity model]",
)
@click.option(
    "--load",
    "loads",
    metavar="LIST",
    default="0.5",
    show_default=True,
    callback=_loads,
    help="1 is the most of the matrix that any routing could carry. Several go like 0.5,1,1.5.",
)
@click.option(
    "--max-delay",
    metavar="LIMIT",
    callback=_limit,
    help="Every flow's limit: a time like 30ms, or like 1.5x its quickest path's delay.",
)
@click.option(
    "--policies",
    metavar="LIST",
    default="rate-distortion",
    show_default=True,
    help="Update policies, such as threshold,equal-class:classes=8.",
)
@click.option("--fail", metavar="LINK", help="A link that fails midway: A,B or busiest.")
@click.option("--repeats", type=click.IntRange(1, 1000), default=1, help="Runs of each case.")
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True, help="Random seed.")
@click.option("--duration", "duration_s", default="10s", help="Measured.", **_seconds(0.5, 3600))
@click.option("--warm-up", "warm_up_s", help="Before that; 5s or more.", **_seconds(0.5, 3600))
@click.option("--hold", "hold_s", default="10s", help="A flow's mean life.", **_seconds(1, 86_400))
@click.option(
    "--flows",
    type=click.IntRange(1, 2000),
    default=100,
    show_default=True,
    help="No flow is larger than the traffic at load 1, divided by this.",
)
@click.option(
    "--scale",
    type=float,
    metavar="FACTOR",
    callback=_scale,
    help="Multiply every link's capacity.  [default: what two cores can emulate]",
)
@click.option("--timeout", "timeout_s", default="1s", help="For a function.", **_seconds(0.001, 5))
@click.option("--simulate", is_flag=True, help="Simulate, in seconds and without root.")
@click.option("--again", metavar="FOLDER", help="Repeat the comparison that is recorded there.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="results",
    show_default=True,
    help="Where the tables, plots and record go. Earlier results are kept.",
)
def compare(
    topology: Topology,
    algorithms: str,
    matrix: str | None,
    policies: str,
    simulate: bool,
    again: str | None,
    out: Path,
    **options: Any,
) -> None:
    """Offer each algorithm the same requests, send their traffic, and report what the packets met.

    It emulates TOPOLOGY on Open vSwitch, which needs root, unless --simulate is given.

    \b
    Example:
      qos-app compare topohub:sndlib/abilene --algorithms hmpr,ecmp,mine.py:direct --load 0.5,1
    """
    from qos_app import emulation
    from qos_app.compare.plan import Options, Plan
    from qos_app.compare.record import writing_to
    from qos_app.experiments.harness.choices import parse_algorithms, parse_choices
    from qos_app.plugins.offers import withdraw_typed

    if matrix is not None:
        told, topology = len(topology.warnings), read_demands(matrix, topology)
        print_warnings(topology.warnings[told:])
    if not simulate and (missing := emulation.missing_requirement()):
        raise InputError(f"{missing}\nWith --simulate, compare needs none of that.")
    try:
        plan = Plan(
            topology, Options(parse_algorithms(algorithms), parse_choices(policies), **options)
        )
    finally:
        withdraw_typed()
    with writing_to(out):  # found out now, not after the runs
        record = _record(plan)
    if simulate:
        _carry_out(plan, record, out, simulate)
    else:
        emulation.run_isolated(lambda: _carry_out(plan, record, out, simulate))


def _carry_out(plan: "Plan", record: "Record", out: Path, simulate: bool) -> None:
    from qos_app.compare.emulated import run_emulated
    from qos_app.compare.running import results
    from qos_app.compare.simulated import run_simulated

    done: list[Result] = []

    def tell_once(accuracy: "Accuracy | None") -> None:
        if not done:
            print_accuracy(accuracy)

    try:
        with showing_progress("compare") as progress:
            runner = run_simulated if simulate else partial(run_emulated, tell=tell_once)
            for result in results(plan, runner, lambda share: progress(int(100 * share), 100)):
                done.append(result)
    except BaseException:
        plan.warnings.append(f"it ended early, after {len(done)} of {len([*plan.runs()])} runs")
        raise
    finally:
        if done:
            _present(plan, done, record, out, simulate)


def _present(
    plan: "Plan", done: "list[Result]", record: "Record", out: Path, simulate: bool
) -> None:
    from qos_app.compare.record import set_aside, writing_to
    from qos_app.compare.report import Report

    report = Report(plan, done, simulate)
    text, warnings = report.as_text(), report.warnings()
    click.echo(text)
    print_warnings(warnings)
    with writing_to(out):
        if kept := set_aside(out):
            click.echo(f"Moved the earlier results to {kept}")
        report.write_csv_files(out)
        notes = "".join(f"\nWarning: {warning}" for warning in warnings)
        (out / "table.txt").write_text(text + notes, encoding="utf-8")
        derived = {"scale": plan.scale, "warm_up_s": plan.start_s, "matrix_multiple": plan.multiple}
        record.write(out, derived | {"warnings": warnings})
        if find_spec("matplotlib") is None:
            click.echo(f"Wrote {out / 'summary.csv'}. For plots too: pip install matplotlib")
            return
        from qos_app.compare.plots import draw

        draw(report, out)
    click.echo(f"Wrote {out / 'summary.csv'}, {out / 'comparison.png'} and more")


def _record(plan: "Plan") -> "Record":
    """Every option as it was typed or else by its default, which a later release may change."""
    from qos_app.compare.record import Record
    from qos_app.plugins.offers import names_a_function
    from qos_app.plugins.source import Source

    context = click.get_current_context()
    typed, source = context.meta[_TYPED], context.params["topology"]
    words = [source] if source else []
    for option in context.command.params:
        if isinstance(option, click.Option) and option.name not in ("again", "out"):
            value = typed.get(option.name, option.default)
            if isinstance(value, str | int) and value is not False:
                words += [option.opts[0]] if value is True else [option.opts[0], str(value)]
    names = [choice.name for choice in plan.options.algorithms if names_a_function(choice.name)]
    functions = [name.rpartition(":")[0] for name in names if Source.parse(name).file]
    files = [source, context.params["matrix"], context.params["custom"], *functions]
    return Record(words, [os.path.expanduser(file) for file in files if file])
