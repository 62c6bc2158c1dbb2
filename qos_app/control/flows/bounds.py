"""Books bursts, and tells whether a placement would break a strict flow's limit.

As with bandwidth there are two accounts. What flows *hold* is for now, and every flow must fit it.
What reservations are *owed* is for all time to come, and services' flows need not fit that. Both
are worked out from each flow as it stands, so nothing in them is ever undone.
"""

from collections.abc import Collection, Container, Iterable, Iterator, Mapping, Sequence
from itertools import count, islice, pairwise
from math import inf
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from qos_app.control.common import costs
from qos_app.control.common.timeline import ALWAYS, Span, hull
from qos_app.control.flows.backlog import Backlog, Waits
from qos_app.control.flows.cells import NO_LOAD, Cells, Load, Part, Promise
from qos_app.control.flows.contract import Contract, stretches_of
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.index import FlowSet
from qos_app.control.network.context import Context
from qos_app.control.network.outlets import Outlets
from qos_app.control.network.topology import HOSTS, Endpoint, LinkKey, Path
from qos_app.control.pipeline.placement import Placement

Instead = Mapping[Flow, Sequence[Placement]]
"""Suppose that these flows had these placements, in place of their own."""
AS_THEY_ARE: Instead = MappingProxyType({})

# Flows are entered when somebody asks, and for a while after that as they change.
_ENTERED_AT_ONCE, _MOST_STALE, _ENTERING_DELAY = 64, 500, 0.25
_INTEREST_S = 60.0
_CLEARED_FOR_S = 1.0
_MOST_SPLITS = 512
"""In any window that is left, the fullest times of all links count as one."""
_MOST_BREACHES, _FEW_COMINGS = 16, 1000
_BEYOND_SAVING = 1.25
"""Of its limit. A degraded flow whose bound is further off must not keep others out."""


class Breach(NamedTuple):
    promise: Promise
    bound_ms: float
    window: Span
    before: Waits
    after: Waits


class _Change(NamedTuple):
    """Parts to add to an account. Those to take away have a negative amount."""

    parts: Sequence[Part] = ()
    promises: Sequence[Promise] = ()
    """They take the place of all that `flows` had."""
    flows: Container[Flow] = ()


_NO_CHANGE = _Change()


class _Cleared(NamedTuple):
    """A load that was found to fit the calendar, since when no other flow has changed."""

    flow: Flow
    load: Load
    outlets_version: int
    at: float


class Bounds:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.outlets = Outlets(context)
        self.cells = Cells(context, self.outlets)
        self._held, self._owed = (Backlog(self.cells, self.outlets) for _ in range(2))
        self._stale: FlowSet = {}
        self._listed: tuple[object, Waits] | None = None
        self._cleared: _Cleared | None = None
        self._has_met_strict = self._has_timer = False
        self._is_read_until = -inf
        self.version = 0

    def enter(self, flow: Flow) -> None:
        """Something about the flow's contract or its placements is new."""
        for contract in (flow.contract, flow.draft):
            if contract and contract.demands:
                self._has_met_strict |= contract.demands.is_strict
                self._stale[flow] = None
                self.version += 1
                if self._cleared and self._cleared.flow is not flow:
                    self._cleared = None
        if not (flow.held or flow.claiming_contracts()):
            self._stale.pop(flow, None)
            for account in self._held, self._owed:
                if flow in account.loads:
                    account.enter(flow, NO_LOAD)
        if self.is_behind and (self._has_met_strict or flow.is_reservation):
            self._catch_up(_ENTERED_AT_ONCE)
        elif self._context.now < self._is_read_until:
            self._enter_soon()

    def expect_readers(self) -> None:
        """With no strict flow only people read the bounds, and until they do, they cost nothing."""
        self._is_read_until = self._context.now + _INTEREST_S
        self._enter_soon()

    @property
    def is_behind(self) -> bool:
        """It would take more than one turn to enter all the flows that have changed."""
        return len(self._stale) > _MOST_STALE

    @property
    def has_promises(self) -> bool:
        if not self._has_met_strict:
            return False
        self._catch_up()
        return bool(self._held.promises or self._owed.promises)

    def promised_links(self) -> set[int]:
        routes = *self._held.promises, *self._owed.promises
        return {link for route in routes for link in route}

    def review_host_port(self, at: Endpoint, flows: Iterable[Flow]) -> None:
        """What the flows there add depends on its meters, and on whether its link counts."""
        self.outlets.review(at)
        if self.cells.has_host_port_changed(at):
            for flow in list(flows):
                self.enter(flow)

    def waits_now(self, instead: Instead) -> Waits:
        return self._held.waits(self._change(self._held, instead).parts)

    def waits_without(self, flow: Flow, moment: int) -> Waits:
        return self._owed.waits(
            self._change(self._owed, {flow: ()}).parts, Span(moment, moment + 1)
        )

    def waits_during(
        self, flow: Flow, claim: Placement, span: Span, others: Instead
    ) -> list[Waits]:
        """A strict flow gets those of each window that it takes to show that its limit holds."""
        self._catch_up()
        span, is_entered = self._ahead(span), claim is flow.contract.claim and not others
        if is_entered and not flow.contract.lapses:
            waits = self._entered_waits(span)
            promises = self._owed.loads.get(flow, NO_LOAD).promises
            if all(self._owed.bound_ms(each, waits) <= each.limit_ms for each in promises):
                return [waits]
        change = self._claiming(flow, self.cells.load_of(flow, [claim], span), others)
        return [waits for waits, _ in self._sift(self._owed, span, _NO_CHANGE, change)]

    def breach_now(self, instead: Instead) -> Breach | None:
        return next(self._breaches(self._held, ALWAYS, self._change(self._held, instead)), None)

    def breach_while_moving(self, flow: Flow, placement: Placement) -> Breach | None:
        """Of another flow's limit, while this one's packets are on the old way and the new."""
        change = self._change(self._held, {flow: (*flow.held, placement)})
        return next(self._breaches(self._held, ALWAYS, change._replace(promises=())), None)

    def breach_during(
        self, flow: Flow, claim: Placement, span: Span, others: Instead
    ) -> Breach | None:
        load, version = self.cells.load_of(flow, [claim], span), self.version
        if not others and self._was_cleared(flow, load):
            return None
        change = self._claiming(flow, load, others)
        breach = next(self._breaches(self._owed, self._ahead(span), change), None)
        if not (breach or others):
            self._note_cleared(flow, load, version)
        return breach

    def breach_by_wanted(self, flow: Flow, in_force: Instead) -> Breach | None:
        """If its wanted rules were sent now. `in_force` is what it and others that wait have."""
        if not (self.has_promises and flow.wanted):
            return None
        before = self._change(self._held, in_force)
        parts, promises, _ = self._change(self._held, {**in_force, flow: [flow.wanted]})
        own = [each for each in promises if each.flow is flow and flow.stage is not Stage.DEGRADED]
        return next(self._breaches(self._held, ALWAYS, _Change(parts, own, [flow]), before), None)

    def overflow(self, flow: Flow, key: LinkKey) -> Span | None:
        """From the first until the last time that its claim has a part in a breach at this link.

        That is a link that it shares with the flow that would be late, or any if it shares none.
        """
        if key.src == HOSTS or not self.has_promises or not (load := self._owed.loads.get(flow)):
            return None
        if self._was_cleared(flow, load):
            return None
        span, version = self._ahead(hull(part.span for part in load.parts)), self.version
        without, as_it_is = self._change(self._owed, {flow: ()}), _Change((), load.promises, [flow])
        own = {key for contract in flow.claiming_contracts() for key in _links_of(contract)}
        if not (breaches := list(self._breaches(self._owed, span, as_it_is, without))):
            self._note_cleared(flow, load, version)
        windows = [
            breach.window
            for breach in breaches
            if key in (own.intersection(self._keys_of(breach.promise)) or own)
        ]
        return hull(windows) if windows else None

    def _note_cleared(self, flow: Flow, load: Load, version: int) -> None:
        """A request is checked again after a pause and once stored, mostly with nothing new."""
        if version == self.version:
            self._cleared = _Cleared(flow, load, self.outlets.version, self._context.now)

    def _was_cleared(self, flow: Flow, load: Load) -> bool:
        if (cleared := self._cleared) is None or self._context.now > cleared.at + _CLEARED_FOR_S:
            return False
        return cleared == (flow, load, self.outlets.version, cleared.at)

    def _entered_waits(self, span: Span) -> Waits:
        """For lists, whose flows must not each cost a pass over a long calendar."""
        if self._owed.comings.count(span) > _FEW_COMINGS:
            span = ALWAYS
        state = self.version, self.outlets.version, span
        if self._listed is None or self._listed[0] != state:
            self._listed = state, self._owed.waits((), span)
        return self._listed[1]

    def _keys_of(self, promise: Promise) -> list[LinkKey]:
        return [self.outlets.keys[link] for link in promise.route]

    def _enter_soon(self, seconds: float = _ENTERING_DELAY) -> None:
        if len(self._stale) > _ENTERED_AT_ONCE and not self._has_timer:
            self._has_timer = True
            self._context.schedule.after(seconds, self._enter_some)

    def _enter_some(self) -> None:
        self._has_timer = False
        if not self._context.rush.is_on(self._context.now):
            self._catch_up(_ENTERED_AT_ONCE)
        self._enter_soon(_ENTERING_DELAY / 10)

    def _catch_up(self, most: int | None = None) -> None:
        while most is None and self.is_behind:
            self._catch_up(_ENTERED_AT_ONCE)
            self._context.work.pace(_ENTERED_AT_ONCE * costs.BURST_ENTERED)
        for flow in list(islice(self._stale, most)):
            del self._stale[flow]
            held = self.cells.load_of(flow, flow.held)
            self._held.enter(flow, held)
            if flow.is_reservation:
                self._owed.enter(flow, self._owed_to(flow, flow.claiming_contracts(), held))

    def _owed_to(self, flow: Flow, contracts: Sequence[Contract], held: Load) -> Load:
        loads = []
        for span in stretches_of(contracts):
            claims = [claim for each in contracts if (claim := each.claim_at(span.start))]
            is_as_held = span == ALWAYS and tuple(claims) == flow.held
            loads.append(held if is_as_held else self.cells.load_of(flow, claims, span))
        if len(loads) == 1:
            return loads[0]
        parts = tuple(part for load in loads for part in load.parts)
        return Load(parts, [promise for load in loads for promise in load.promises])

    def _change(self, account: Backlog, instead: Instead) -> _Change:
        """In the calendar, each flow keeps its own times."""
        is_timed = account is self._owed
        loads = {
            flow: self.cells.load_of(flow, each, flow.aim.claimed_span if is_timed else ALWAYS)
            for flow, each in instead.items()
        }
        return self._replacing(account, loads)

    def _claiming(self, flow: Flow, load: Load, others: Instead) -> _Change:
        own = self._replacing(self._owed, {flow: load})
        parts, promises, _ = self._change(self._owed, others)
        return _Change([*own.parts, *parts], [*own.promises, *promises], {flow, *others})

    def _replacing(self, account: Backlog, loads: Mapping[Flow, Load]) -> _Change:
        self._catch_up()
        parts: list[Part] = []
        for flow, new in loads.items():
            old = account.loads.get(flow, NO_LOAD)
            parts += (*new.parts, *map(Part.negated, old.parts))
        return _Change(parts, [each for load in loads.values() for each in load.promises], loads)

    def _ahead(self, span: Span) -> Span:
        return Span(max(span.start, min(self._context.moment, span.end - 1)), span.end)

    def _breaches(
        self, account: Backlog, span: Span, after: _Change, before: _Change = _NO_CHANGE
    ) -> Iterator[Breach]:
        # Nearly always there is time to spare, which a rough answer is enough to show.
        if any(self._late(account, after, account.waits(after.parts, span, is_rough=True), span)):
            for _, breaches in self._sift(account, span, before, after):
                yield from breaches

    def _sift(
        self, account: Backlog, span: Span, before: _Change, after: _Change
    ) -> Iterator[tuple[Waits, list[Breach]]]:
        """Splits the span until each window has no breach, or nothing starts or ends in it.

        A limit that is passed anyway is no breach, unless the change adds to it. But the limits
        that come with the change must simply hold.
        """
        windows, splits = [span], count()
        while windows:
            sums = self.cells.count + len(account.comings)
            self._context.work.pace(costs.WAITS + costs.CELL * sums)
            self._catch_up()
            window = windows.pop()
            waits = account.waits(after.parts, window)
            if not any(self._late(account, after, waits, window)):
                yield waits, []
                continue
            steps = account.steps_within(after.parts, window)
            is_split = bool(steps) and next(splits) < _MOST_SPLITS
            # Where a window is to be split, all that matters is whether any promise is in doubt.
            former = waits if is_split else account.waits(before.parts, window)
            late = (
                Breach(promise, account.bound_ms(promise, waits), window, former, waits)
                for promise in self._late(account, after, waits, window)
            )
            breaches = (
                each
                for each in late
                if each.promise.flow in after.flows or self._is_worsened(account, each, not steps)
            )
            if is_split and any(breaches):
                windows += [Span(*ends) for ends in pairwise([window.start, *steps, window.end])][
                    ::-1
                ]
            else:
                yield waits, list(islice(breaches, _MOST_BREACHES))

    def _late(
        self, account: Backlog, change: _Change, waits: Waits, window: Span
    ) -> Iterator[Promise]:
        for promise in change.promises:
            if account.bound_ms(promise, waits) > promise.limit_ms and promise.span.within(window):
                yield promise
        yield from (each for each in account.late(waits, window) if each.flow not in change.flows)

    def _is_worsened(self, account: Backlog, breach: Breach, is_steady: bool) -> bool:
        promise, before_ms = breach.promise, account.bound_ms(breach.promise, breach.before)
        if promise.flow.stage is Stage.DEGRADED and (
            account is self._owed or before_ms > _BEYOND_SAVING * promise.limit_ms
        ):
            return False
        if not is_steady:  # a fuller moment may hide what the change does at another
            return True
        if before_ms < inf:
            return breach.bound_ms > before_ms
        return bool(self.busier_links(breach, promise.route))

    def busier_links(self, breach: Breach, links: Collection[int]) -> list[int]:
        """Those of these on which the change puts more ahead of a strict flow."""
        before, after = breach.before.arrivals, breach.after.arrivals
        no_waits = np.zeros_like(breach.after.by_lane)
        more = (after.grown(no_waits) > before.grown(no_waits)) | (after.rates > before.rates)
        return [k for k in links if more[k, 0] or (more[k, 1] and not self.outlets[k].has_classes)]


def _links_of(contract: Contract) -> Path:
    return contract.claim.booked_links if contract.claim else ()
