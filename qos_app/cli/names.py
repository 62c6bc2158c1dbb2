"""Switches, as people know them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from qos_app.errors import InputError

Place = dict[str, Any]
"""As the API writes it: a `switch`, a `switch` and `port`, or a `risk`."""


class SwitchNames:
    def __init__(self, switches: Iterable[Mapping[str, Any]]) -> None:
        """`switches` are the entries of /v1/switches."""
        self._given = {entry["dpid"]: entry.get("name") for entry in switches}
        uses = Counter(self._given.values())  # Bridges on different machines are often all br0.
        self._names: dict[int, str] = {
            dpid: name if uses[name] == 1 else f"{name}#{_number(dpid)}"
            for dpid, name in self._given.items()
            if name
        }

    def of(self, dpid: int) -> str:
        return self._names.get(dpid) or _number(dpid)

    def port(self, at: Mapping[str, Any]) -> str:
        return f"{self.of(at['dpid'])}:{at['port']}"

    def path(self, dpids: Sequence[int]) -> str | None:
        return " > ".join(map(self.of, dpids)) or None

    def place(self, place: Mapping[str, Any]) -> str:
        if "risk" in place:
            return f"risk:{place['risk']}"
        port = place.get("port")
        return self.of(place["switch"]) + ("" if port is None else f":{port}")

    def all(self) -> list[str]:
        return [self.of(dpid) for dpid in self._given]

    def find(self, text: str) -> Place | None:
        """A switch, or SWITCH:PORT. What we print wins, so a name may look like a number."""
        if (dpid := self._dpid(text)) is not None:
            return {"switch": dpid}
        switch, _, port = text.rpartition(":")
        if port.isascii() and port.isdigit() and (dpid := self._dpid(switch)) is not None:
            return {"switch": dpid, "port": int(port[:20])}
        return None

    def require(self, text: str) -> Place:
        if place := self.find(text):
            return place
        close = get_close_matches(text.partition(":")[0], self.all(), 1)
        hint = f"did you mean {close[0]!r}?" if close else "`qos-app links` shows their names"
        raise InputError(f"{text!r} is neither a switch nor SWITCH:PORT; {hint}")

    def _dpid(self, text: str) -> int | None:
        for fold in (str, str.casefold):
            for dpid in self._given:
                if fold(self.of(dpid)) == fold(text):
                    return int(dpid)
        if sharing := [self.of(dpid) for dpid, name in self._given.items() if name == text]:
            raise InputError(f"{text!r} may be any of {', '.join(map(repr, sharing))}")
        from qos_app.config.fields import parse_dpid

        try:
            return parse_dpid(text)
        except ValueError:
            return None


def _number(dpid: int) -> str:
    """As the configuration reads it: hardware's long ids are known by their hex digits."""
    return str(dpid) if dpid < 1 << 32 else f"{dpid:#018x}"
