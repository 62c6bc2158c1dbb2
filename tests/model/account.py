"""The oracle's own account of what the API has acknowledged, kept from requests and statuses.

It never takes a reservation's terms from an answer. Where a kill or a failing store leaves the
outcome of a request open, the next controller may have any of the versions that were asked for.
"""

import re
from dataclasses import dataclass, field, replace
from datetime import datetime
from math import inf

RESERVATIONS = "/v1/reservations"
_OF_ONE_REQUEST = ("dry_run", "may_preempt")


def seconds_of(time, otherwise=None):
    return datetime.fromisoformat(time).timestamp() if time else otherwise


def amount_of(quantity):
    """In Mbit/s or in ms."""
    number, prefix = re.fullmatch(r"([\d.]+)([kMG]?)(?:bps|ms)?", quantity).groups()
    return float(number) * {"k": 1e-3, "G": 1e3}.get(prefix, 1)


@dataclass(frozen=True)
class Terms:
    src: str
    dst: str
    match: dict
    bandwidth: str = "0Mbps"
    max_delay: str | None = None
    priority: int = 0
    protect: bool = False
    bidirectional: bool = False
    start: str | None = None
    end: str | None = None
    path: list | None = None
    via: list | None = None
    avoid: list | None = None
    name: str | None = None
    receivers: list | None = None
    burst: str | None = None
    guarantee: str | None = None

    @classmethod
    def of(cls, body):
        return cls(body["src"], body["dst"], body["match"]).changed_by(body)

    def changed_by(self, body):
        asked = {name: body[name] for name in body.keys() - _OF_ONE_REQUEST}
        unset = {name: getattr(Terms, name) for name, value in asked.items() if value is None}
        return replace(self, **asked | unset)

    @property
    def mbps(self):
        return amount_of(self.bandwidth)

    @property
    def burst_bytes(self):
        return self.burst and round(float(self.burst.removesuffix("kB")) * 1000)

    @property
    def limit_ms(self):
        return amount_of(self.max_delay) if self.max_delay else inf

    @property
    def span(self):
        return seconds_of(self.start, -inf), seconds_of(self.end, inf)

    def are_shown_by(self, flow):
        demands, shown = flow["demands"], span_of(flow)
        return (
            (self.mbps, self.priority) == (demands["bandwidth_mbps"], flow["priority"])
            and (self.protect, self.bidirectional) == (demands["protect"], flow["bidirectional"])
            and self.limit_ms == demands.get("max_delay_ms", inf)
            and (self.path, self.via) == (demands.get("path"), demands.get("via"))
            and self.guarantee == demands.get("guarantee")
            and self.burst_bytes == demands.get("burst_bytes")
            and bool(self.avoid) == ("avoid" in demands)
            and all(a == b or abs(a - b) < 0.002 for a, b in zip(self.span, shown, strict=True))
        )


def span_of(flow):
    return seconds_of(flow["start"], -inf), seconds_of(flow["end"], inf)


@dataclass(eq=False)
class Contract:
    terms: Terms
    agreed_at: float
    doubtful: list = field(default_factory=list)
    """The changes and releases that failed or are open, and yet may be in the store."""

    def versions(self):
        versions = [self.terms]
        for request in self.doubtful:
            versions += [terms.changed_by(request.body) for terms in versions if request.body]
        return versions

    @property
    def may_be_released(self):
        return any(request.method == "DELETE" for request in self.doubtful)


class Account:
    def __init__(self, client):
        self.world = client.world
        self.contracts = {}
        """By id."""
        self.ever_acknowledged = set()
        self.open_requests = []
        self._doubtful_posts = []
        self._expired = {}
        self._latest_time = -inf
        self._controller = self.world.controller

    def asked(self, request):
        if not request.url.startswith(RESERVATIONS) or request.is_dry_run:
            return
        self.open_requests.append(request)
        if request.method == "POST":
            self._doubtful_posts.append(request)
        elif contract := self.contract_of(request):
            contract.doubtful.append(request)

    def answered(self, request):
        if request not in self.open_requests:
            return
        self.open_requests.remove(request)
        contract = self.contract_of(request)
        doubtful = contract.doubtful if contract else self._doubtful_posts
        if request.status != 503 and request in doubtful:
            doubtful.remove(request)
        if request.status == 201:
            self._enter(request.response.json["id"], Terms.of(request.body))
        elif request.status == 200:
            assert contract, f"{request.url} was changed after it had ended"
            contract.terms = contract.terms.changed_by(request.body)
            if "start" in request.body:
                contract.agreed_at = self.world.wall_clock()
        elif request.status == 204 and contract:
            del self.contracts[request.flow_id]

    def contract_of(self, request):
        return self.contracts.get(request.flow_id)

    def is_changing(self, contract):
        return any(request in self.open_requests for request in contract.doubtful)

    def agrees_with(self, listed):
        """`listed` has the API's reservations by id. Those whose time is over leave the account."""
        if self._controller is not self.world.controller:
            self._follow_restart(listed)
        self._latest_time = max(self._latest_time, self.world.wall_clock())
        for flow_id, contract in list(self.contracts.items()):
            if flow := listed.get(flow_id):
                versions = contract.versions() if self.is_changing(contract) else [contract.terms]
                assert any(terms.are_shown_by(flow) for terms in versions), (contract.terms, flow)
            elif any(terms.span[1] <= self._latest_time for terms in contract.versions()):
                self._expired[flow_id] = self.contracts.pop(flow_id)
            else:
                is_leaving = contract.may_be_released and self.is_changing(contract)
                assert is_leaving, f"reservation {flow_id} is lost"
        strangers = listed.keys() - self.contracts.keys()
        assert not strangers, f"{strangers} were never acknowledged, or have ended"

    def _enter(self, flow_id, terms):
        self.contracts[flow_id] = Contract(terms, self.world.wall_clock())
        self.ever_acknowledged.add(flow_id)

    def _follow_restart(self, listed):
        self._controller = self.world.controller
        for flow_id in listed.keys() - self.contracts.keys():
            asked = listed[flow_id]["name"], listed[flow_id]["match"].get("dst_port")
            for request in self._doubtful_posts:
                if (request.body.get("name"), request.body["match"].get("dst_port")) == asked:
                    self._enter(flow_id, Terms.of(request.body))
            if flow_id in self._expired:  # its record outlasted it, and the clock was set back
                self.contracts[flow_id] = self._expired.pop(flow_id)
        for flow_id, contract in list(self.contracts.items()):
            if flow := listed.get(flow_id):
                shown = (terms for terms in contract.versions() if terms.are_shown_by(flow))
                contract.terms = next(shown, contract.terms)
            elif contract.may_be_released:
                del self.contracts[flow_id]
            else:
                contract.terms = min(contract.versions(), key=lambda terms: terms.span[1])
            contract.doubtful.clear()
        self.open_requests, self._doubtful_posts = [], []
