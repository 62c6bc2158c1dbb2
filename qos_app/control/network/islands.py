"""The shape of a network that has other switches between ours.

An *island* is some of our switches that cables join. A *segment* is whatever else joins some of our
ports, such as a plain learning switch, and it may have hosts of its own. Islands and segments, with
the open ports between them, form a tree, so there is one way from any of them to any other.
"""

from dataclasses import dataclass, field

from qos_app.control.network.topology import Endpoint

Segment = tuple[Endpoint, ...]
"""Its open ports."""


@dataclass
class Islands:
    segments: dict[Endpoint, Segment] = field(default_factory=dict)
    """For every port on one, open or closed. Empty in most networks."""
    island_of: dict[int, int] = field(default_factory=dict)

    def is_closed(self, at: Endpoint) -> bool:
        return at in self.segments and at not in self.segments[at]

    def are_joined(self, dpid: int, other: int) -> bool:
        """Whether no segment lies between these two switches."""
        return self.island_of.get(dpid) == self.island_of.get(other)

    def share_a_segment(self, at: Endpoint, other: Endpoint) -> bool:
        return other in self.segments.get(at, ())

    def way_out(self, at: Endpoint, to: Endpoint) -> Endpoint | None:
        """The port by which a frame on the segment at `at` goes on towards `to`."""
        return next((port for port in self.segments[at] if self._leads_to(port, to)), None)

    def leaves_by(self, at: Endpoint, origin: Endpoint) -> bool:
        """Whether a broadcast that came in at `origin` should go out of this host port."""
        return self.way_out(at, origin) == at if at in self.segments else at != origin

    def ends(self, src: Endpoint, dst: Endpoint) -> tuple[Endpoint, Endpoint]:
        """Where traffic between hosts at these two ports first and last meets our switches."""
        if not self.segments:
            return src, dst
        if self.share_a_segment(src, dst):
            return src, src
        first = self.way_out(src, dst) if src in self.segments else None
        last = self.way_out(dst, src) if dst in self.segments else None
        return first or src, last or dst

    def may_hear(self, at: Endpoint, host_at: Endpoint) -> bool:
        """Whether a frame from a host at `host_at` would come in here, across a segment."""
        return at in self.segments and (
            self.share_a_segment(at, host_at) or self.way_out(at, host_at) not in (at, None)
        )

    def _leads_to(self, port: Endpoint, to: Endpoint) -> bool:
        pending = [port]
        for entered in pending:
            if to not in self.segments and self.are_joined(entered.dpid, to.dpid):
                return True
            for at, segment in self.segments.items():
                if at != entered and at in segment and self.are_joined(at.dpid, entered.dpid):
                    if to in segment:
                        return True
                    pending += (other for other in segment if other != at)
        return False
