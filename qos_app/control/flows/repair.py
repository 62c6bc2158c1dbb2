"""Decides what to do for a flow that is upset, degraded or refused.

A flow whose packets do not arrive moves at once. Any other move is damped two ways: a flow that has
moved holds still for ever longer, and in one sweep a link takes only so much, so that measurements
show the effect before more flows follow.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from qos_app.control.common.settings import Demands
from qos_app.control.common.words import joined
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.blame import Blame
from qos_app.control.flows.choice import Chooser, plan_of, present_plan, query_of
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.health import Ailment, Health, Trouble
from qos_app.control.flows.offer import Offer
from qos_app.control.flows.offers import Offers
from qos_app.control.flows.placer import Placer
from qos_app.control.flows.transactions import Transactions
from qos_app.control.network.context import Context
from qos_app.control.network.topology import LinkKey
from qos_app.control.paths.query import Plan, Refusal
from qos_app.control.pipeline.placement import Placement

_FIRST_HOLD_DOWN, _LONGEST_HOLD_DOWN = 1.0, 30.0
_UNBOOKED_MOVES_PER_LINK = 4


class _HoldDown(NamedTuple):
    since: float
    seconds: float


class Repair:
    def __init__(
        self,
        context: Context,
        transactions: Transactions,
        chooser: Chooser,
        health: Health,
        offers: Offers,
        placer: Placer,
        admission: Admission,
    ) -> None:
        self._context = context
        self._transactions = transactions
        self._chooser = chooser
        self._health = health
        self._offers = offers
        self._placer = placer
        self._admission = admission
        self._blame = Blame(context)
        self._hold_downs: dict[Flow, _HoldDown] = {}
        self._chosen: dict[Flow, Placement] = {}
        """The last move that each flow made by choice. It holds still once that is confirmed."""
        self._detours: dict[tuple[object, ...], Plan] = {}
        """Found lately. The next flow that asks the same tries that first."""
        self._percent_taken: Counter[LinkKey] = Counter()

    def new_sweep(self, keep_detours: bool) -> None:
        self._percent_taken.clear()
        if not keep_detours:
            self._detours.clear()

    def still_until(self, flow: Flow) -> float:
        hold = self._hold_downs.get(flow)
        return hold.since + hold.seconds if hold else float("-inf")

    def placed(self, flow: Flow) -> None:
        if flow in self._chosen and self._chosen.pop(flow) is flow.confirmed:
            now, last = self._context.now, self._hold_downs.get(flow)
            if last and now - last.since < 2 * _LONGEST_HOLD_DOWN:
                self._hold_downs[flow] = _HoldDown(now, min(2 * last.seconds, _LONGEST_HOLD_DOWN))
            else:
                self._hold_downs[flow] = _HoldDown(now, _FIRST_HOLD_DOWN)

    def forget(self, flow: Flow) -> None:
        self._blame.forget(flow)
        self._chosen.pop(flow, None)
        self._hold_downs.pop(flow, None)

    def try_afresh(self, flow: Flow) -> None:
        """What switches refused it before may be had now."""
        if flow.wanted is None and not flow.is_reservation:
            # With no rule to expire, nothing would ever end it. Its next packet starts afresh.
            self._placer.end(flow, flow.reason or "it has no rules")
        else:
            self._chooser.forgive(flow)

    def mend(self, flow: Flow) -> bool:
        """False if it must wait for the next sweep."""
        if self._transactions.is_busy and self._is_waiting_victim(flow):
            return True
        if flow.contract.claim and not (flow.wanted_bps or flow.draft):
            self._give_up_what_is_lost(flow, flow.contract.claim)
        trouble = self._health.diagnose(flow)
        if trouble and trouble.lost_at and not flow.awaits_switches:
            self._blame.add(flow, trouble.lost_at)
        if trouble and trouble.ailment is Ailment.NO_ENDS:
            self._report(flow, trouble.text)
            self._trim(flow)
        elif flow.stage is Stage.REFUSED:
            self._ask_again(flow, trouble)
        elif trouble is None:
            if not flow.awaits_switches:
                self._blame.acquit(flow)
                self._placer.satisfy(flow)
        elif self._reinstall(flow, trouble):
            pass
        elif flow.is_idle and not flow.wanted_bps:
            self._rest(flow, trouble)
        elif flow.demands:
            return self._mend_admitted(flow, flow.demands, trouble)
        else:
            self._mend_best_effort(flow, trouble)
        return True

    def _is_waiting_victim(self, flow: Flow) -> bool:
        """Until its taker has committed, both count, and a search would only fail slowly."""
        if flow.stage is not Stage.DEGRADED or not self._transactions.is_settling_with(flow):
            return False
        trouble = self._health.of_placement(flow)
        return trouble is not None and trouble.ailment is Ailment.NOT_BOOKED

    def _give_up_what_is_lost(self, flow: Flow, claim: Placement) -> None:
        """A claim is no use between places that its hosts have left, or once its taker has come."""
        if claim.traffic.place != flow.traffic.place:
            if flow.stage is Stage.DEGRADED:
                self._transactions.amend_claim(flow, None)
        elif not flow.contract.preempted_by:
            taker = self._offers.taker_of(flow, claim)
            if taker and not self._transactions.is_open(taker):  # or it may yet fail
                self._transactions.concede(flow, taker)
            elif taker is None:
                self._transactions.forfeit_outgrown(flow)

    def _mend_best_effort(self, flow: Flow, trouble: Trouble) -> None:
        self._fall_back(flow, trouble)
        if flow.stage is not Stage.ACTIVE and not flow.awaits_switches:
            setbacks = self._chooser.setbacks.get(flow)
            has_just_moved = trouble.ailment is Ailment.NOT_DELIVERED and not trouble.lost_at
            why = trouble.text if has_just_moved else joined(trouble.text, "it has no other way")
            self._report(flow, setbacks.cause if setbacks else why)

    def _report(self, flow: Flow, reason: str) -> None:
        self._placer.fall_short(flow, reason)

    def _rest(self, flow: Flow, trouble: Trouble) -> None:
        """One that gave up its booking asks for another only when it sends."""
        self._report(flow, "it is idle, so it has no booking until it sends again")
        if not trouble.ailment.can_wait:
            self._fall_back(flow, trouble)

    def _trim(self, flow: Flow) -> None:
        """One that must stay in its trouble still books no more than it now asks for."""
        demands, wanted = flow.demands, flow.wanted
        if demands and wanted and flow not in self._chooser.setbacks:
            trimmed = wanted.booked_for(demands)
            if wanted.backup and not demands.protect:
                trimmed = trimmed.without_backup()
            if wanted.booked_bps >= trimmed.booked_bps and wanted != trimmed:
                self._placer.place(flow, trimmed)

    def _reinstall(self, flow: Flow, trouble: Trouble) -> bool:
        """Rules that are only in doubt are tried as they were, before anything else."""
        is_in_doubt = trouble.ailment is Ailment.NOT_INSTALLED
        if not (is_in_doubt and flow.wanted) or flow in self._chooser.setbacks:
            return False
        if self._context.topology.first_gap(flow.wanted.links):
            return False
        again = flow.wanted.carrying(flow.traffic)
        if flow.demands and again.booked_bps:
            again = again.booked_for(flow.demands)
            again = again._replace(booked_bps=min(again.booked_bps, flow.wanted_bps))
        return self._placer.place(flow, again)

    def _ask_again(self, flow: Flow, trouble: Trouble | None) -> None:
        query = query_of(flow)
        inherited = self._offers.inherit(flow, query) if flow.is_in_need else None
        offer = inherited or self._offers.find(flow, query)
        if isinstance(offer, Offer):
            self._admission.admit(flow, offer)
            return
        self._report(flow, offer.reason)
        if trouble:
            self._fall_back(flow, trouble)

    def _mend_admitted(self, flow: Flow, demands: Demands, trouble: Trouble) -> bool:
        is_owed = flow.is_reservation and trouble.ailment is Ailment.NOT_BOOKED
        if trouble.ailment.can_wait and not is_owed and self._context.now < self.still_until(flow):
            self._report(flow, joined(trouble.text, "it has just moved, so it holds still for now"))
            return True
        is_cut = trouble.ailment is Ailment.NO_PATH
        offer = (
            self._find_detour(flow, demands) if is_cut else self._find_for(trouble, flow, demands)
        )
        if isinstance(offer, Refusal):
            self._report(flow, joined(trouble.text, offer.reason))
            if flow.stage is Stage.DEGRADED:
                self._make_do(flow, demands, trouble)
                self._trim(flow)
            return True
        if trouble.ailment is Ailment.OVER_LIMIT:
            if (turn := self._take_turn(flow, demands, offer)) is None:
                return False
            offer = turn
        if not self._move(flow, offer, trouble) and not flow.awaits_switches:
            if still := self._health.diagnose(flow):
                self._report(flow, still.text)
            else:
                self._placer.satisfy(flow)
        return True

    def _make_do(self, flow: Flow, demands: Demands, trouble: Trouble) -> None:
        """With no path that meets every demand, give up as few as possible and keep forwarding."""
        if trouble.ailment in (Ailment.NOT_PROTECTED, Ailment.NOT_UNDERSTOOD):
            return
        unprotected = replace(demands, protect=False)
        lesser = [unprotected] if demands.protect else []
        if trouble.ailment is not Ailment.OVER_LIMIT:
            lesser.append(unprotected.quickest())
        for asked in lesser:
            if isinstance(offer := self._find_for(trouble, flow, asked), Offer):
                self._move(flow, offer, trouble)
                return
        if flow.traffic.has_mesh and not trouble.ailment.can_wait:
            # It leaves out the pairs that have no way even so, and the others go on.
            query = query_of(flow, unprotected.quickest())._replace(
                optional=set(flow.traffic.pairs)
            )
            may_preempt = self._transactions.may_preempt(flow)
            if isinstance(offer := self._offers.find_anew(flow, query, None, may_preempt), Offer):
                self._move(flow, offer, trouble)
                return
        has_nothing_to_lose = trouble.ailment is Ailment.NOT_DELIVERED and not flow.wanted_bps
        if has_nothing_to_lose or not trouble.ailment.can_wait:
            self._fall_back(flow, trouble)

    def _fall_back(self, flow: Flow, trouble: Trouble) -> None:
        """Go as best effort, if even that has a way."""
        wanted, plan = flow.wanted, plan_of(flow.wanted, flow)
        stay = plan.path if plan and trouble.ailment is not Ailment.NO_PATH else None
        for avoid in self._links_to_avoid(trouble, flow):
            if self._placer.place_unbooked(flow, stay, trouble.text, avoid):
                return
        # With no rules, its packets come to the controller, which can still deliver them.
        has_moved = wanted and wanted.traffic.place != flow.traffic.place
        if has_moved or (flow in self._chooser.setbacks and (wanted or flow.held)):
            self._placer.withdraw(flow)

    def _move(self, flow: Flow, offer: Offer, trouble: Trouble) -> bool:
        placement = query_of(flow).placement(offer.plan)
        if trouble.ailment.can_wait:
            self._chosen[flow] = placement
        claim = flow.contract.claim
        is_starting = flow.wanted is None and claim and claim.links == placement.links
        return self._placer.take(flow, offer, placement, "" if is_starting else trouble.text)

    def _find_detour(self, flow: Flow, demands: Demands) -> Offer | Refusal:
        if flow.wanted is None or flow.traffic.has_mesh:
            return self._find(flow, demands)
        traffic = flow.traffic
        request = traffic.src.dpid, traffic.dst.dpid, traffic.routers, demands, type(traffic)
        offer = self._find(flow, demands, self._detours.get(request))
        if isinstance(offer, Offer):
            self._detours[request] = offer.plan
        return offer

    def _links_to_avoid(self, trouble: Trouble, flow: Flow) -> list[frozenset[LinkKey]]:
        """A flow that must move may try even where its packets have vanished."""
        return self._blame.links_to_avoid(flow) if trouble.ailment.can_wait else [frozenset()]

    def _find_for(self, trouble: Trouble, flow: Flow, demands: Demands) -> Offer | Refusal:
        *safer, least = self._links_to_avoid(trouble, flow)
        for avoid in safer:
            if isinstance(offer := self._find(flow, demands, avoid=avoid), Offer):
                return offer
        return self._find(flow, demands, avoid=least)

    def _find(
        self,
        flow: Flow,
        demands: Demands,
        prefer: Plan | None = None,
        avoid: frozenset[LinkKey] = frozenset(),
    ) -> Offer | Refusal:
        query = query_of(flow, demands).avoiding(avoid)
        if flow.service and flow.is_in_need and (offer := self._offers.inherit(flow, query)):
            return offer
        prefer = prefer or plan_of(flow.aim.claim, flow) or present_plan(flow)
        return self._offers.find_anew(flow, query, prefer, self._transactions.may_preempt(flow))

    def _take_turn(self, flow: Flow, demands: Demands, offer: Offer) -> Offer | None:
        """This offer or another, on no link that has had its share of this sweep's moves."""
        assert flow.wanted
        taken = frozenset(key for key, percent in self._percent_taken.items() if percent >= 100)
        taken -= set(flow.wanted.links)
        if not taken.isdisjoint(offer.plan.path):
            other = self._find(flow, demands, avoid=taken | self._blame.links_to_avoid(flow)[-1])
            if isinstance(other, Refusal):
                return None
            offer = other
        for key in offer.plan.path:
            half = self._context.topology.links[key].capacity_mbps / 2
            share = demands.bandwidth_mbps / half or 1 / _UNBOOKED_MOVES_PER_LINK
            self._percent_taken[key] += max(1, round(100 * share))
        return offer
