"""The life of a flow, as one table. Only this module changes a flow's stage.

A change that the table lacks is a mistake in the caller, and raises.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

from qos_app.control.common.journal import Event
from qos_app.control.common.words import sentence
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.index import FlowSet
from qos_app.control.flows.wording import Course, Labelled
from qos_app.control.network.context import Context


class Change(Enum):
    PROPOSE = auto()
    """A request has found a path, and needs rules now."""
    ANSWER = auto()
    """The switches have confirmed those rules, or will not."""
    SCHEDULE = auto()
    """Its start is still to come, and its claim is sound."""
    BEGIN = auto()
    ADMIT = auto()
    """A packet's flow has found a path, or is best effort."""
    REFUSE = auto()
    """It has no path that meets its demands, or has none for the way beyond a router."""
    RESTORE = auto()
    """It was read from the store or from the switches."""
    RESUME = auto()
    """Its links are back, or have been waited for long enough."""
    UPSET = auto()
    """Something that it rests on has changed, or a switch has refused its rules."""
    SATISFY = auto()
    """The switches have confirmed all that it asked for."""
    FALL_SHORT = auto()
    END = auto()

    __hash__ = object.__hash__


TRANSITIONS: dict[Stage, dict[Change, Stage]] = {
    Stage.NEW: {
        Change.PROPOSE: Stage.PENDING,
        Change.SCHEDULE: Stage.SCHEDULED,
        Change.ADMIT: Stage.INSTALLING,
        Change.REFUSE: Stage.REFUSED,
        Change.RESTORE: Stage.RESTORING,
    },
    Stage.SCHEDULED: {
        Change.SCHEDULE: Stage.SCHEDULED,
        Change.BEGIN: Stage.MOVING,
        Change.PROPOSE: Stage.PENDING,
        Change.UPSET: Stage.SCHEDULED,
        Change.FALL_SHORT: Stage.SCHEDULED,
        Change.END: Stage.ENDED,
    },
    Stage.PENDING: {
        Change.ANSWER: Stage.MOVING,
        Change.UPSET: Stage.PENDING,
        Change.END: Stage.ENDED,
    },
    Stage.INSTALLING: {
        Change.REFUSE: Stage.REFUSED,
        Change.UPSET: Stage.INSTALLING,
        Change.SATISFY: Stage.ACTIVE,
        Change.FALL_SHORT: Stage.DEGRADED,
        Change.END: Stage.ENDED,
    },
    Stage.RESTORING: {
        Change.RESUME: Stage.MOVING,
        Change.UPSET: Stage.RESTORING,
        Change.END: Stage.ENDED,
    },
    Stage.ACTIVE: {
        Change.SCHEDULE: Stage.SCHEDULED,
        Change.PROPOSE: Stage.PENDING,
        Change.UPSET: Stage.MOVING,
        Change.FALL_SHORT: Stage.DEGRADED,
        Change.END: Stage.ENDED,
    },
    Stage.MOVING: {
        Change.SCHEDULE: Stage.SCHEDULED,
        Change.REFUSE: Stage.REFUSED,
        Change.UPSET: Stage.MOVING,
        Change.SATISFY: Stage.ACTIVE,
        Change.FALL_SHORT: Stage.DEGRADED,
        Change.END: Stage.ENDED,
    },
    Stage.DEGRADED: {
        Change.SCHEDULE: Stage.SCHEDULED,
        Change.PROPOSE: Stage.PENDING,
        Change.REFUSE: Stage.REFUSED,
        Change.UPSET: Stage.DEGRADED,
        Change.SATISFY: Stage.ACTIVE,
        Change.FALL_SHORT: Stage.DEGRADED,
        Change.END: Stage.ENDED,
    },
    Stage.REFUSED: {
        Change.ADMIT: Stage.INSTALLING,
        Change.UPSET: Stage.REFUSED,
        Change.FALL_SHORT: Stage.REFUSED,
        Change.END: Stage.ENDED,
    },
    Stage.ENDED: {},
}

State = Literal["scheduled", "installing", "active", "degraded", "refused"]
STATES: dict[Stage, State] = dict.fromkeys(Stage, "installing")
"""What users are told."""
STATES |= {
    Stage.SCHEDULED: "scheduled",
    Stage.ACTIVE: "active",
    Stage.DEGRADED: "degraded",
    Stage.REFUSED: "refused",
}

_TROUBLED = (Stage.DEGRADED, Stage.REFUSED)
_NEEDS_A_TURN = frozenset([Change.UPSET, Change.RESUME])
_ANNOUNCED = {
    Stage.RESTORING: "restored",
    Stage.DEGRADED: "degraded",
    Stage.REFUSED: "refused",
    Stage.ENDED: "ended",
}
_LEVELS = dict.fromkeys(("degraded", "refused", "preempted", "at-risk"), logging.WARNING)
_LEVELS["restored"] = logging.DEBUG
HISTORY_KEPT = 20


@dataclass(slots=True)
class Retry:
    tried_at: float
    tries: int = 0
    cost: float = 0.0
    """Of its last try."""


class Lifecycle:
    def __init__(
        self,
        context: Context,
        look_at: Callable[[Flow], None],
        on_change: Callable[[Flow, Stage, str], None],
    ) -> None:
        """`on_change` is given the flow, the stage that it was in, and the reason."""
        self._context = context
        self.look_at = look_at
        """Gives a flow a turn with the reconciler."""
        self._on_change = on_change
        self.troubled: dict[Flow, Retry] = {}
        self.restoring: FlowSet = {}
        self.scheduled: FlowSet = {}

    def apply(self, flow: Flow, change: Change, reason: str = "") -> None:
        before = flow.stage
        stage = flow.stage = TRANSITIONS[before][change]
        is_at_risk = stage is Stage.SCHEDULED and change is not Change.SCHEDULE
        flow.reason = (reason or flow.reason) if stage in _TROUBLED or is_at_risk else None
        if stage is not before:
            self._pass(flow, before, reason)
        if change in _NEEDS_A_TURN:
            self.look_at(flow)
        self._on_change(flow, before, reason)

    def upset(self, flows: Iterable[Flow]) -> None:
        for flow in flows:
            self.apply(flow, Change.UPSET)

    def note(self, flow: Flow, kind: str, what: str | Course) -> None:
        """Add to the flow's history. Best-effort flows are too many to tell the operator of."""
        if flow.demands is None:
            return
        words = sentence(what) if isinstance(what, str) else what
        line, level = Labelled(flow, words), _LEVELS.get(kind, logging.INFO)
        # A reservation's name and bandwidth may have changed by the time that this is read.
        event = self._context.journal.record(
            kind, line if flow.service else str(line), level, flow.id
        )
        flow.history.append(Event(event.number, event.at, kind, words, flow.id))
        if len(flow.history) > HISTORY_KEPT:
            del flow.history[1]  # how it began stays

    def _pass(self, flow: Flow, before: Stage, reason: str) -> None:
        stage = flow.stage
        if before in _TROUBLED:
            del self.troubled[flow]
        elif before is Stage.RESTORING:
            del self.restoring[flow]
        elif before is Stage.SCHEDULED:
            del self.scheduled[flow]
        if stage in _TROUBLED:
            self.troubled[flow] = Retry(self._context.now)
        elif stage is Stage.RESTORING:
            self.restoring[flow] = None
        elif stage is Stage.SCHEDULED:
            self.scheduled[flow] = None
        if stage in _ANNOUNCED:
            self.note(flow, _ANNOUNCED[stage], reason)
        elif before is Stage.DEGRADED and stage is Stage.ACTIVE:
            self.note(flow, "recovered", "it gets all that it asked for again")
