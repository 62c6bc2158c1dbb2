"""The rules that an earlier run of the controller left for one flow, and where they lead."""

from dataclasses import dataclass, field

from qos_app.control.common.rules import ENTRIES, Kind, Rule
from qos_app.control.flows.flow import Flow
from qos_app.control.network.topology import Endpoint, LinkKey, Path, Topology

NOWHERE = frozenset[Endpoint]()


@dataclass(eq=False, slots=True)
class Trail:
    bandwidth_bps: int
    """What the flow had booked, if it had a booking."""
    reservation: Flow | None = None
    may_have_grown: bool = False
    """Its meter may let more through than it books, until it has new rules."""
    entry: Rule | None = None
    transit: dict[tuple[Endpoint, int | None], Rule] = field(default_factory=dict)
    """By where packets arrive, and the mark that they must have."""
    rules: list[Rule] = field(default_factory=list)
    """All of them. A range of ports has several at each hop, and one stands for those above."""
    presumed_at: frozenset[Endpoint] = NOWHERE

    @property
    def may_be_booked(self) -> bool:
        return self.bandwidth_bps > 0 and (not self.entry or self.entry.kind is Kind.BOOKED_ENTRY)

    def add(self, rule: Rule) -> None:
        assert rule.in_port is not None
        self.rules.append(rule)
        if rule.kind not in ENTRIES:
            self.transit[Endpoint(rule.dpid, rule.in_port), rule.match.dscp] = rule
        else:
            self.entry = rule

    def follow(self, first_port: int, topology: Topology) -> tuple[Path, Endpoint | None]:
        """The known links that the rules lead over, and the port that they last send to."""
        assert self.entry
        path: list[LinkKey] = []
        own = self.entry.match.dscp
        marks = own if self.entry.kind is Kind.BOOKED_ENTRY else 0, own, None
        out = Endpoint(self.entry.dpid, first_port)
        while (link := topology.leaving.get(out)) and link.key not in path:
            path.append(link.key)
            rule = next(filter(None, (self.transit.get((link.key.dst, m)) for m in marks)), None)
            if rule is None or not rule.out_ports:
                return tuple(path), None
            out = Endpoint(rule.dpid, rule.out_ports[0])
        return tuple(path), out

    def routes(self, topology: Topology) -> dict[Endpoint, Path]:
        """Of rules that copy packets: each port that they last send to, and the way there."""
        assert self.entry
        is_booked = self.entry.kind is Kind.BOOKED_ENTRY
        transit = {
            at: rule
            for (at, mark), rule in self.transit.items()
            if mark is None or bool(mark) == is_booked
        }
        routes: dict[Endpoint, Path] = {}
        forks: list[tuple[Rule, Path]] = [(self.entry, ())]
        for rule, path in forks:
            for out in (Endpoint(rule.dpid, port) for port in rule.out_ports):
                link = topology.leaving.get(out)
                if link and link.key not in path and link.key.dst in transit:
                    forks.append((transit[link.key.dst], (*path, link.key)))
                else:
                    routes[out] = path
        return routes
