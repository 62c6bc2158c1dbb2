"""What happened: counts, set-up times and the latest events, all in bounded memory."""

import logging
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from typing import Literal, NamedTuple

from qos_app.control.common.allowance import Allowance
from qos_app.control.common.schedule import Schedule
from qos_app.control.common.words import SwitchNames, sentence

log = logging.getLogger("qos_app")

_EVENTS_KEPT = 1000
_SETUP_TIMES_KEPT = 4096
_COMPLAINT_INTERVAL = 10.0
_FLOW_LINES_PER_SECOND, _FLOW_LINES_AT_ONCE = 100, 1000  # of each kind

Fault = Literal[
    "dropped_packets", "duplicate_dpids", "failed_installs", "failed_switches", "internal_errors",
    "long_turns", "loops", "malformed_frames", "malformed_messages", "missing_rules",
    "other_masters", "rejected_probes", "store_errors", "switch_errors", "throttled_packets",
    "too_many_flows", "too_many_hosts", "unanswered_requests", "unreachable_tables",
    "wrong_versions",
]  # fmt: skip
"""Every kind is listed, so that its counter in `/metrics` can start at 0."""


class Event(NamedTuple):
    number: int
    at: float
    kind: str
    words: object
    """A text, or something that makes one. Most events of most flows are never read."""
    flow_id: str | None = None

    @property
    def message(self) -> str:
        return str(self.words)


class Journal:
    def __init__(self, schedule: Schedule, stopwatch: Callable[[], float] = float) -> None:
        self.schedule = schedule
        self.names = SwitchNames()
        self.stopwatch = stopwatch
        """Real seconds, which also pass within an event. They decide nothing."""
        self.search_times: deque[float] = deque(maxlen=_SETUP_TIMES_KEPT)
        self.counts: Counter[str] = Counter()
        self.packets: Counter[str] = Counter()
        """Of all flows: offered, policed and delivered."""
        self.refusals: Counter[str] = Counter()
        self.faults: Counter[str] = Counter()
        self.latest_faults: dict[str, tuple[float, str]] = {}
        """By kind: when, and what."""
        self.setup_times: deque[float] = deque(maxlen=_SETUP_TIMES_KEPT)
        self.setup_count, self.setup_seconds = 0, 0.0
        """Of every set-up, where `setup_times` has only the latest."""
        self.events: deque[Event] = deque(maxlen=_EVENTS_KEPT)
        self.listeners: list[Callable[[Event], None]] = []
        self._complained_at: dict[str, float] = {}
        self._flow_lines: defaultdict[str, Allowance] = defaultdict(
            lambda: Allowance(_FLOW_LINES_PER_SECOND, _FLOW_LINES_AT_ONCE)
        )
        self._unlogged: Counter[str] = Counter()
        self._summing_up_by: Schedule | None = None

    def record(
        self, kind: str, words: object, level: int = logging.INFO, flow_id: str | None = None
    ) -> Event:
        words = words if flow_id else sentence(str(words))  # a flow's begin with its name
        number = self.events[-1].number + 1 if self.events else 1
        event = Event(number, self.schedule.now, kind, words, flow_id)
        self.events.append(event)
        if log.isEnabledFor(level) and (flow_id is None or self._has_room_for(kind)):
            message = event.message
            # Names come from switches and users; escaped, they cannot forge a line of the log.
            text = message if message.isprintable() else message.encode("unicode_escape").decode()
            log.log(level, "%s", f"flow {flow_id} {kind}: {text}" if flow_id else text)
        for listener in self.listeners:
            listener(event)
        return event

    def spell_out(self) -> None:
        """Turn every event into text, so that it outlives the flow that it speaks of."""
        spelled = [event._replace(words=event.message) for event in self.events]
        self.events.clear()
        self.events += spelled

    def time_setup(self, seconds: float) -> None:
        self.setup_times.append(seconds)
        self.setup_count += 1
        self.setup_seconds += seconds

    def fault(self, kind: Fault, message: str) -> None:
        """Count a fault, and report it unless its like was just reported."""
        self.faults[kind] += 1
        now = self.schedule.now
        self.latest_faults[kind] = now, sentence(message)
        if now - self._complained_at.get(kind, float("-inf")) >= _COMPLAINT_INTERVAL:
            self._complained_at[kind] = now
            self.record("fault", f"{message} ({kind}: {self.faults[kind]})", logging.WARNING)

    def _has_room_for(self, kind: str) -> bool:
        """One mishap can befall every flow. Past an allowance, their lines are only counted."""
        if log.isEnabledFor(logging.DEBUG) or self._flow_lines[kind].take(self.schedule.now):
            return True
        self._unlogged[kind] += 1
        if self._summing_up_by is not self.schedule:  # a change of role brings a new one
            self._summing_up_by = self.schedule
            self.schedule.after(_COMPLAINT_INTERVAL, self._sum_up)
        return False

    def _sum_up(self) -> None:
        counts = ", ".join(f"{count} {kind}" for kind, count in self._unlogged.items())
        log.warning("too many events of flows to log each; left out: %s", counts)
        self._unlogged.clear()
        self._summing_up_by = None
