"""Which service a packet belongs to, and which other packets are the same flow."""

from collections.abc import Sequence
from dataclasses import replace

from qos_app.control.common.match import Match
from qos_app.control.common.settings import Service


class Classifier:
    def __init__(self, services: Sequence[Service]) -> None:
        self._services = [(service, replace(service.selector, dscp=None)) for service in services]
        self._punted = [service.selector.widened() for service in services]

    def splits_by_dscp(self, match: Match) -> bool:
        """Whether a flow's match leaves out a DSCP that its service depends on."""
        if match.protocol is None or match.dscp is not None:
            return False
        return self.classify(match._replace(dscp=0))[1].dscp is not None

    def classify(self, headers: Match) -> tuple[Service | None, Match]:
        """The first service that matches, and a match whose packets all get that same answer."""
        if headers.protocol is None:
            return None, headers
        found, dscp_matters = None, False
        for service, but_for_dscp in self._services:
            if but_for_dscp.covers(headers):
                dscp_matters |= service.selector.dscp is not None
                if service.selector.dscp in (None, headers.dscp):
                    found = service
                    break
        if found is None and not any(selector.covers(headers) for selector in self._punted):
            return None, Match(headers.eth_dst, headers.eth_src, headers.eth_type)
        # A rule for the pair of hosts would lie below the rule that sent this packet here.
        return found, headers if dscp_matters or found is None else headers._replace(dscp=None)
