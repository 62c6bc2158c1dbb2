"""The process that holds a user's function: `python -m qos_app.plugins.child PLACE FUNCTION`.

It says None once the function is loaded, and then answers one question at a time. Any of its
messages may be an `AnswerError` instead.
"""

import os
import pickle
import signal
import struct
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from qos_app.errors import InputError
from qos_app.plugins.source import Source
from qos_app.routing.functions import AnswerError, PathFunction, ask, failure
from qos_app.routing.link import Link

CHANNEL = 3
"""The descriptor of the socket to the parent."""
LENGTH = struct.Struct("!I")
LOADING_TIME = 60.0
_GRACE = 2.0


def framed(message: object) -> bytes:
    data = pickle.dumps(message)
    return LENGTH.pack(len(data)) + data


def serve(source: Source, questions: BinaryIO, answers: BinaryIO) -> None:
    def say(message: object) -> None:
        answers.write(framed(message))
        answers.flush()

    with _at_most(LOADING_TIME):
        function = _load(source)
    if isinstance(function, AnswerError):
        say(function)
        return
    say(None)
    links: dict[int, Link] = {}
    while header := questions.read(LENGTH.size):
        question, count, changed, seconds = pickle.loads(questions.read(*LENGTH.unpack(header)))
        links.update((number, Link(*fields)) for number, fields in changed.items())
        with _at_most(seconds):
            try:
                say(ask(function, question._replace(links=[links[n] for n in range(count)])))
            except AnswerError as error:
                say(error)


def _load(source: Source) -> PathFunction | AnswerError:
    import networkx  # noqa: F401  (loading it must not use up the first call's time)

    try:
        return source.load()
    except InputError as error:
        return AnswerError(f"cannot be loaded: {error}")
    except SyntaxError as error:
        return AnswerError(f"cannot be loaded: {error.filename}:{error.lineno}: {error.msg}")
    except BaseException as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == source.place]
        where = f"{source.place}:{lines[-1]}" if lines else source.place
        return AnswerError(f"cannot be loaded: {where} {failure(error).cause}")


@contextmanager
def _at_most(seconds: float) -> Iterator[None]:
    """The parent ends us when time is up. Should it have died, the alarm's default action does."""
    signal.setitimer(signal.ITIMER_REAL, min(seconds, 1e6) + _GRACE)
    yield
    signal.setitimer(signal.ITIMER_REAL, 0)


if __name__ == "__main__":
    os.set_inheritable(CHANNEL, False)
    sys.dont_write_bytecode = True
    with suppress(ConnectionError), open(CHANNEL, "rb") as ins, open(os.dup(CHANNEL), "wb") as outs:
        serve(Source(*sys.argv[1:]), ins, outs)
