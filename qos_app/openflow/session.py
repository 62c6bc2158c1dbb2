"""One connection to a switch: what was asked of it, and what it has yet to answer.

Nothing here waits. Messages gather in an outbox and leave in one write, with one barrier for all
who wait on it, so a switch that stops reading holds up nobody else.
"""

from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import chain, repeat
from typing import Any, Protocol

from qos_app.control.common.failure import Done, Failure
from qos_app.control.common.schedule import Schedule
from qos_app.openflow import decode, encode
from qos_app.openflow.encode import Message
from qos_app.openflow.framework import ofproto as of

ANSWER_TIME = 5.0
_MOST_UNSENT_BYTES = 64 << 20
_MOST_ENTRIES = 1_000_000
_MOST_EARLY_REPORTS = 4096
# Far from the ids that other applications on this connection are likely to reach.
_XIDS = range(0xC000_0001, 0xFFFF_FFFF)
OUR_XIDS_TOP_BYTE = _XIDS.start >> 24
"""At least."""
_pack_header, _HEADER_SIZE = encode.HEADER.pack, encode.HEADER.size

Answer = Callable[[list[Any] | None], None]
Reader = Callable[[bytes], list[Any]]
OnError = Callable[[str], None]


class Channel(Protocol):
    def write(self, data: bytes) -> bool:
        """Take the bytes without waiting, or return False."""

    def close(self) -> None: ...


@dataclass(slots=True)
class _Request:
    asked_at: float
    answer: Answer
    read: Reader
    entries: list[Any] = field(default_factory=list)


@dataclass(slots=True)
class _Barrier:
    xid: int
    sent_at: float
    waiters: list[Done]
    changes: dict[int, OnError]


class Session:
    def __init__(
        self, dpid: int, channel: Channel, schedule: Schedule, unflushed: dict["Session", None]
    ) -> None:
        self.dpid = dpid
        self.channel = channel
        self.is_ready = self.has_ended = False
        self.heard_at = schedule.now
        self.early_reports: deque[bytes] = deque(maxlen=_MOST_EARLY_REPORTS)
        """Of ports and removed rules, kept until the switch is ready."""
        self.on_end: list[Callable[[], None]] = []
        self._schedule = schedule
        self._unflushed = unflushed
        self._outbox = bytearray()
        self._xids = chain.from_iterable(repeat(_XIDS))
        self._requests: dict[int, _Request] = {}
        self._echoes: dict[int, float] = {}
        self._uncovered: dict[int, OnError] = {}
        """The changes that no barrier has followed yet."""
        self._attempts: set[int] = set()
        self._subjects: set[Hashable] = set()
        self._waiters: list[Done] = []
        self._barriers: deque[_Barrier] = deque()
        self._progress_at = schedule.now

    def send(self, message: Message) -> int:
        xid, (kind, body) = next(self._xids), message
        self._outbox += _pack_header(encode.VERSION, kind, len(body) + _HEADER_SIZE, xid) + body
        self._unflushed[self] = None
        return xid

    def modify(self, message: Message, on_error: OnError, subject: Hashable = None) -> None:
        """Send a change that the switch may refuse. It has taken effect after `confirm`.

        Changes to one `subject` take effect in order, whatever else the switch reorders.
        """
        if subject is not None:
            if subject in self._subjects:
                self.fence()
            self._subjects.add(subject)
        self._uncovered[self.send(message)] = on_error

    def attempt(self, message: Message, on_error: OnError) -> None:
        """A change, in its turn, whose refusal would be an answer and no fault."""
        self.fence()
        xid = self.send(message)
        self._uncovered[xid] = on_error
        self._attempts.add(xid)
        self.confirm(lambda failure: self._attempts.discard(xid))

    def confirm(self, done: Done) -> None:
        """Call back when the switch has dealt with every change so far; at once if it has."""
        if self._uncovered:
            self._waiters.append(done)
        elif self._barriers:
            self._barriers[-1].waiters.append(done)
        else:
            done(None)

    def fence(self, for_questions: bool = False) -> None:
        """Have the switch finish every change so far before it reads on, or every question too."""
        if self._uncovered or for_questions:
            xid = self.send(encode.BARRIER)
            self._barriers.append(_Barrier(xid, self._schedule.now, self._waiters, self._uncovered))
            self._waiters, self._uncovered = [], {}
            self._subjects.clear()

    def ask(self, message: Message, answer: Answer, read: Reader = decode.entries) -> None:
        """The answer is every part's entries together, or None if the switch gave an error."""
        self._requests[self.send(message)] = _Request(self._schedule.now, answer, read)

    def time_echo(self) -> None:
        self._echoes[self.send(encode.ECHO)] = self._schedule.now
        if len(self._echoes) > 64:
            del self._echoes[next(iter(self._echoes))]

    @property
    def open_requests(self) -> int:
        return len(self._requests)

    def flush(self) -> bool:
        """False if the bytes must be offered again."""
        if self._uncovered:
            self.fence()
        if self._outbox and not self.channel.write(bytes(self._outbox)):
            return False
        self._outbox.clear()
        return True

    def echo_answered(self, xid: int, arrived_at: float) -> float | None:
        sent_at = self._echoes.pop(xid, None)
        return None if sent_at is None else arrived_at - sent_at

    def barrier_answered(self, reply: bytes, arrived_at: float) -> None:
        xid, barriers = int.from_bytes(reply[4:8], "big"), self._barriers
        if not (barriers and barriers[0].xid == xid) and all(b.xid != xid for b in barriers):
            return
        self._progress_at = arrived_at
        while barriers:
            barrier = barriers.popleft()
            for done in barrier.waiters:
                done(None)
            if barrier.xid == xid:
                return

    def part_arrived(self, reply: bytes) -> None:
        xid = decode.xid(reply)
        if (request := self._requests.get(xid)) is None:
            return
        try:
            request.entries += request.read(reply)
        except decode.MalformedMessageError:
            self._requests.pop(xid).answer(None)  # the other parts would pass for the whole
            raise
        if not reply[11] & of.OFPMPF_REPLY_MORE:
            self._requests.pop(xid).answer(request.entries)
        elif len(request.entries) > _MOST_ENTRIES:
            self._requests.pop(xid).answer(None)

    def error_arrived(self, error: Any) -> bool:
        """Whether the error answers a question, and so means only that a feature is missing."""
        if request := self._requests.pop(error.xid, None):
            request.answer(None)
            return True
        for changes in chain((barrier.changes for barrier in self._barriers), [self._uncovered]):
            if on_error := changes.get(error.xid):
                on_error(decode.error_text(error))
                break
        return error.xid in self._attempts

    def give_up_requests(self, older_than: float) -> int:
        overdue = [xid for xid, r in self._requests.items() if r.asked_at < older_than]
        for xid in overdue:
            self._requests.pop(xid).answer(None)
        return len(overdue)

    def complaint(self, quiet_time: float) -> str | None:
        """Why this connection is no use any more, if it is not."""
        now = self._schedule.now
        if len(self._outbox) > _MOST_UNSENT_BYTES:
            return "it stopped reading"
        if now - self.heard_at > quiet_time:
            return f"it said nothing for {quiet_time:g} s"
        if self._barriers and now - max(self._barriers[0].sent_at, self._progress_at) > ANSWER_TIME:
            return f"it did not confirm its rules within {ANSWER_TIME:g} s"
        return None

    def end(self, cause: str) -> None:
        self.is_ready, self.has_ended = False, True
        self._unflushed.pop(self, None)
        waiters = [done for barrier in self._barriers for done in barrier.waiters] + self._waiters
        self._barriers.clear()
        self._waiters, self._uncovered = [], {}
        for done in waiters:
            done(Failure(cause, self.dpid))
        while self.on_end:
            self.on_end.pop()()
