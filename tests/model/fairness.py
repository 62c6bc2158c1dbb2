"""Judges who gets what, by the account, the switches' tables, the cables and brute force.

An acknowledged reservation loses its booking only to a fault or to a higher priority. A refusal,
a victim and a degraded flow each need a reason that can be confirmed from outside.
"""

from collections import defaultdict
from math import inf

from tests.model.account import RESERVATIONS, Account, Terms, span_of
from tests.model.journey import follow
from tests.model.oracle import links_of
from tests.model.possibilities import Possibilities

AFTERMATH = 4
"""How long a fault may still show after it is mended, in seconds."""
RECOVERY = 25
"""How long after a restart its predecessor's rules may be in the way."""
LATEST_START, LEAD = 0.15, 0.35
LONGEST_RETRY = 35


class Fairness:
    def __init__(self, oracle):
        self.oracle, self.api, self.world = oracle, oracle.client, oracle.world
        self.account = Account(self.api)
        self.api.on_request, self.api.on_answer = self._asked, self._answered
        self._when_asked = {}
        self._harmed_until = {}
        """By switch or cable."""
        self.disturbed_at = self.restarted_at = -inf
        self._looked_at = self._seen_at = -inf
        """The last is by the wall clock."""
        self._places = {}
        """The switches and cables of each reservation, when it was last seen."""
        self._excused = set()
        """The reservations that have had cause to lose their booking, and not got over it."""
        self._uprooted = set()
        """Those that have ever had such cause. They may be on links that they only borrow."""
        self._contenders = {}
        """By priority: when a flow was last seen to be after bandwidth."""
        self._priorities = defaultdict(set)
        """All that each flow has been seen with."""
        self.talkers = set()
        """(sender, port) of the traffic that the test keeps sending, so that it is never idle."""
        self._owed_at = -inf
        """When a reservation was last seen to be starting, or to be getting over a loss."""

    # What the test has done to the network.

    def harm(self, *places, seconds=inf):
        self.disturbed_at = self.world.now
        for place in places:
            until = self._harmed_until.get(place, -inf)
            self._harmed_until[place] = max(until, self.world.now + seconds + AFTERMATH)

    def mended(self):
        if inf in self._harmed_until.values():
            self.disturbed_at = self.world.now
        over = self.world.now + AFTERMATH
        self._harmed_until = {place: min(at, over) for place, at in self._harmed_until.items()}

    def restarted(self):
        self.disturbed_at = self.restarted_at = self.world.now
        # As after any change that fails, the switches may have the rules that it asked for.
        self._excused |= {request.flow_id for request in self.account.open_requests}

    @property
    def harmed(self):
        return {place for place, until in self._harmed_until.items() if self._looked_at < until}

    @property
    def harmed_switches(self):
        return self.harmed & self.world.switches.keys()

    # Judgements.

    def always(self):
        flows = self.oracle.always()
        listed = {flow["id"]: flow for flow in flows if flow["kind"] == "reservation"}
        if self.account.open_requests:  # flows lists those that are not acknowledged yet
            listed = {flow["id"]: flow for flow in self.api.get(RESERVATIONS)}
        self.account.agrees_with(listed)
        self._note_contenders(flows)
        for flow_id, flow in listed.items():
            self._keeps_its_booking(flow, self.account.contracts[flow_id], flows)
        for flow in flows:
            if flow["preempted_by"]:
                self._taker_had_the_right(flow)
        self._seen_at, self._looked_at = self.world.wall_clock(), self.world.now
        return flows

    def at_rest(self):
        self.oracle.at_rest(are_switches_sound=not self.harmed_switches)
        self._bookings_are_of_contracts()
        deadline = self.world.now + LONGEST_RETRY
        while complaint := self._first_without_a_reason():
            assert self.world.now < deadline, complaint
            self.world.run(1)
            self.always()

    def _keeps_its_booking(self, flow, contract, flows):
        flow_id, harmed = flow["id"], self.harmed
        places = self._places_of(flow)
        is_touched = not harmed.isdisjoint(places | self._places.get(flow_id, places))
        self._places[flow_id] = places
        is_recovering = self.world.now - self.restarted_at < RECOVERY
        is_changing = self.account.is_changing(contract)
        is_under_way = flow["state"] == "installing" or is_changing or self._is_starting(contract)
        if is_touched or (is_under_way and harmed) or self._is_outranked(flow, flows):
            self._excused.add(flow_id)
            self._uprooted.add(flow_id)
        elif is_recovering and self._is_starting(contract):
            self._excused.add(flow_id)
        elif flow["state"] in ("active", "scheduled") and not flow["reason"]:
            self._excused.discard(flow_id)
        if any("drains" in request.url for request in self.api.requests) and flow["reason"]:
            self._uprooted.add(flow_id)
        terms, now = contract.terms, self.world.wall_clock()
        is_in_force = self._start_of(contract) + LATEST_START < now < terms.span[1] - 0.001
        if is_changing or not (is_in_force and terms.mbps) or self._is_booked(flow, terms):
            return
        if flow_id in self._uprooted and self._was_only_borrowing():
            self._excused.add(flow_id)
        assert flow_id in self._excused, f"it lost its booking to no fault and no better: {flow}"

    def _is_starting(self, contract):
        is_due = contract.terms.span[0] - LEAD < self.world.wall_clock()
        return is_due and self._seen_at < self._start_of(contract) + LATEST_START

    def _start_of(self, contract):
        """One that is agreed just before its start has as long as any other to get ready."""
        start = contract.terms.span[0]
        return max(start, contract.agreed_at + LEAD) if contract.agreed_at < start else start

    def _is_outranked(self, flow, flows):
        """A higher one is after bandwidth, or has just got some on one of its links."""
        higher = (at for level, at in self._contenders.items() if level > flow["priority"])
        if max(higher, default=-inf) > self._looked_at - 0.5:
            return True
        links = set(links_of(flow))
        return flow["state"] != "active" and any(
            other["priority"] > flow["priority"] and not links.isdisjoint(links_of(other))
            for other in flows
        )

    def _was_only_borrowing(self):
        """An equal has a right to what it borrowed: that one's time has come, or its own path."""
        return self._owed_at > self._looked_at - 0.5

    def _note_contenders(self, flows):
        now = self.world.now
        for request in self.account.open_requests:
            self._contenders[(request.body or {}).get("priority", 0)] = now
        for flow in flows:
            self._priorities[flow["id"]].add(flow["priority"])
            is_due = span_of(flow)[0] - LEAD < self.world.wall_clock()
            was_there = self._places.get(flow["id"]) == self._places_of(flow)
            if flow["demands"] and is_due and (flow["state"] != "active" or not was_there):
                self._contenders[flow["priority"]] = now
            if flow["kind"] == "service":
                self._places[flow["id"]] = self._places_of(flow)
            elif contract := self.account.contracts.get(flow["id"]):
                is_back = flow["id"] in self._excused and flow["state"] != "scheduled"
                if is_back or self._is_starting(contract):
                    self._owed_at = now

    def _is_booked(self, flow, terms):
        src, _, frame = self.oracle.sample_of(flow)
        journey = follow(self.world, src, frame, as_if_mended=True)
        if self.world.switches[src.at[0]].has_meters:
            return bool(journey.meter) and journey.meter[2] >= terms.mbps * 1000
        return all(dscp for _, _, dscp in journey.hops)

    def _places_of(self, flow):
        src, dst, _ = self.oracle.sample_of(flow)
        ends = [at for link in links_of(flow) for at in link]
        cables = {self.world.plugged[at] for at in ends}
        return cables | {dpid for dpid, _ in (src.at, dst.at, *ends)}

    def _taker_had_the_right(self, victim):
        """An equal has it only against one that was borrowing."""
        taker = victim["preempted_by"]
        if len(taker) == 16:  # a service's flow, which the account does not know
            return
        assert taker in self.account.ever_acknowledged, f"no such taker: {victim}"
        lead = max(self._priorities[taker]) - min(self._priorities[victim["id"]])
        may_borrow = victim["kind"] == "service" or victim["id"] in self._uprooted
        assert lead > 0 or (lead == 0 and may_borrow), f"its taker is no better: {victim}"

    def _bookings_are_of_contracts(self):
        """So they can be believed where they are the reason for a refusal.

        A switch that has lost its controller goes on policing by the terms that it last heard.
        """
        away = {
            dpid for dpid, connection in self.world.connections.items() if not connection.is_open
        }
        for entries in Possibilities(self).bookings.values():
            for entry in entries:
                if entry["kind"] == "reservation" and not away & self._places[entry["flow"]]:
                    terms = self.account.contracts[entry["flow"]].terms
                    assert entry["bandwidth_mbps"] == terms.mbps, (entry, terms)

    def _first_without_a_reason(self):
        self.always()
        flows = {flow["id"]: flow for flow in self.api.get("/v1/flows")}
        for flow_id, contract in self.account.contracts.items():
            flow = flows[flow_id]
            if flow["state"] != "degraded":
                assert flow["preempted_by"] is None, flow
                continue
            assert flow["reason"], flow
            if way := Possibilities(self).way_for(contract.terms, flow_id, has_begun=True):
                return f"it is degraded, though {way} would do: {flow}"
        for flow in flows.values():
            if flow["kind"] == "service" and flow["state"] in ("degraded", "refused"):
                assert flow["reason"], flow
                is_sending = (flow["match"]["src"], flow["match"]["src_port"]) in self.talkers
                if is_sending and (way := self._way_for_a_service(flow)):
                    return f"it is {flow['state']}, though {way} would do: {flow}"
        return None

    def _way_for_a_service(self, flow):
        demands = flow["demands"]
        terms = Terms(
            *(flow["match"][end] for end in ("src", "dst")),
            flow["match"],
            bandwidth=f"{demands['bandwidth_mbps']}Mbps",
            max_delay=demands.get("max_delay_ms") and f"{demands['max_delay_ms']}ms",
            priority=flow["priority"],
            protect=demands["protect"],
            avoid=[place["switch"] for place in demands.get("avoid", ())],
        )
        return Possibilities(self).way_for(terms, flow["id"], has_begun=True)

    def _asked(self, request):
        self._when_asked[request] = self._state()
        self.account.asked(request)

    def _state(self):
        terms = [contract.terms for contract in self.account.contracts.values()]
        return terms, [switch.changes for switch in self.world.switches.values()]

    def _answered(self, request):
        contract = self.account.contract_of(request)
        # One that is decided in slices may be refused for how things were when it came.
        is_as_asked = self._when_asked.pop(request, None) == self._state()
        is_alone = is_as_asked and self.account.open_requests in ([], [request])
        self.account.answered(request)
        if not request.url.startswith(RESERVATIONS) or request.method == "DELETE":
            return
        if request.status == 503 and contract:  # a failed change's rules take a moment to go
            self._excused.add(request.flow_id)
        elif request.status in (200, 201) and not request.is_dry_run:
            made = request.response.json
            self._contenders[made["priority"]] = self.world.now
            self._priorities[made["id"]].add(made["priority"])
            self._only_those_allowed_are_preempted(request)
        elif request.status == 409 and is_alone and (contract or request.method == "POST"):
            terms = contract.terms.changed_by(request.body) if contract else Terms.of(request.body)
            self._refusal_has_a_reason(request, terms)

    def _only_those_allowed_are_preempted(self, request):
        if request.method == "POST" and "may_preempt" in request.body and not self.harmed:
            taker = request.response.json["id"]
            victims = {f["id"] for f in self.api.get("/v1/flows") if f["preempted_by"] == taker}
            assert victims <= set(request.body["may_preempt"]), request

    def _refusal_has_a_reason(self, request, terms):
        """It is judged only while nothing is on its way, since that holds bandwidth too."""
        if self.world.now - self.restarted_at < RECOVERY or self.harmed_switches:
            return
        if self.api.get("/v1/flows?state=installing"):
            return
        may_take = "may_preempt" not in request.body
        way = Possibilities(self).way_for(terms, request.flow_id, may_take=may_take)
        assert not way, (
            f"{request.body} was refused, though {way} would do: {request.response.json}"
        )
