"""Reads the counters of flows' rules and meters.

Counters start again with each new rule or meter. So control is told what has been added since the
last reading, and a rule or meter is read once more just before it goes.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from qos_app.control.common.match import Match
from qos_app.control.common.rules import POLICED, Count, Kind, RuleKey
from qos_app.control.flows.flow import Flow
from qos_app.openflow import cookies, decode, encode
from qos_app.openflow.entry import Entry
from qos_app.openflow.framework import ofproto as of
from qos_app.openflow.session import Session
from qos_app.openflow.table import Table

_ONE_COOKIE = (1 << 64) - 1

Listing = list[tuple[int, int, int]]
Meters = dict[int, tuple[int, int]]
Report = Callable[[list[tuple[Flow, Count]]], None]


def poll(session: Session, table: Table, kinds: Iterable[Kind], report: Report) -> None:
    def listed(rules: Listing, meters: Meters) -> None:
        by_cookie = table.by_cookie
        report(
            [
                (entry.owner, _added(entry, (packets, size), meters))
                for cookie, packets, size in rules
                if (entry := by_cookie.get(cookie)) and isinstance(entry.owner, Flow)
            ]
        )

    for kind in kinds:
        if table.kinds[kind]:
            rules = encode.list_rules(cookies.prefix_of(kind), cookies.KIND_MASK, table.id)
            has_policers = kind in POLICED and table.has_meters
            _ask(session, rules, [of.OFPM_ALL] if has_policers else [], listed)


def read_last(session: Session, table: Table, entry: Entry, then: Callable[[Count], None]) -> None:
    """Of a rule that is about to go, or else of the meter that its successor does not use."""
    has_successor = table.entries.get(entry.key, entry) is not entry

    def listed(rules: Listing, meters: Meters) -> None:
        counted = next(((packets, size) for _, packets, size in rules), entry.counted)
        then(_added(entry, counted, meters)._replace(rule_at=None if has_successor else (0, 0)))

    rules = encode.list_rules(entry.cookie, _ONE_COOKIE, table.id)
    session.fence()
    _ask(session, rules, _policers([entry]), listed)
    session.fence(for_questions=True)


def read_sent(session: Session, port: int, then: Callable[[int | None], None]) -> None:
    def listed(readings: list[Any] | None) -> None:
        reading = dict(readings or ()).get(port)
        then(reading[0].tx_packets if reading else None)

    session.ask(encode.port_counters(port), listed, decode.port_readings)


def read_rule(
    session: Session, table: Table, key: RuleKey, then: Callable[[int | None], None]
) -> None:
    """The packets that have met one rule."""
    if (entry := table.entries.get(key)) is None:
        then(None)
        return

    def listed(rules: Listing, meters: Meters) -> None:
        then(next((packets for cookie, packets, _ in rules if cookie == entry.cookie), None))

    _ask(session, encode.list_rules(entry.cookie, _ONE_COOKIE, table.id), (), listed)


def read_all(
    entries: Sequence[Entry], tables: Mapping[int, Table], then: Callable[[list[Count]], None]
) -> None:
    """What these rules and their policers have counted so far. A silent switch's are left out."""
    found: list[Count] = []
    groups: dict[tuple[int, Match], dict[int, Entry]] = {}
    for entry in entries:
        pair = Match(entry.rule.match.eth_dst, entry.rule.match.eth_src)
        groups.setdefault((entry.dpid, pair), {})[entry.cookie] = entry
    awaited = len(groups) + 1

    def listed(by_cookie: dict[int, Entry], rules: Listing, meters: Meters) -> None:
        nonlocal awaited
        for cookie, packets, size in rules:
            if entry := by_cookie.get(cookie):
                policer = meters.pop(entry.ids[0] or 0, (0, 0))  # once, though rules share it
                found.append(Count(entry.rule, packets, size, *policer))
        awaited -= 1
        if not awaited:
            then(found)

    for (dpid, pair), by_cookie in groups.items():
        if session := tables[dpid].session:
            rules = encode.list_rules_within(cookies.TAG, cookies.TAG_MASK, tables[dpid].id, pair)
            _ask(session, rules, _policers(by_cookie.values()), partial(listed, by_cookie))
        else:
            awaited -= 1
    listed({}, [], {})


def _ask(
    session: Session,
    for_rules: encode.Message,
    meter_ids: Collection[int],
    then: Callable[[Listing, Meters], None],
) -> None:
    """A switch may answer in any order, and what it cannot answer is left empty."""
    rules: Listing = []
    meters: Meters = {}
    awaited = 1 + len(meter_ids)

    def answered(keep: Callable[[list[Any]], None], counts: list[Any] | None) -> None:
        nonlocal awaited
        keep(counts or [])
        awaited -= 1
        if not awaited:
            then(rules, meters)

    for meter_id in meter_ids:
        question = encode.meter_counters(meter_id)
        session.ask(question, partial(answered, meters.update), decode.meter_counts)
    session.ask(for_rules, partial(answered, rules.extend), decode.rule_counts)


def _policers(entries: Iterable[Entry]) -> set[int]:
    return {e.meter.id for e in entries if e.meter and e.shape.kind in POLICED}


def _added(entry: Entry, counted: tuple[int, int], meters: Meters) -> Count:
    more, entry.counted = _since(entry.counted, counted), counted
    if not (entry.meter and entry.shape.kind in POLICED):
        return Count(entry.rule, *more, rule_at=counted)
    if (policed := meters.get(entry.meter.id)) is None:
        return Count(entry.rule, *more, None, None, counted)
    more_policed, entry.meter.counted = _since(entry.meter.counted, policed), policed
    return Count(entry.rule, *more, *more_policed, counted, policed[1])


def _since(before: tuple[int, int], now: tuple[int, int]) -> tuple[int, int]:
    """A counter that went down belongs to something that was put back."""
    if now[0] < before[0] or now[1] < before[1]:
        return now
    return now[0] - before[0], now[1] - before[1]
