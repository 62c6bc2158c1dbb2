"""Switches, as people know them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


class SwitchNames:
    def __init__(self, switches: Iterable[Mapping[str, Any]]) -> None:
        """`switches` are the entries of /v1/switches."""
        names = {entry["dpid"]: entry["name"] for entry in switches if entry.get("name")}
        uses = Counter(names.values())  # Bridges on different machines are often all br0.
        self._names: dict[int, str] = {
            dpid: name if uses[name] == 1 else f"{name}#{_number(dpid)}"
            for dpid, name in names.items()
        }

    def of(self, dpid: int) -> str:
        return self._names.get(dpid) or _number(dpid)

    def port(self, at: Mapping[str, Any]) -> str:
        return f"{self.of(at['dpid'])}:{at['port']}"

    def path(self, dpids: Sequence[int]) -> str | None:
        return " > ".join(map(self.of, dpids)) or None


def _number(dpid: int) -> str:
    """As the configuration reads it: hardware's long ids are known by their hex digits."""
    return str(dpid) if dpid < 1 << 32 else f"{dpid:#018x}"
