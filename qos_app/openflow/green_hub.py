"""Puts os-ken 5 back on eventlet.

Its hub, the one module that knows how tasks run, has only native threads. The controller's state
has no locks, so the framework's tasks must be green threads like our own.
"""

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import eventlet
from greenlet import GreenletExit

log = logging.getLogger("qos_app")


def make_green(hub: Any) -> None:
    """Call it before anything else of os-ken is imported."""
    vars(hub).update(
        BoundedSemaphore=eventlet.semaphore.BoundedSemaphore,
        HubEvent=eventlet.event.Event,
        Queue=eventlet.queue.LightQueue,
        QueueEmpty=eventlet.queue.Empty,
        Semaphore=eventlet.semaphore.Semaphore,
        TaskExit=GreenletExit,
        Timeout=eventlet.Timeout,
        getcurrent=eventlet.getcurrent,
        joinall=_join_all,
        kill=eventlet.kill,
        sleep=eventlet.sleep,
        spawn=lambda *task, **options: eventlet.spawn(_run, *task, **options),
        spawn_after=lambda delay, *task, **options: eventlet.spawn_after(
            delay, _run, *task, **options
        ),
    )


def _run(task: Callable[..., object], *args: Any, raise_error: bool = False, **kwargs: Any) -> None:
    try:
        task(*args, **kwargs)
    except Exception:
        if raise_error:
            raise
        log.exception("a task of the framework failed")


def _join_all(threads: Iterable[Any]) -> None:
    for thread in threads:
        with suppress(GreenletExit):  # it was killed
            thread.wait()
