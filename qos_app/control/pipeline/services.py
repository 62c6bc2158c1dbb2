"""Which service a packet belongs to, and which other packets are the same flow."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from qos_app.control.common.match import MULTICAST, Match, Selector
from qos_app.control.common.settings import Service

_DSCP = Match._fields.index("dscp")
_MOST_NUMBERS = 80_000


class Verdict(NamedTuple):
    service: Service | None
    match: Match
    """Every packet that matches gets this same verdict, unless it has one of `other_dscps`."""
    other_dscps: tuple[int, ...] = ()


class Classifier:
    def __init__(self, services: Sequence[Service], watched: Sequence[Selector] = ()) -> None:
        """`watched` are the packets that come to us besides those of services."""
        selectors = [*(service.selector for service in services), *watched]
        self._services = [(service, replace(service.selector, dscp=None)) for service in services]
        self._of_groups = [each for each in self._services if each[0].is_multicast]
        self._numbers: dict[object, object] = {}
        self._punted = [selector.widened() for selector in selectors]
        self._portless = [
            replace(selector, protocol=None, src_ports=None, dst_ports=None)
            for selector in selectors
            if selector.misses_fragments
        ]

    def classify(self, headers: Match) -> Verdict:
        """The first service that matches wins. A conversation is one flow for each service."""
        if headers.protocol is None:
            return Verdict(None, headers)
        found, other_dscps = None, {}
        is_to_group = isinstance(headers.eth_dst, int) and headers.eth_dst & MULTICAST
        for service, but_for_dscp in self._of_groups if is_to_group else self._services:
            if not but_for_dscp.covers(headers):
                continue
            if (dscp := service.selector.dscp) is None:
                found = service
                break
            if dscp == headers.dscp:
                return Verdict(service, headers)
            other_dscps[dscp] = service
        if found is None and not self._is_punted(headers):
            pair = Match(headers.eth_dst, headers.eth_src, headers.eth_type, tag=headers.tag)
            return Verdict(None, pair)
        # A rule for the pair of hosts would lie below the rule that sent this packet here.
        return Verdict(found, self._without_dscp(headers), tuple(other_dscps))

    def _without_dscp(self, headers: Match) -> Match:
        """Flows share the numbers that they have in common, which saves 20 MB on 100,000."""
        if len(self._numbers) > _MOST_NUMBERS:
            self._numbers.clear()
        fields = *headers[:_DSCP], None, *headers[_DSCP + 1 :]
        return Match._make(map(self._numbers.setdefault, fields, fields))

    def _is_punted(self, headers: Match) -> bool:
        selectors = self._punted + self._portless if headers.is_fragment else self._punted
        return any(selector.covers(headers) for selector in selectors)


@lru_cache(1)
def punted_matches(selectors: tuple[Selector, ...]) -> tuple[Match, ...]:
    """The packets that may be a service's, as far as any switch can tell."""
    whole = (match for selector in selectors for match in selector.widened().matches())
    pieces = (match for s in selectors if s.misses_fragments for match in s.fragments())
    return tuple(dict.fromkeys([*whole, *pieces]))
