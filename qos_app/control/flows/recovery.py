"""Picks up, after a restart, the flows that the switches are still carrying.

A stored reservation is installed once its links are found again; its rules come out the same as
those on the switches, so nothing changes there. Any other flow is read off the switches: its
entry rule says what it is, and its other rules which way it goes.
"""

from collections.abc import Iterable

from qos_app.control.common.match import Address, Match, address_of
from qos_app.control.common.rules import ENTRIES, Kind, Priority, Rule
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.flow import Flow
from qos_app.control.flows.forwarding import Forwarding
from qos_app.control.flows.watch import Watch
from qos_app.control.hosts.learning import Learning
from qos_app.control.network.context import Context
from qos_app.control.network.topology import Endpoint, LinkKey, Path, Role, switches_of

# Open vSwitch waits up to 8 s between attempts to reconnect.
PATIENCE = 12.0
_LINK_PATIENCE = 3.0
_STEP = 0.2


class Recovery:
    def __init__(
        self,
        context: Context,
        admission: Admission,
        learning: Learning,
        forwarding: Forwarding,
        watch: Watch,
    ) -> None:
        self._context = context
        self._topology = context.topology
        self._admission = admission
        self._learning = learning
        self._forwarding = forwarding
        self._watch = watch
        self._started_at = context.now
        self._restoring = [flow for flow in context.flows.by_id.values() if flow.is_restoring]
        self._entries: list[Rule] = []
        self._transit: dict[tuple[Endpoint, Match], Rule] = {}
        self._host_ports: set[Endpoint] = set()
        self._last_inherited_at = context.now
        context.schedule.every(lambda: _STEP, self._step)

    def inherit(self, rules: Iterable[Rule]) -> None:
        for rule in rules:
            if rule.in_port is None:
                continue
            self._last_inherited_at = self._context.now
            at = Endpoint(rule.dpid, rule.in_port)
            if rule.kind is Kind.TRANSIT:
                self._transit[at, rule.match._replace(dscp=None)] = rule
            elif rule.kind is not Kind.TREE:
                self._host_ports.add(at)
            if rule.kind in ENTRIES and rule.priority < Priority.RESERVATION:
                self._entries.append(rule)

    def _step(self) -> None:
        self._restoring = [flow for flow in self._restoring if not self._resume(flow)]
        self._entries = [rule for rule in self._entries if not self._adopt(rule)]
        if not self._entries and self._context.now - self._last_inherited_at > PATIENCE:
            self._transit.clear()
            self._host_ports.clear()

    def _resume(self, flow: Flow) -> bool:
        """False while there is reason to wait."""
        if flow not in self._context.flows:
            return True
        switches = switches_of(flow.src, flow.links)
        is_whole = (
            flow.path is not None
            and self._topology.first_gap(flow.links) is None
            and all(self._topology.has_role(end, Role.EDGE) for end in (flow.src, flow.dst))
        )
        if not is_whole and self._may_yet_appear(switches, self._started_at):
            return False
        flow.is_restoring = False
        if is_whole and not flow.install_failure:
            for mac, at, ip in zip(flow.macs, (flow.src, flow.dst), flow.addresses, strict=True):
                self._recall_host(mac, at, ip)
            self._admission.install(flow)
        else:
            flow.install_failure = "its rules are not installed"
            self._watch.rescue([flow])
        return True

    def _adopt(self, entry: Rule) -> bool:
        """False while there is reason to wait."""
        headers, context = entry.match, self._context
        assert entry.in_port is not None
        src = Endpoint(entry.dpid, entry.in_port)
        path, dst = self._trace(entry)
        is_dropped = not entry.out_ports and headers.eth_dst in context.hosts.by_mac
        if (dst is None and not is_dropped) or not self._topology.has_role(src, Role.EDGE):
            if context.now - self._last_inherited_at < PATIENCE and not self._is_cut(entry, path):
                return False
            if not self._topology.has_role(src, Role.EDGE):
                return True
        assert isinstance(headers.eth_src, int)
        assert isinstance(headers.eth_dst, int)
        for mac, at, ip in (
            (headers.eth_src, src, headers.src),
            (headers.eth_dst, dst, headers.dst),
        ):
            if at is not None:
                address = address_of(headers.eth_type, ip) if isinstance(ip, int) else None
                self._recall_host(mac, at, address)
        source, target = (context.hosts.by_mac.get(m) for m in (headers.eth_src, headers.eth_dst))
        service, match = self._forwarding.classifier.classify(headers)
        if (
            source
            and target
            and source.at == src != target.at
            and match not in context.flows.by_match
        ):
            flow = self._admission.new_flow(match, src, target.at, service)
            prefer = path if target.at == dst else None
            if service and entry.kind is Kind.REFUSED_ENTRY:
                self._admission.refuse(flow, "it was refused before the restart", prefer)
                # Those that had the bandwidth get it back first, wherever they enter.
                flow.next_try = self._started_at + PATIENCE
            else:
                self._admission.start(flow, prefer)
        return True

    def _trace(self, entry: Rule) -> tuple[Path, Endpoint | None]:
        """The links that the inherited rules lead over, and the host port if they reach one."""
        path: list[LinkKey] = []
        rule: Rule | None = entry
        while rule and rule.out_ports:
            out = Endpoint(rule.dpid, rule.out_ports[0])
            if out in self._host_ports and self._topology.has_role(out, Role.EDGE):
                return tuple(path), out
            link = self._topology.leaving.get(out)
            if link is None or link.key in path:
                break
            path.append(link.key)
            rule = self._transit.get((link.key.dst, entry.match._replace(dscp=None)))
        return tuple(path), None

    def _is_cut(self, entry: Rule, traced: Path) -> bool:
        """Whether the rules end at a port that is down, so that waiting would only lose packets."""
        match = entry.match._replace(dscp=None)
        last = self._transit.get((traced[-1].dst, match)) if traced else entry
        ports = [Endpoint(last.dpid, port) for port in last.out_ports] if last else []
        is_down = any(self._topology.has_role(at, Role.DOWN) for at in ports)
        return is_down and self._context.now - self._last_inherited_at > _LINK_PATIENCE

    def _may_yet_appear(self, switches: list[int], since: float) -> bool:
        now = self._context.now
        if not all(map(self._topology.is_connected, switches)):
            return now - since < PATIENCE
        newest = max(self._topology.switches[dpid].since for dpid in switches)
        return now - newest < _LINK_PATIENCE and now - since < PATIENCE + _LINK_PATIENCE

    def _recall_host(self, mac: int, at: Endpoint, address: Address | None) -> None:
        """What the host itself has told us since the restart is newer, and stands."""
        hosts = self._context.hosts
        known = hosts.by_mac.get(mac)
        if known is None or known.at == at:
            self._learning.see(mac, at, None if address in hosts.by_address else address)
