"""Reservations: flows that are asked for ahead of their traffic, and outlive the controller.

A request is located, decided and then carried out. It is acknowledged only after the store has it,
and the switches have confirmed its rules unless it is for later. Every request gets one answer.
"""

import hashlib
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

from qos_app.control.common.match import Selector
from qos_app.control.common.words import joined
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.contract import Contract
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.lifecycle import Lifecycle
from qos_app.control.flows.wording import Course
from qos_app.control.network.context import Context
from qos_app.control.pipeline.ends import End, named_ends
from qos_app.control.pipeline.placement import Traffic
from qos_app.control.requests.amendments import Amendment, Amendments, Outcome
from qos_app.control.requests.checks import check_terms
from qos_app.control.requests.commits import Commits
from qos_app.control.requests.decisions import Decision, Decisions
from qos_app.control.requests.locator import Ends, Locator
from qos_app.control.requests.register import Answer, Register, Reservation, Terms
from qos_app.control.requests.rejection import NO_SUCH_RESERVATION, Obstacle, Rejection
from qos_app.control.requests.whereabouts import Way

MAX_RESERVATIONS = 100_000

_Again = Callable[[], None]
_Decide = Callable[[Flow, _Again], None]


class Request(NamedTuple):
    src: End
    dst: End
    selector: Selector
    terms: Terms
    may_preempt: Collection[str] | None = None

    @property
    def ends(self) -> Ends:
        return Ends(self.src, self.dst, self.selector)


class Prospect(NamedTuple):
    """The answer to a question for a path."""

    traffic: Traffic
    outcome: Decision | Rejection


class Reservations:
    def __init__(
        self,
        context: Context,
        lifecycle: Lifecycle,
        admission: Admission,
        locator: Locator,
        register: Register,
        decisions: Decisions,
        commits: Commits,
        amendments: Amendments,
        secret: bytes,
    ) -> None:
        self._context = context
        self._lifecycle = lifecycle
        self._admission = admission
        self._locator = locator
        self._register = register
        self._decisions = decisions
        self._commits = commits
        self._amendments = amendments
        self._ids = (hashlib.sha256(b"%s%d" % (secret, n)).hexdigest()[:12] for n in count())

    def acknowledged(self) -> list[Flow]:
        return [entry.flow for entry in self._register.by_id.values() if not entry.askers]

    def get(self, reservation_id: str) -> Flow | None:
        entry = self._register.by_id.get(reservation_id)
        return entry.flow if entry and not entry.askers else None

    def reserve(self, request: Request, key: str | None, answer: Answer) -> None:
        if not self._answer_repeat(key, request, answer):
            decide = partial(self._reserve, request, key, answer)
            take_up = partial(self._take_up, request, key, decide, answer)
            self._locate(request, next(self._ids), take_up)

    def rehearse(self, request: Request, answer: Callable[[Decision | Rejection], None]) -> None:
        """A dry run."""
        decide = partial(self._rehearse, request, answer)
        self._locate(request, "", partial(self._take_up, request, None, decide, answer))

    def enquire(self, request: Request, answer: Callable[[Prospect | Rejection], None]) -> None:
        """A question for a path. It need not name any packets, and then it has no rivals."""
        decide = partial(self._enquire, request, answer)
        self._locate(request, "", partial(self._take_up, request, None, decide, answer))

    def change(
        self, reservation_id: str, amendment: Amendment, answer: Callable[[Outcome], None]
    ) -> None:
        if self.get(reservation_id) is None:
            answer(NO_SUCH_RESERVATION)
        else:
            self._amendments.change(self._register.by_id[reservation_id], amendment, answer)

    def release(self, reservation_id: str, answer: Answer) -> None:
        if self.get(reservation_id) is None:
            answer(NO_SUCH_RESERVATION)
        else:
            self._amendments.release(self._register.by_id[reservation_id], answer)

    def _locate(self, request: Request, flow_id: str, then: Answer) -> None:
        """Make a flow of the request, which is yet to be admitted."""
        demands, span, is_two_way, name = request.terms

        def located(way: Way | Rejection) -> None:
            if isinstance(way, Rejection):
                is_absent = way.obstacle is Obstacle.UNKNOWN_HOST
                then(self._unless_restoring(way) if is_absent else way)
                return
            traffic = way.traffic._replace(selector=request.ends.selector).with_way_back(is_two_way)
            has_begun = span.start <= self._context.moment
            contract = Contract(demands, span, is_two_way, has_begun, name=name)
            flow = Flow(flow_id, traffic, None, contract, hosts_vlan=way.vlan)
            if is_two_way:
                self._locator.check_way_back(flow, lambda wrong: then(wrong or flow))
            else:
                then(flow)

        if rejection := check_terms(request.terms, self._context):
            then(rejection if rejection.cause == "end" else self._unless_restoring(rejection))
        else:
            self._locator.locate(request.ends, demands, is_two_way, located)

    def _take_up(
        self,
        request: Request,
        key: str | None,
        decide: _Decide,
        answer: Any,
        flow: Flow | Rejection,
    ) -> None:
        def job() -> None:
            if self._answer_repeat(key, request, answer):
                return
            if isinstance(flow, Rejection):
                answer(flow)
                return
            if flow.contract.span.start <= self._context.moment:  # it may have had to wait
                flow.agree(flow.contract._replace(has_begun=True), None)
            decide(flow, partial(self._take_up, request, key, decide, answer, flow))

        if isinstance(flow, Rejection):
            job()
            return

        def what_is_taken() -> object:
            return key in self._register.by_key, self._register.check_name(flow, request.terms.name)

        self._decisions.take_up(flow, request.terms, job, what_is_taken)

    def _reserve(
        self, request: Request, key: str | None, answer: Answer, flow: Flow, again: _Again
    ) -> None:
        decision = self._decide(flow, request, again, is_real=True)
        if isinstance(decision, Rejection):
            self._refuse(flow, decision, answer)
        elif decision:
            self._create(Reservation(flow, key, askers=[answer]), decision)

    def _rehearse(
        self,
        request: Request,
        answer: Callable[[Decision | Rejection], None],
        flow: Flow,
        again: _Again,
    ) -> None:
        if decision := self._decide(flow, request, again, is_real=False):
            answer(decision)

    def _enquire(
        self, request: Request, answer: Callable[[Prospect], None], flow: Flow, again: _Again
    ) -> None:
        has_match = replace(request.selector, vlan=None) != Selector() or bool(flow.traffic.tags)
        decision = self._decisions.for_new(flow, request.may_preempt, False, has_match)
        if not self._decisions.defer(decision, again):
            answer(Prospect(flow.traffic, decision))

    def _decide(
        self, flow: Flow, request: Request, again: Callable[[], None], is_real: bool
    ) -> Decision | Rejection | None:
        """None if `again` is to be called instead."""
        if len(self._register.by_id) >= MAX_RESERVATIONS:
            detail = f"there are {MAX_RESERVATIONS:,} reservations, which is as many as may be"
            return Rejection(Obstacle.CONFLICT, detail, "limit")
        if rejection := self._register.check_name(flow, request.terms.name):
            return rejection
        decision = self._decisions.for_new(flow, request.may_preempt, is_real)
        if self._decisions.defer(decision, again):
            return None
        if isinstance(decision, Rejection) and decision.refusal and decision.cause == "no_path":
            return self._unless_restoring(decision)
        return decision

    def _create(self, entry: Reservation, decision: Decision) -> None:
        def done(outcome: Flow | Rejection) -> None:
            askers, entry.askers = entry.askers, []
            if isinstance(outcome, Flow) and outcome.stage is not Stage.ENDED:
                self._register.acknowledge(entry)
            for answer in askers:
                answer(outcome)

        draft = decision.draft
        assert draft.claim
        self._register.add(entry)
        self._context.journal.counts["admissions"] += 1
        kind = "admitted" if draft.has_begun else "scheduled"
        self._lifecycle.note(entry.flow, kind, Course(draft.claim, self._context.names))
        self._commits.carry_out(entry, decision, done)

    def _refuse(self, flow: Flow, rejection: Rejection, answer: Answer) -> None:
        if rejection.refusal:
            self._admission.count_refusal(flow, rejection.refusal)
        self._lifecycle.note(flow, "refused", rejection.detail)
        answer(rejection)

    def _answer_repeat(self, key: str | None, request: Request, answer: Answer) -> bool:
        entry = None if key is None else self._register.by_key.get(key)
        if entry is None:
            return False
        has_terms = entry.was_changed or Terms.of(entry.flow) == request.terms
        traffic, ends = entry.flow.traffic, request.ends
        if not has_terms or (*named_ends(traffic), traffic.selector) != (*ends[:2], ends.selector):
            detail = "this idempotency key belongs to a different request"
            answer(Rejection(Obstacle.KEY_REUSED, detail, "Idempotency-Key"))
        elif entry.askers:
            entry.askers.append(answer)
        else:
            answer(entry.flow)
        return True

    def _unless_restoring(self, rejection: Rejection) -> Rejection:
        """What is missing just after a restart may be on its way back, so asking again may help."""
        if self._lifecycle.restoring:
            detail = joined(rejection.detail, "switches are still coming back after a restart")
            return Rejection(Obstacle.UNAVAILABLE, detail)
        return rejection
