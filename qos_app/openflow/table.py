"""One switch's rules as we want them, and the messages that make the switch agree.

Connecting, reconnecting and restarting are all `reconcile`: add what is missing, and delete what
is ours but unwanted. What an earlier run left is first given time to be claimed.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

from qos_app.control.common.failure import Done, Failure, Part
from qos_app.control.common.rules import (
    ENTRIES,
    POLICED,
    PORT_SHARE,
    TRANSITS,
    TREE,
    Kind,
    Meter,
    Rule,
    RuleKey,
)
from qos_app.control.pipeline.punts import PROBE_KEY
from qos_app.openflow import encode, port_ranges
from qos_app.openflow.cookies import cookie_of
from qos_app.openflow.decode import FoundRule
from qos_app.openflow.encode import GROUP_IDS, Failover, Message
from qos_app.openflow.entry import Entry, Surroundings
from qos_app.openflow.pool import NOT_THERE, Pool, PoolFullError, Shared
from qos_app.openflow.port_meters import PortMeters
from qos_app.openflow.session import Session
from qos_app.openflow.survey import Survey
from qos_app.openflow.tree_group import TreeGroup

_MOST_METERS = 1 << 24
_REMOVALS_KEPT = 1 << 14


def meter_ids(capacity: int) -> range:
    """All but the lowest sixteenth, which is left for other applications."""
    capacity = min(capacity, _MOST_METERS)
    return range(capacity // 16 + 1, capacity + 1)


class Expectations(NamedTuple):
    """What a switch should hold at the moment when it is asked."""

    entries: list[Entry]
    inherited: list[RuleKey]
    meter_ids: set[int]
    group_ids: set[int]


class Table:
    def __init__(self, dpid: int, surroundings: Surroundings) -> None:
        self.dpid = dpid
        self.id = surroundings.table_id
        self.tree_group = TreeGroup()
        self.is_in_doubt = False
        self._waiting: list[Done] = []
        """For the audit that will settle the doubt."""
        self._surroundings = surroundings
        self.session: Session | None = None
        self.entries: dict[RuleKey, Entry] = {}
        self.by_cookie: dict[int, Entry] = {}
        """All but the plain transit rules, which are most and are not polled."""
        self.kinds: dict[Kind, int] = dict.fromkeys(Kind, 0)
        self.inherited: dict[RuleKey, FoundRule] = {}
        self.second_chances: set[Entry] = set()
        """The switch refused these for a cause that can be mended."""
        self._meters: Pool[Meter] = Pool(Part.METER, range(0), self._add_meter, encode.delete_meter)
        self.port_meters = PortMeters(self._meters)
        self._groups: Pool[Failover] = Pool(
            Part.GROUP, GROUP_IDS, encode.add_group, encode.delete_group
        )
        self._inherited_keys: dict[int, RuleKey] = {}
        self._removed: dict[int, bool] = {}
        self._is_inheriting = False
        self._last_was_delete = False

    @property
    def _name(self) -> str:
        return self._surroundings.switch_name(self.dpid)

    @property
    def has_meters(self) -> bool:
        return bool(self._meters.ids)

    def would_replace(self, rule: Rule) -> bool:
        """Whether a rule with the same key, that does something else, may be carrying packets."""
        if old := self.entries.get(rule.key):
            return old.rule != rule or old.error is not None
        found = self.inherited.get(rule.key) if self.inherited else None
        return found is not None and found.cookie != cookie_of(rule)

    def put(self, rule: Rule, owner: Hashable) -> Entry:
        """Want this rule, in place of any with the same key. A refusal shows in `Entry.error`."""
        key = rule.key
        old = self.entries.get(key)
        if old is None and rule.kind in TRANSITS and (entry := self._put_plain(rule, key, owner)):
            return entry
        if old and old.rule == rule and old.owner == owner and not old.error:
            return old
        found = self.inherited.get(key) if self.inherited else None
        entry = Entry(rule, rule.dpid, key, cookie_of(rule), owner)
        if self.dpid in self._surroundings.maskless and rule.match.has_port_masks:
            entry.error = port_ranges.too_wide(self.dpid, self._name, _part_of(rule))
            return entry
        if (rule.meter or rule.fallback is not None) and not self._take_shared(entry, found):
            return entry
        self.entries[key] = entry
        if found:
            del self.inherited[key]
        if not (found and entry.is_listed_as(found)):
            self._add(entry, replaces=old.cookie if old else found and found.cookie)
        self.kinds[rule.kind] += 1
        if old:
            self.kinds[old.shape.kind] -= 1
            entry.counted = old.counted  # a rule takes over the counters of the one it replaces
            if old.shape.kind in POLICED and old.meter is not entry.meter:
                self._surroundings.on_leaving(old.owner, old)
            self.by_cookie.pop(old.cookie, None)
            self.release(old)
        if rule.kind is not Kind.TRANSIT:
            self.by_cookie[entry.cookie] = entry
        return entry

    def _put_plain(self, rule: Rule, key: RuleKey, owner: Hashable) -> Entry | None:
        """A short way for most of a new flow's rules. None if this one is special in any way."""
        session, surroundings = self.session, self._surroundings
        if session is None or self.inherited or self._last_was_delete or surroundings.maskless:
            return None
        has_more = rule.meter or rule.fallback is not None or rule.new_tag is not None
        if has_more or TREE in rule.out_ports or rule.match.eth_dst is None:
            return None
        shape, cookie, message = surroundings.stencils.fill_in(rule)
        entry = self.entries[key] = Entry(shape, self.dpid, key, cookie, owner)
        session.modify(message, partial(self._not_added, entry, None), key)
        self.kinds[rule.kind] += 1
        if rule.kind is not Kind.TRANSIT:
            self.by_cookie[cookie] = entry
        return entry

    def prepare(self, rule: Rule, owner: Hashable) -> Entry | None:
        """Make only the rule's meter and group, and keep them until `release`.

        None if it needs just the policer of the rule that it will replace.
        """
        key = rule.key
        old = self.entries.get(key)
        is_policed = old and old.meter and not old.error and old.meter.id in self._meters.on_switch
        if old and is_policed and rule.fallback is None and rule.kind in POLICED:
            had = old.owner, old.shape.meter, old.shape.policer
            if had == (owner, rule.meter, rule.policer):
                return None
        entry = Entry(rule, rule.dpid, key, 0, owner)
        if self._take_shared(entry, self.inherited.get(key)):
            self._create_shared(entry)
        return entry

    def release(self, entry: Entry) -> None:
        self.second_chances.discard(entry)
        for pool, shared in self._shared(entry):
            self._release_shared(pool, shared)

    @contextmanager
    def lending_ids(self, survey: Survey | None) -> Iterator[tuple[int | None, int | None]]:
        """A meter's and a group's that nothing uses. A switch that is not served needs a survey."""
        if survey:
            self._meters.ids, self._groups.ids = meter_ids(survey.meter_capacity), survey.group_ids
            self._meters.read_from_switch(survey.meters)
            self._groups.read_from_switch(survey.groups)
        with self._meters.lending_id() as meter_id, self._groups.lending_id() as group_id:
            yield meter_id, group_id

    def stop_limiting(self, port: int) -> None:
        if shared := self.port_meters.stop_limiting(port):
            self._release_shared(self._meters, shared)

    def remove(self, entry: Entry) -> None:
        if self.entries.get(entry.key) is not entry:
            return
        del self.entries[entry.key]
        self.kinds[entry.shape.kind] -= 1
        is_reported = self.by_cookie.pop(entry.cookie, None) and entry.shape.kind not in TRANSITS
        if is_reported and not entry.error:
            if len(self._removed) >= _REMOVALS_KEPT:  # the switch does not report them
                self._removed.clear()
            self._removed[entry.cookie] = True
        self._delete_rule(entry.key, entry.cookie)
        self.release(entry)

    def confirm(self, done: Done, *, despite_doubt: bool = False) -> None:
        if self.is_in_doubt and not despite_doubt:
            self._waiting.append(done)
        elif self.session:
            self.session.confirm(done)
        else:
            done(Failure(f"{self._name} is not connected", self.dpid))

    def fence(self) -> None:
        """A switch may reorder messages that no barrier parts."""
        if self.session:
            self.session.fence()
            self._last_was_delete = False

    def reconcile(self, session: Session, survey: Survey, *, inherit: bool) -> int:
        """Returns how many rules were missing."""
        self.session, self.port_meters.flags = session, survey.meter_flags
        self._surroundings.maskless.discard(self.dpid)
        self._removed.clear()
        self._groups.ids, self.tree_group.id = survey.group_ids, survey.group_ids.stop
        self.tree_group.send(session, exists=self.tree_group.id in survey.groups)
        self._is_inheriting |= inherit
        self._meters.ids = meter_ids(survey.meter_capacity)
        # Deleting a meter or a group takes its rules along, so those count as missing.
        wrong_meters = self._meters.read_from_switch(survey.meters)
        wrong_groups = self._groups.read_from_switch(survey.groups)
        for message in (
            *map(self._meters.destroy, wrong_meters),
            *map(self._groups.destroy, wrong_groups),
        ):
            self._delete(message)
        found = {
            rule.rule.key: rule
            for rule in survey.rules
            if rule.meter_id not in wrong_meters and rule.group_id not in wrong_groups
        }
        missing = [e for k, e in self.entries.items() if not e.is_listed_as(found.get(k))]
        self.port_meters.restore(session)
        self.port_meters.inherit(survey.rules if inherit else ())
        self._add_all(missing)
        # On a later visit, a rule that is not inherited already is one that we failed to remove.
        unwanted = {key: rule for key, rule in found.items() if key not in self.entries}
        given_up = [] if inherit else [key for key in unwanted if key not in self.inherited]
        self.inherited = unwanted
        for key in given_up:
            self.discard(key)
        self._inherited_keys = {rule.cookie: key for key, rule in self.inherited.items()}
        # An old broadcast tree beside the new one could make a loop.
        self._disinherit((Kind.TREE, Kind.FLOOD))
        if not self._is_inheriting:
            self.stop_inheriting()
        return len(missing)

    def give_up_transit(self) -> None:
        """Of a switch that may have new cables: such a rule would misdirect a host's packets."""
        lost = [entry for entry in self.entries.values() if entry.shape.kind in TRANSITS]
        for entry in lost:
            self.remove(entry)
        self._surroundings.on_lost(lost, f"{self._name} came back without its rules")

    def expectations(self) -> Expectations:
        meters, groups = set(self._meters.on_switch), set(self._groups.on_switch)
        return Expectations(list(self.entries.values()), list(self.inherited), meters, groups)

    def refused_count(self) -> int:
        return sum(entry.error is not None for entry in self.entries.values())

    def audit(self, survey: Survey, expected: Expectations) -> int:
        """Put back what others removed. Returns how many rules that was."""
        assert self.session
        found = {rule.rule.key: rule for rule in survey.rules}
        missing = [
            entry
            for entry in expected.entries
            if self.entries.get(key := entry.key) is entry
            and not entry.is_listed_as(found.get(key))
        ]
        for key in expected.inherited:
            if key not in found and not self.inherited.pop(key, None) and key in self.entries:
                missing.append(self.entries[key])  # a flow has claimed it meanwhile
        self._meters.forget(expected.meter_ids - survey.meters.keys())
        self._groups.forget(expected.group_ids - survey.groups.keys())
        self.port_meters.restore(self.session)
        if missing and self.tree_group.id not in survey.groups:
            self.tree_group.send(self.session, exists=False)
        lost = [entry for entry in missing if not entry.error]
        self._add_all(missing)
        self._surroundings.on_lost(lost, f"{self._name} lost its rules")
        if PROBE_KEY not in found:
            self._surroundings.on_deaf(self.dpid)
            self.session.confirm(lambda _: self._surroundings.on_deaf(self.dpid))
        return len(missing)

    def end_wait(self, is_still_in_doubt: bool = False) -> None:
        waiting, self._waiting, self.is_in_doubt = self._waiting, [], is_still_in_doubt
        for done in waiting:
            self.confirm(done, despite_doubt=True)

    def was_ours_to_remove(self, cookie: int) -> bool:
        """Whether this report is of our own delete, though the same rule may be back by now."""
        return self._removed.pop(cookie, False)

    def discard(self, key: RuleKey) -> None:
        if found := self.inherited.pop(key, None):
            self._delete_rule(key, found.cookie)

    def stop_inheriting(self) -> None:
        self._is_inheriting = False
        self._disinherit(tuple(Kind))
        self._inherited_keys = {}
        for pool in (self._meters, self._groups):
            for orphan in pool.orphans():
                self._delete(pool.destroy(orphan))

    def forget_inherited(self, cookie: int) -> None:
        """The switch has removed this rule by itself."""
        if (key := self._inherited_keys.pop(cookie, None)) is not None:
            self.inherited.pop(key, None)

    def _disinherit(self, kinds: tuple[Kind, ...]) -> None:
        for key, found in list(self.inherited.items()):
            if found.rule.kind in kinds:
                self.discard(key)

    def _take_shared(self, entry: Entry, found: FoundRule | None) -> bool:
        """Give the entry ids for its meter and group. False if there are none left."""
        rule = entry.rule
        try:
            if rule.meter == PORT_SHARE:
                entry.meter = self._share_of(rule.metered_port)
            elif rule.meter:
                sender = rule.match.eth_src or rule.in_port
                sharers = entry.owner, sender if rule.policer is None else rule.policer, rule.meter
                entry.meter = self._meters.take(sharers, rule.meter, found and found.meter_id)
        except PoolFullError as error:
            self._refuse(entry, str(error), Part.METER)
            return False
        if rule.fallback is not None:
            failover = Failover(rule.out_ports[0], rule.fallback, rule.fallback == rule.in_port)
            try:
                entry.group = self._groups.take(failover, failover, found and found.group_id)
            except PoolFullError as error:
                self.release(entry)
                entry.meter = None
                self._refuse(entry, str(error), Part.GROUP)
                return False
        return True

    def _share_of(self, port: int) -> Shared[Meter]:
        if (shared := self.port_meters.by_port.get(port)) is None:
            raise PoolFullError(f"has no meter for port {port}")
        return self._meters.take(shared.key, shared.spec, None)

    def _add_all(self, entries: list[Entry]) -> None:
        for _, stage in groupby(sorted(entries, key=_turn_of), _turn_of):
            for entry in stage:
                entry.counted = 0, 0
                self._add(entry)
            self.fence()

        def report_refusals(failure: Failure | None) -> None:
            for entry in entries:
                if entry.error and self.entries.get(entry.key) is entry:
                    self._surroundings.on_lost([entry], entry.error.cause)

        if self.session:
            self.session.confirm(report_refusals)

    def _add(self, entry: Entry, replaces: int | None = None) -> None:
        entry.error = None
        if (session := self.session) is None:
            return
        if self._last_was_delete:
            self.fence()
        if entry.meter or entry.group:
            self._create_shared(entry)
        meter_id, group_id = entry.ids
        if TREE in entry.shape.out_ports:
            group_id = self.tree_group.id
        message = encode.add_rule(entry.rule, entry.cookie, meter_id, group_id, self.id)
        session.modify(message, partial(self._not_added, entry, replaces), entry.key)

    def _create_shared(self, entry: Entry) -> None:
        for pool, shared in self._shared(entry):
            if self.session and (message := pool.create(shared)):
                if self._last_was_delete:
                    self.fence()
                self.session.modify(message, partial(self._not_created, pool, shared.id, entry))
                self.fence()

    def _not_created(self, pool: Pool[Any], shared_id: int, entry: Entry, error: str) -> None:
        pool.on_switch.pop(shared_id, None)
        self._refuse(entry, f"refused a {pool.name}: {error}", pool.part)

    def _not_added(self, entry: Entry, replaces: int | None, error: str) -> None:
        is_first_refusal = not (entry.error or entry in self.second_chances)
        if port_ranges.shows_a_lack_of_masks(entry.rule, error):
            self._surroundings.maskless.add(self.dpid)
            self.second_chances.add(entry)
        elif is_first_refusal and error.startswith(NOT_THERE) and any(entry.ids):
            self.second_chances.add(entry)  # someone removed the meter or group that we had made
            self._surroundings.on_doubt(self.dpid)
        self._refuse(entry, f"refused a rule: {error}", _part_of(entry.rule))
        if replaces not in (None, entry.cookie):
            assert replaces
            # Nothing else knows of it any more, unless it has been put back meanwhile.
            current = self.entries.get(entry.key)
            if current is None or current.cookie != replaces:
                self._delete_rule(entry.key, replaces)

    def _refuse(self, entry: Entry, what: str, part: Part) -> None:
        entry.error = entry.error or Failure(f"{self._name} {what}", self.dpid, part)

    def _add_meter(self, meter_id: int, meter: Meter) -> Message:
        return encode.add_meter(meter_id, meter, self.port_meters.flags)

    def _delete_rule(self, key: RuleKey, cookie: int) -> None:
        self._delete(encode.delete_rule(key, cookie, self.id), key)

    def _delete(self, message: Message, key: RuleKey | None = None) -> None:
        if self.session:
            self.session.modify(message, lambda error: None, key)
            self._last_was_delete = True

    def _release_shared(self, pool: Pool[Any], shared: Shared[Any]) -> None:
        # While rules are inherited one of them may use it, and would be deleted with it.
        if pool.release(shared) and self.session and not self._is_inheriting:
            self.fence()
            self._delete(pool.destroy(shared.id))

    def _shared(self, entry: Entry) -> list[tuple[Pool[Any], Shared[Any]]]:
        shared: list[tuple[Pool[Any], Shared[Any]]]
        shared = [(self._meters, entry.meter)] if entry.meter else []
        return [*shared, (self._groups, entry.group)] if entry.group else shared


def _turn_of(entry: Entry) -> tuple[int, int]:
    """What reaches the controller gets room first, and no entry leads to a missing rule.

    Nor does a transit rule take the packets of a higher one that is still to come.
    """
    rule = entry.rule
    if rule.in_port is None:
        return 0, 0
    return (2, 0) if rule.kind in ENTRIES else (1, -rule.priority * (rule.kind in TRANSITS))


def _part_of(rule: Rule) -> Part:
    return Part.TRANSIT_RULE if rule.kind in (*TRANSITS, Kind.ROUTED) else Part.ENTRY_RULE
