"""The controller's time."""

import time

_LONGEST_TURN = 0.5


class Clock:
    """Monotonic time, except that one turn of the event loop counts for half a second at most.

    So our own pause is not taken for every link's silence, and when we are overloaded, time slows:
    probes and polls thin out, and no deadline passes over an answer that we have yet to read.
    """

    def __init__(self) -> None:
        self._turn_began = time.monotonic()
        self._before_turn = 0.0

    def now(self) -> float:
        return self._before_turn + min(time.monotonic() - self._turn_began, _LONGEST_TURN)

    def begin_turn(self) -> None:
        self._before_turn, self._turn_began = self.now(), time.monotonic()
