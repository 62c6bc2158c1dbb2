"""How far a long command has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click


@contextmanager
def showing_progress(name: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; in a log, a line for each tenth."""
    from rich.console import Console
    from rich.progress import Progress

    tenths_told = 0

    def log(done: int, total: int) -> None:
        nonlocal tenths_told
        if done and 10 * done // total > tenths_told:
            tenths_told = 10 * done // total
            click.echo(f"{name}: {100 * done // total}%", err=True)

    console = Console(stderr=True)
    if not console.is_terminal:
        yield log
        return
    # Drawing it takes milliseconds from an emulation's traffic, so it is drawn seldom.
    with Progress(console=console, transient=True, refresh_per_second=1) as bar:
        task = bar.add_task(name, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
