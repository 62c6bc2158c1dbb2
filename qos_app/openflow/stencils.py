"""Cookies and messages for the rules that most flows have: no meter, no group and no new tag.

Such a rule differs from one of an earlier flow only in its header fields. So the rest of its cookie
and of its message is cut from the first of its shape, and kept.
"""

from qos_app.control.common.match import Match
from qos_app.control.common.rules import Rule
from qos_app.openflow import cookies, encode
from qos_app.openflow.encode import Message

_MOST_SHAPES = 4096

_Stencil = tuple[Rule, int, int, bytes, bytes]


class Stencils:
    def __init__(self, table_id: int) -> None:
        self._table_id = table_id
        self._shapes: dict[object, _Stencil] = {}
        self._match: Match | None = None
        """The latest, which a flow's other rules have too."""
        self._fields, self._hash = b"", 0

    def fill_in(self, rule: Rule) -> tuple[Rule, int, Message]:
        """The first rule of its shape, and then what `cookie_of` and `add_rule` would give.

        It must match on some header field.
        """
        _, kind, priority, in_port, match, out_ports, _, dscp, queue, _, timeout, _, policer = rule
        if match is not self._match:
            self._match, self._fields = match, encode.header_fields(match)
            self._hash = cookies.hash_of_fields(self._fields)
        shape = kind, priority, in_port, out_ports, dscp, queue, timeout, policer, len(self._fields)
        first, rest, message_type, head, tail = self._shapes.get(shape) or self._cut(shape, rule)
        cookie = self._hash ^ rest
        return first, cookie, (message_type, cookie.to_bytes(8, "big") + head + self._fields + tail)

    def _cut(self, shape: object, rule: Rule) -> _Stencil:
        if len(self._shapes) >= _MOST_SHAPES:
            self._shapes.clear()
        message_type, body = encode.add_rule(rule, 0, None, None, self._table_id)
        head, _, tail = body[8:].rpartition(self._fields)
        self._shapes[shape] = rule, cookies.cookie_of(rule) ^ self._hash, message_type, head, tail
        return self._shapes[shape]
