"""Changes an owner's rules, across switches, in an order that loses no packet and makes no loop.

First go the rules that no packet can reach yet. Then those that replace a live rule, one at a
time from the far end back, so a packet that meets a new rule meets only new rules after it. The
entry rules go last. Each step waits for the switches' word on the one before, and rules that are
no longer wanted stay until the packets that were under way have passed.
"""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial

from qos_app.control.common.rules import ENTRIES, Rule
from qos_app.control.common.schedule import Schedule
from qos_app.control.network.outside import Done, Failure
from qos_app.openflow.table import Entry, Table

DRAIN_TIME = 1.0


@dataclass(slots=True)
class _Job:
    owner: Hashable
    stages: deque[Sequence[Rule]]
    done: Done | None
    drains: bool
    on_entered: Callable[[], None] | None = None
    placed: list[Entry] = field(default_factory=list)
    awaited: int = 0


class _Tables(dict[int, Table]):
    def __missing__(self, dpid: int) -> Table:
        table = self[dpid] = Table(dpid)
        return table


class Installer:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self.tables = _Tables()
        self._owned: dict[Hashable, list[Entry]] = {}
        self._jobs: dict[Hashable, _Job] = {}

    def install(
        self, owner: Hashable, rules: Sequence[Rule], done: Done, on_entered: Callable[[], None]
    ) -> None:
        unreached: list[Rule] = []
        live: list[Sequence[Rule]] = []
        entries: list[Rule] = []
        for rule in rules:
            if rule.kind in ENTRIES:
                entries.append(rule)
            elif self.tables[rule.dpid].would_replace(rule):
                live.append([rule])
            else:
                unreached.append(rule)
        self._begin(_Job(owner, deque([unreached, *live, entries]), done, True, on_entered), set())

    def replace(self, owner: Hashable, rules: Sequence[Rule], done: Done | None = None) -> None:
        wanted = {(rule.dpid, rule.key) for rule in rules}
        owned = self._owned.pop(owner, [])
        self._remove([entry for entry in owned if (entry.rule.dpid, entry.rule.key) not in wanted])
        self._begin(_Job(owner, deque([rules]), done, drains=False), {e.rule.dpid for e in owned})

    def withdraw(self, owner: Hashable) -> None:
        self._take_over(owner)
        self._retire(self._owned.pop(owner, []))

    def _take_over(self, owner: Hashable) -> None:
        if job := self._jobs.pop(owner, None):
            self._owned.setdefault(owner, []).extend(job.placed)

    def _begin(self, job: _Job, also_await: set[int]) -> None:
        self._take_over(job.owner)
        self._jobs[job.owner] = job
        self._advance(job, also_await)

    def _advance(self, job: _Job, switches: set[int]) -> None:
        tables, entries = self.tables, []
        for rule in job.stages.popleft():
            entries.append(tables[rule.dpid].put(rule, job.owner))
            switches.add(rule.dpid)
        job.placed += entries
        job.awaited = len(switches) + 1
        confirmed = partial(self._confirmed, job, entries)
        for dpid in switches:
            if session := tables[dpid].session:
                session.confirm(confirmed)
            else:
                confirmed(Failure(f"switch {dpid} is not connected", dpid))
        if job.on_entered and not job.stages and self._jobs.get(job.owner) is job:
            for dpid in switches:
                tables[dpid].fence()
            job.on_entered()
        confirmed(None)

    def _confirmed(self, job: _Job, entries: list[Entry], failure: Failure | None) -> None:
        job.awaited -= 1
        if (job.awaited and not failure) or self._jobs.get(job.owner) is not job:
            return
        failure = failure or _first_refusal(entries)
        if failure or not job.stages:
            self._finish(job, failure)
        else:
            self._advance(job, set())

    def _finish(self, job: _Job, failure: Failure | None) -> None:
        del self._jobs[job.owner]
        if old := self._owned.pop(job.owner, None):
            placed = {id(entry) for entry in job.placed}
            old = [entry for entry in old if id(entry) not in placed and self._is_wanted(entry)]
            if failure and job.drains:
                job.placed += old  # packets may be on either set until the next attempt
            elif job.drains:
                self._retire(old)
            else:
                self._remove(old)
        if job.placed:
            self._owned[job.owner] = job.placed
        if job.done:
            job.done(failure)

    def _retire(self, entries: list[Entry]) -> None:
        self._remove([entry for entry in entries if entry.rule.kind in ENTRIES])
        if rest := [entry for entry in entries if self._is_wanted(entry)]:
            for entry in rest:
                entry.owner = None  # so that putting the same rule again makes a new entry
            self._schedule.after(DRAIN_TIME, partial(self._remove, rest))

    def _is_wanted(self, entry: Entry) -> bool:
        return self.tables[entry.rule.dpid].entries.get(entry.rule.key) is entry

    def _remove(self, entries: list[Entry]) -> None:
        for entry in entries:
            self.tables[entry.rule.dpid].remove(entry)


def _first_refusal(entries: list[Entry]) -> Failure | None:
    for entry in entries:
        if entry.error:
            return Failure(f"switch {entry.rule.dpid} {entry.error}", entry.rule.dpid)
    return None
