"""`qos-app record`: links and flows over time, as CSV."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from datetime import datetime, timezone
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import click

from qos_app.cli.connection import asks_controller
from qos_app.cli.display import print_json, print_warnings
from qos_app.cli.flows import flow_data
from qos_app.cli.links import link_data
from qos_app.cli.lists import cells, write_csv
from qos_app.cli.names import SwitchNames
from qos_app.cli.topology_options import DURATION
from qos_app.errors import InputError

if TYPE_CHECKING:
    from qos_app.cli.client import Client

_LISTS = {"links": link_data, "flows": flow_data}
_SHORTEST_INTERVAL_MS = 100
_LEAST_PATIENCE = 10.0  # Seconds.


@click.command(short_help="Record links and flows over time, as CSV.")
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--interval", type=DURATION, default="1s", show_default=True, help="Between readings."
)
@click.option("--duration", type=DURATION, help="Stop after this long. Default: at Ctrl-C.")
@asks_controller
def record(
    client: "Client", as_json: bool, folder: Path, interval: float, duration: float | None
) -> None:
    """Write FOLDER/links.csv and FOLDER/flows.csv, a row for each link and flow at each reading.

    The columns are `time`, `elapsed_s` and those of `links --csv` and `flows --csv`.
    """
    if interval < _SHORTEST_INTERVAL_MS:
        raise click.BadParameter(
            f"must be {_SHORTEST_INTERVAL_MS}ms or more", param_hint="--interval"
        )
    paths = {name: folder / f"{name}.csv" for name in _LISTS}
    if taken := [path for path in paths.values() if path.exists()]:
        raise InputError(f"{taken[0]} exists already; remove it, or name another folder")
    client.patience = max(_LEAST_PATIENCE, interval / 1000)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            files = {
                name: stack.enter_context(path.open("x", encoding="utf-8", newline=""))
                for name, path in paths.items()
            }
            recorder = _Recorder(client, files)
            click.echo(f"Recording into {folder}. Ctrl-C ends it.", err=True)
            with suppress(KeyboardInterrupt):
                for elapsed in _beats(
                    interval / 1000, math.inf if duration is None else duration / 1000
                ):
                    recorder.read(elapsed)
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None

    if as_json:
        print_json({"readings": recorder.readings, **{n: str(p) for n, p in paths.items()}})
    else:
        click.echo(f"{recorder.readings} readings are in {paths['links']} and {paths['flows']}.")
    if recorder.failure and not recorder.readings:
        raise recorder.failure


class _Recorder:
    def __init__(self, client: "Client", files: Mapping[str, TextIO]) -> None:
        self.readings = 0
        self.failure: click.ClickException | None = None
        """Why the last reading failed, if it did."""
        self._client = client
        self._files = files
        for name, file in files.items():
            write_csv(file, [["time", "elapsed_s", *_LISTS[name](SwitchNames([]))]])

    def read(self, elapsed: float) -> None:
        """Write one reading. A controller that is away leaves a gap, as it may be restarting."""
        now = datetime.now(timezone.utc).isoformat(timespec="milliseconds")
        try:
            lists = {name: self._client.get(f"/v1/{name}") for name in _LISTS}
            names = self._client.switch_names()
        except click.ClickException as failure:
            if not self.failure:
                cause = failure.message.partition("\n")[0].rstrip(".")
                print_warnings([f"a gap starts at {elapsed:.1f} s: {cause}"])
            self.failure = failure
            return
        for name, file in self._files.items():
            rows = cells(lists[name], _LISTS[name](names))
            write_csv(file, ([now, round(elapsed, 3), *row] for row in rows))
            file.flush()
        self.readings, self.failure = self.readings + 1, None


def _beats(interval: float, duration: float) -> Iterator[float]:
    """Yield the seconds since the start, at each multiple of the interval that is not yet past."""
    start, beat = time.monotonic(), 0
    while beat * interval <= duration + 1e-9:
        time.sleep(max(0.0, start + beat * interval - time.monotonic()))
        yield time.monotonic() - start
        beat = max(beat + 1, math.ceil((time.monotonic() - start) / interval))
