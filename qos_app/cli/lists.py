"""What the commands that list things share: a table, JSON or CSV."""

import csv
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, TextIO

import click

from qos_app.cli.display import Json, print_json, print_rows, printable

Columns = Mapping[str, Callable[[Json], object]]
"""By heading, how to get a cell from one of the API's items."""

_FORMULA_STARTS = ("=", "+", "-", "@")


def csv_option(command: Callable[..., None]) -> Callable[..., None]:
    """Add --csv, below `asks_controller`. The command receives `as_csv`."""

    @click.option("--csv", "as_csv", is_flag=True, help="Print the list as CSV.")
    @wraps(command)
    def with_one_format(**arguments: Any) -> None:
        if arguments["as_csv"] and arguments["as_json"]:
            raise click.UsageError("give --csv or --json, not both")
        command(**arguments)

    return with_one_format


def print_list(
    items: Sequence[Json], table: Columns, data: Columns, *, as_json: bool, as_csv: bool, empty: str
) -> None:
    """`table` has the columns for people, and `data` those for CSV."""
    if as_json:
        print_json(items)
    elif as_csv:
        write_csv(sys.stdout, [list(data), *cells(items, data)])
    elif items:
        print_rows([list(table), *cells(items, table)])
    else:
        click.echo(empty)


def cells(items: Iterable[Json], columns: Columns) -> list[list[object]]:
    return [[cell_of(item) for cell_of in columns.values()] for item in items]


def fields(*paths: str) -> Columns:
    """Columns that are an item's own fields. One inside another, `a.b`, is headed `b`."""
    return {path.rpartition(".")[2]: field(path) for path in paths}


def those_in_use(items: Sequence[Json], columns: Columns) -> Columns:
    """So that a table is no wider for a feature that nothing in it has."""
    return {name: cell_of for name, cell_of in columns.items() if any(map(cell_of, items))}


def field(path: str) -> Callable[[Json], Any]:
    def value_of(item: Any) -> Any:
        for key in path.split("."):
            item = None if item is None else item.get(key)
        return item

    return value_of


def write_csv(stream: TextIO, rows: Iterable[Iterable[object]]) -> None:
    csv.writer(stream, lineterminator="\n").writerows(map(_as_text, row) for row in rows)


def _as_text(cell: object) -> object:
    """A spreadsheet would run a name that starts as a formula does."""
    if not isinstance(cell, str):
        return cell
    return f"'{printable(cell)}" if cell.lstrip().startswith(_FORMULA_STARTS) else printable(cell)
