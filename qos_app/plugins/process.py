"""The parent's end of the process that holds a user's function.

Nothing here lets another green thread run, since a search happens in the middle of an event. That
is why it uses `_socket` and `posix`, which eventlet leaves as they are.
"""

import _socket
import os
import pickle
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from qos_app.plugins.child import CHANNEL, LENGTH, framed
from qos_app.plugins.source import Source
from qos_app.routing.functions import AnswerError, Question, too_slow
from qos_app.routing.link import Link

# The current folder is left off the path, or a user's random.py would be taken for Python's.
_START = (
    "import runpy, sys; sys.path[:] = sys.argv.pop(1).split(':'); "
    "runpy.run_module('qos_app.plugins.child', run_name='__main__')"
)
_ended: set[int] = set()


class LostError(AnswerError):
    """The process is gone, and only a new one can answer."""


class Process:
    def __init__(self, source: Source) -> None:
        """Start it. It loads the function while we go on."""
        _reap()
        self._socket, theirs = _socket.socketpair()
        self._is_ready = False
        self._received = b""
        self._links: Sequence[Link] = ()
        streams: list[tuple[Any, ...]] = [
            (os.POSIX_SPAWN_DUP2, theirs.fileno(), CHANNEL),
            (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
            (os.POSIX_SPAWN_DUP2, 2, 1),  # what it prints must not spoil our JSON
        ]
        command = [sys.executable, "-u", "-c", _START, ":".join(sys.path), *source]
        try:
            self._pid: int | None = os.posix_spawn(
                sys.executable, command, os.environ, file_actions=streams, setpgroup=0
            )
        except OSError as error:
            self._socket.close()
            raise LostError(f"could not be started: {error.strerror}") from None
        finally:
            theirs.close()

    def is_ready(self, patience: float = 0.0) -> bool:
        """Whether the function is loaded. Raises `LostError` if it cannot be."""
        if not self._is_ready:
            with suppress(TimeoutError):
                if error := self._receive(time.monotonic() + patience):
                    raise self._lost(error.cause)
                self._is_ready = True
        return self._is_ready

    def call(self, question: Question, seconds: float) -> list[int] | None:
        known, links = self._links, question.links
        changed = {
            number: (link.src, link.dst, dict(link.metrics), None, dict(link.bounds))
            for number, link in enumerate(() if links is known else links)
            if number >= len(known) or link is not known[number]
        }
        message = framed((question._replace(links=()), len(links), changed, seconds))
        self._links, deadline = links, time.monotonic() + seconds
        try:
            self._socket.settimeout(seconds)
            with suppress(ConnectionError):  # reading finds that out too
                self._socket.sendall(message)
            answer: list[int] | AnswerError | None = self._receive(deadline)
        except TimeoutError:
            raise self._lost(too_slow(seconds).cause) from None
        if isinstance(answer, AnswerError):
            raise answer
        return answer

    def close(self) -> None:
        """End it, with whatever it started."""
        if self._pid is not None:
            with suppress(OSError):
                os.killpg(self._pid, signal.SIGKILL)
            _ended.add(self._pid)
            self._pid = None
            self._socket.close()

    def _receive(self, deadline: float) -> Any:
        while True:
            data = self._received
            if len(data) >= LENGTH.size + (LENGTH.unpack_from(data)[0] if data[3:] else 0):
                self._received = b""
                return pickle.loads(data[LENGTH.size :])
            self._socket.settimeout(max(1e-6, deadline - time.monotonic()))
            try:
                more = self._socket.recv(1 << 16)
            except ConnectionError:
                more = b""
            if not more:
                raise self._lost("ended its process")
            self._received += more

    def _lost(self, cause: str) -> LostError:
        self.close()
        return LostError(cause)


def _reap() -> None:
    import posix  # here, so that commands which start no process also load on Windows

    for pid in list(_ended):
        with suppress(ChildProcessError):
            if not posix.waitpid(pid, os.WNOHANG)[0]:
                continue
        _ended.remove(pid)
