"""A switch's rules, meters and groups. They stay as the bytes that came, until someone looks."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from struct import Struct, pack, unpack_from
from time import monotonic

from benchmarks.controller.load import wire

Headers = dict[int, int]

_FLOW_MOD = Struct("!QQxB")
_ADD, _DELETE_STRICT, _DELETE_SHARED = 0, 4, 2
_ALL_BITS = (1 << 64) - 1
_FAMILY_SHIFT = 48
_ALL_METERS = 0xFFFFFFFF
# What each flow's counters claim that it sends. One that sent nothing would be taken for idle.
_PACKETS_PER_SECOND, _PACKET_BYTES = 40, 160
_USES_METER = pack("!H", wire.METER)
_IS_LLDP = pack("!HBBH", 0x8000, wire.ETH_TYPE << 1, 2, 0x88CC)
_HAS_SOURCE_PORT = pack("!HBB", 0x8000, wire.UDP_SRC << 1, 2)


class Rule(bytes):
    """The body of the flow-mod that added it."""

    __slots__ = ()

    @property
    def cookie(self) -> int:
        return int.from_bytes(self[:8], "big")

    @property
    def is_added(self) -> bool:
        return self[17] == _ADD

    @property
    def can_go_idle(self) -> bool:
        return self[18:20] != b"\0\0"

    @property
    def priority(self) -> int:
        return self[22] << 8 | self[23]

    @property
    def reports_removal(self) -> bool:
        return bool(self[37] & 1)

    @property
    def match(self) -> bytes:
        return self[40 : 40 + ((self[42] << 8 | self[43]) + 7 & ~7)]

    @property
    def key(self) -> bytes:
        return self[22:24] + self.match

    @property
    def instructions(self) -> bytes:
        return self[40 + len(self.match) :]

    def listing(self, packets: int) -> bytes:
        priority, timeouts, flags = self[22:24], self[18:22], self[36:38]
        head = pack("!H10x2s4s2s4x8s", len(self) + 8, priority, timeouts, flags, self[:8])
        return head + pack("!QQ", packets, packets * _PACKET_BYTES) + self[40:]

    def removal(self, reason: int) -> bytes:
        head = pack("!8s2sB9x4s16x", self[:8], self[22:24], reason, self[18:22])
        return wire.message(wire.FLOW_REMOVED, 0, head + self.match)


class Table:
    def __init__(self) -> None:
        self.rules: dict[bytes, Rule] = {}
        self.meters: dict[int, bytes] = {}
        self.groups: dict[int, bytes] = {}
        self.probes_caught = 0
        self.times_listed: Counter[int] = Counter()
        """Of each family of cookies."""
        self._rules_since: dict[int, float] = {}
        self._meters_since: dict[int, float] = {}
        self._metered: defaultdict[bytes, dict[bytes, Rule]] = defaultdict(dict)
        # By a cookie's top bits first, since polls ask for one such family.
        self._by_cookie: defaultdict[int, dict[int, Rule]] = defaultdict(dict)

    def change_rule(self, body: bytes) -> Rule | None:
        """Returns the rule that it deleted, if any."""
        cookie, mask, command = _FLOW_MOD.unpack_from(body)
        family = self._by_cookie[cookie >> _FAMILY_SHIFT]
        if command == _ADD:
            rule = Rule(body)
            key = rule.key
            if old := self.rules.get(key):
                self.remove(old)
            self.rules[key] = family[cookie] = rule
            if (first := rule.instructions[:8]).startswith(_USES_METER):
                self._metered[first][key] = rule
            if _HAS_SOURCE_PORT in key:
                self._rules_since[cookie] = monotonic()
            return None
        if command != _DELETE_STRICT or mask != _ALL_BITS:
            raise NotImplementedError("simulated switches delete only strictly, and by cookie")
        if deleted := family.get(cookie):
            self.remove(deleted)
        return deleted

    def change_meter(self, body: bytes) -> None:
        self._change(self.meters, wire.METER, body)
        self._meters_since[wire.word(body, 4)] = monotonic()

    def change_group(self, body: bytes) -> None:
        self._change(self.groups, wire.GROUP, body)

    def _change(self, shared: dict[int, bytes], use: int, body: bytes) -> None:
        """They are listed as they were added, with a length in place of the command."""
        number = wire.word(body, 4)
        if body[1] != _DELETE_SHARED:
            shared[number] = pack("!H", len(body)) + body[2:]
        elif shared.pop(number, None):  # its rules go with it
            named = pack("!HHI", use, 8, number)
            near = self._metered.pop(named, {}) if use == wire.METER else self.rules
            for rule in [r for key, r in near.items() if self.rules.get(key) is r and named in r]:
                self.remove(rule)

    def remove(self, rule: Rule) -> None:
        del self.rules[rule.key]
        self._by_cookie[rule.cookie >> _FAMILY_SHIFT].pop(rule.cookie, None)

    def select(self, cookie: int, mask: int) -> Iterator[Rule]:
        if mask == _ALL_BITS:
            return filter(None, [self._by_cookie[cookie >> _FAMILY_SHIFT].get(cookie)])
        is_one_family = mask >> _FAMILY_SHIFT == 0xFFFF
        rules = self._by_cookie[cookie >> _FAMILY_SHIFT] if is_one_family else self.rules
        return (rule for rule in rules.values() if not (rule.cookie ^ cookie) & mask)

    def listings(self, cookie: int, mask: int) -> list[bytes]:
        self.times_listed[cookie] += mask >> _FAMILY_SHIFT == 0xFFFF and mask != _ALL_BITS
        return [rule.listing(self._met(rule)) for rule in self.select(cookie, mask)]

    def meter_counters(self, asked: int) -> Iterator[bytes]:
        """No meter drops anything."""
        for number in self.meters if asked == _ALL_METERS else self.meters.keys() & {asked}:
            packets = self._sent(self._meters_since.get(number))
            yield pack("!IH6xIQQ24x", number, 56, 1, packets, packets * _PACKET_BYTES)

    def _met(self, rule: Rule) -> int:
        if since := self._rules_since.get(rule.cookie):
            return self._sent(since)
        return self.probes_caught if _IS_LLDP in rule else 0

    def _sent(self, since: float | None) -> int:
        return 0 if since is None else int((monotonic() - since) * _PACKETS_PER_SECOND)

    def look_up(self, headers: Headers) -> Rule | None:
        """Slow: for checks after the timing."""
        matching = (
            rule
            for rule in self.rules.values()
            if all(
                field in headers and headers[field] & mask == value
                for field, value, mask in wire.match_fields(rule.match)
            )
        )
        return max(matching, key=lambda rule: rule.priority, default=None)

    def apply(self, rule: Rule, headers: Headers, live_ports: set[int]) -> list[int]:
        """Rewrite the headers as the rule says, and return the ports that the packet leaves by."""
        ports: list[int] = []
        for kind, body in wire.items(rule.instructions):
            if kind == wire.METER and wire.word(body) not in self.meters:
                return []
            if kind == wire.APPLY_ACTIONS:
                ports += self._act(body[4:], headers, live_ports)
        return ports

    def _act(self, actions: bytes, headers: Headers, live_ports: set[int]) -> Iterator[int]:
        for kind, body in wire.items(actions):
            if kind == wire.SET_FIELD:
                headers[body[2] >> 1] = int.from_bytes(body[4 : 4 + body[3]], "big")
            elif kind == wire.GROUP:
                yield from self._act(self._live_bucket(body, live_ports), headers, live_ports)
            elif kind == wire.OUTPUT and (port := wire.word(body)) != headers[wire.IN_PORT]:
                yield headers[wire.IN_PORT] if port == wire.BACK_OUT else port

    def _live_bucket(self, action: bytes, live_ports: set[int]) -> bytes:
        group, at = self.groups.get(wire.word(action), b""), 8
        while at < len(group):
            size, watched = unpack_from("!H2xI", group, at)
            if watched in live_ports:
                return group[at + 16 : at + size]
            at += size
        return b""
