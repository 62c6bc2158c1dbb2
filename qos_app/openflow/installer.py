"""Changes an owner's rules, across switches, in an order that loses no packet and makes no loop.

First goes all that no packet can reach yet: new rules, and the meters and groups that the others
need. If a switch refuses any of that, it is taken back and no packet has noticed. Then come the
rules that replace live ones, a hop at a time from the far end back, so a packet that meets a new
rule meets only new rules after it. The entry rules go last, but a flow whose booking shrinks or
goes is held to that before any packet is turned onto a new link. Each step waits for the switches'
word on the one before, and unwanted rules stay until the packets under way have passed.
"""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from operator import attrgetter

from qos_app.control.common.failure import Done, Failure
from qos_app.control.common.rules import ENTRIES, Kind, Rule
from qos_app.control.common.schedule import Schedule
from qos_app.control.network.dataplane import DRAIN_TIME
from qos_app.openflow.entry import Entry, Surroundings
from qos_app.openflow.leftovers import Leftovers, may_outrank
from qos_app.openflow.port_ranges import spelled_out
from qos_app.openflow.table import Table


@dataclass(slots=True)
class _Job:
    owner: Hashable
    stages: deque[Sequence[Rule]]
    done: Done | None
    drains: bool
    on_entered: Callable[[], None] | None = None
    rules: Sequence[Rule] = ()
    placed: list[Entry] = field(default_factory=list)
    prepared: list[Entry] = field(default_factory=list)
    taken_over: list[Entry] = field(default_factory=list)
    """What the owner's unfinished jobs had placed when this one began."""
    is_harmless: bool = True
    """Neither it nor those jobs have changed a rule that packets can meet."""
    awaited: int = 0


class _Tables(dict[int, Table]):
    def __init__(self, surroundings: Surroundings) -> None:
        self._surroundings = surroundings

    def __missing__(self, dpid: int) -> Table:
        table = self[dpid] = Table(dpid, self._surroundings)
        return table


class Installer:
    def __init__(self, schedule: Schedule, surroundings: Surroundings) -> None:
        self._schedule = schedule
        self.tables = _Tables(surroundings)
        self._maskless = surroundings.maskless
        self._on_leaving = surroundings.on_leaving
        self._owned: dict[Hashable, list[Entry]] = {}
        self._jobs: dict[Hashable, _Job] = {}
        self._leftovers = Leftovers()

    @property
    def is_busy(self) -> bool:
        return bool(self._jobs)

    def entries_of(self, owner: Hashable) -> list[Entry]:
        return self._owned.get(owner, [])

    def install(
        self, owner: Hashable, rules: Sequence[Rule], done: Done, on_entered: Callable[[], None]
    ) -> None:
        for rule in rules if self._leftovers.by_arrival else ():
            self._leftovers.clear_way_for(rule)
        unreached: list[Rule] = []
        live: list[Rule] = []
        entries: list[Rule] = []
        prepared: list[Entry] = []
        for rule in spelled_out(rules, self._maskless) if self._maskless else rules:
            table = self.tables[rule.dpid]
            replaces = table.would_replace(rule)
            (entries if rule.kind in ENTRIES else live if replaces else unreached).append(rule)
            if replaces and (rule.meter or rule.fallback is not None):
                prepared += filter(None, [table.prepare(rule, owner)])
        stages: deque[Sequence[Rule]] = deque([unreached])
        if live:
            stages += filter(None, [self._demoted(entries)])
            stages += (list(hop) for _, hop in groupby(live, attrgetter("dpid", "in_port")))
        stages.append(entries)
        job = _Job(owner, stages, done, True, on_entered, rules, [], prepared)
        self._begin(job, {entry.dpid for entry in prepared})

    def replace(self, owner: Hashable, rules: Sequence[Rule], done: Done | None = None) -> None:
        wanted = {(rule.dpid, rule.key) for rule in rules}
        owned = self._owned.pop(owner, []) + self._cancel(owner)
        self._remove([entry for entry in owned if (entry.dpid, entry.key) not in wanted])
        self._begin(_Job(owner, deque([rules]), done, drains=False), {e.dpid for e in owned})

    def withdraw(self, owner: Hashable) -> None:
        self._retire(owner, self._owned.pop(owner, []) + self._cancel(owner))

    def discard(self, inherited: Sequence[Rule], owner: Hashable, drains: bool) -> None:
        def remove(rules: list[Rule]) -> None:
            for rule in rules:
                self._leftovers.forget(rule.dpid, rule.key)
                table = self.tables[rule.dpid]
                found = table.inherited.get(rule.key)
                if owner and found and rule.kind is not Kind.TRANSIT:
                    self._on_leaving(owner, Entry(rule, rule.dpid, rule.key, found.cookie, owner))
                table.discard(rule.key)

        left = [rule for rule in inherited if rule.key in self.tables[rule.dpid].inherited]
        remove([rule for rule in left if rule.kind in ENTRIES or not drains])
        if rest := [rule for rule in left if rule.kind not in ENTRIES and drains]:
            for rule in rest:
                if may_outrank(rule.key):
                    self._leftovers.add(rule.dpid, rule.key, partial(remove, [rule]))
            self._schedule.after(DRAIN_TIME, partial(remove, rest))

    def _demoted(self, entries: list[Rule]) -> list[Rule]:
        """The live entry rules with the lesser meter and mark that these new ones have."""
        demoted = []
        for new in entries:
            table = self.tables[new.dpid]
            found = table.entries.get(new.key) or table.inherited.get(new.key)
            if found is None or (old := found.rule).kind is not Kind.BOOKED_ENTRY:
                continue
            if new.kind is not Kind.BOOKED_ENTRY:
                # Its rules further on have no meter yet, so it keeps its policer until they do.
                demoted.append(old._replace(dscp=new.dscp, queue=None, fallback=None))
            elif new.meter and old.meter and new.meter.rate < old.meter.rate:
                demoted.append(old._replace(meter=new.meter))
        return demoted

    def _cancel(self, owner: Hashable) -> list[Entry]:
        """End the owner's job, if it has one, and return what that had placed."""
        if (job := self._jobs.pop(owner, None)) is None:
            return []
        for entry in job.prepared:
            self.tables[entry.dpid].release(entry)
        return job.taken_over + job.placed

    def _begin(self, job: _Job, also_await: set[int]) -> None:
        if earlier := self._jobs.get(job.owner):
            job.taken_over, job.is_harmless = self._cancel(job.owner), earlier.is_harmless
        self._jobs[job.owner] = job
        self._advance(job, also_await)

    def _advance(self, job: _Job, switches: set[int]) -> None:
        tables = self.tables
        for rule in job.stages.popleft():
            job.placed.append(tables[rule.dpid].put(rule, job.owner))
            switches.add(rule.dpid)
        job.awaited = len(switches) + 1
        confirmed = partial(self._confirmed, job)
        for dpid in switches:
            tables[dpid].confirm(confirmed)
        if job.on_entered and not job.stages and self._jobs.get(job.owner) is job:
            for dpid in switches:
                tables[dpid].fence()
            job.on_entered()
        confirmed(None)

    def _confirmed(self, job: _Job, failure: Failure | None) -> None:
        job.awaited -= 1
        if (job.awaited and not failure) or self._jobs.get(job.owner) is not job:
            return
        if failure is None and (refused := _first_refused(job.prepared + job.placed)):
            may_be_mended = refused in self.tables[refused.dpid].second_chances
            if may_be_mended and self._try_again(job, refused.rule):
                return
            failure = refused.error
        if failure:
            self._finish(job, failure)
        elif job.stages:
            job.is_harmless = False
            self._advance(job, set())
        else:
            self._schedule.once_sent(partial(self._finish, job, None))

    def _try_again(self, job: _Job, refused: Rule) -> bool:
        if self.tables[refused.dpid].is_in_doubt:  # the audit will put it back, with what it needs
            job.awaited = 1
            self.tables[refused.dpid].confirm(partial(self._confirmed, job))
            return True
        if (
            job.done
            and job.on_entered
            and refused.dpid in self._maskless
            and refused.match.has_port_masks
        ):
            self.install(job.owner, job.rules, job.done, job.on_entered)
            return True
        return False

    def _finish(self, job: _Job, failure: Failure | None) -> None:
        if self._jobs.get(job.owner) is not job:
            return
        old, tried = self._owned.pop(job.owner, []), self._cancel(job.owner)
        if failure is None or not job.drains:
            kept = job.placed
        elif job.is_harmless:
            kept, failure = old, failure._replace(is_harmless=True)
            # No packet of the owner's is on these, and they would take a plain flow's astray.
            in_use = set(old)
            self._remove([e for e in tried if may_outrank(e.key) and e not in in_use])
        else:  # packets may be on either set until the next attempt
            kept = [entry for entry in old + tried if not entry.error]
        if kept:
            self._owned[job.owner] = kept
        if len(old) + len(tried) > len(kept):
            kept_set = set(kept)
            self._retire(job.owner, [entry for entry in old + tried if entry not in kept_set])
        if job.done:
            job.done(failure)

    def _retire(self, owner: Hashable, entries: list[Entry]) -> None:
        def remove(some: list[Entry]) -> None:
            for entry in some:
                self._leftovers.forget(entry.dpid, entry.key)
                if entry.shape.kind is not Kind.TRANSIT and self._is_wanted(entry):
                    self._on_leaving(owner, entry)
            self._remove(some)

        rest = list(filter(self._is_wanted, entries))
        if at_once := [entry for entry in rest if entry.error or entry.shape.kind in ENTRIES]:
            remove(at_once)
            rest = list(filter(self._is_wanted, rest))
        if rest:
            for entry in rest:
                entry.owner = None  # so that putting the same rule again makes a new entry
                if may_outrank(entry.key):
                    self._leftovers.add(entry.dpid, entry.key, partial(remove, [entry]))
            self._schedule.after(DRAIN_TIME, partial(remove, rest))

    def _is_wanted(self, entry: Entry) -> bool:
        return self.tables[entry.dpid].entries.get(entry.key) is entry

    def _remove(self, entries: list[Entry]) -> None:
        for entry in entries:
            self.tables[entry.dpid].remove(entry)


def _first_refused(entries: list[Entry]) -> Entry | None:
    for entry in entries:
        if entry.error:
            return entry
    return None
