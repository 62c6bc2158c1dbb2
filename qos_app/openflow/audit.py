"""Finds what changed on a switch without our being told: rules that went, and queues.

Listing every rule is dear, so each switch is asked in turn only how many of ours it has.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from qos_app.control.common.journal import Journal
from qos_app.control.common.schedule import Schedule
from qos_app.control.network.topology import Queues
from qos_app.linkstate.stagger import phase
from qos_app.openflow import cookies, decode, encode
from qos_app.openflow.session import Session
from qos_app.openflow.survey import Survey, survey
from qos_app.openflow.table import Table

COUNT_PERIOD = 10.0
_MOST_COUNTS_PER_SECOND = 25
_AUDIT_PAUSE = 5.0
_COUNT_RULES = encode.count_rules(cookies.TAG, cookies.TAG_MASK)


class Auditor:
    def __init__(
        self,
        schedule: Schedule,
        journal: Journal,
        tables: Mapping[int, Table],
        on_queues: Callable[[int, Queues], None],
    ) -> None:
        self._schedule = schedule
        self._journal = journal
        self._tables = tables
        self._on_queues = on_queues
        self._audited_at: dict[int, float] = {}

    def watch(self, session: Session) -> None:
        """Keep an eye on the switch for as long as this connection lasts."""
        period = max(COUNT_PERIOD, len(self._tables) / _MOST_COUNTS_PER_SECOND)
        # Switches that connected together drift apart.
        spread = 1 - phase(session.dpid) / 4
        self._schedule.after(period * spread, partial(self._count, session))

    def audit(self, dpid: int) -> None:
        """Compare every rule soon, and put back those that are missing."""
        now = self._schedule.now
        last = self._audited_at.get(dpid, float("-inf"))
        if last <= now:  # else one is on its way
            self._audited_at[dpid] = due = max(now + 0.1, last + _AUDIT_PAUSE)
            self._schedule.after(due - now, partial(self._compare, self._tables[dpid]))

    def _count(self, session: Session) -> None:
        if not session.is_ready:
            return
        table = self._tables[session.dpid]
        expected = len(table.entries)

        def counted(counts: list[Any] | None) -> None:
            if counts and counts[0].flow_count < min(expected, len(table.entries)):
                self.audit(session.dpid)

        def listed(queues: list[Any] | None) -> None:
            if queues is not None and session.is_ready:
                self._on_queues(session.dpid, decode.queues(queues))

        session.fence()
        session.ask(_COUNT_RULES, counted)
        session.ask(encode.LIST_QUEUES, listed)
        self.watch(session)

    def _compare(self, table: Table) -> None:
        if (session := table.session) is None:
            return
        expected = list(table.entries.values())

        def compare(found: Survey | None) -> None:
            if found and session.is_ready and (missing := table.audit(found, expected)):
                text = f"switch {table.dpid} lacked {missing} of our rules"
                self._journal.fault("missing_rules", text)

        survey(session, compare)
