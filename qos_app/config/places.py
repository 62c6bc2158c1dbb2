"""How people name switches, links and risks in `path`, `via` and `avoid`."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field, PlainValidator, WithJsonSchema

from qos_app.config import fields
from qos_app.control.common.settings import Place

MOST_WAYPOINTS, MOST_PLACES = 8, 256
LONGEST_RISK = 200
_LINK = re.compile(r"(\w+):(\d+)")
_FORMS = 'a switch such as 3, a link such as {"switch": 1, "port": 2} or "1:2", or a risk'


def _spelled(text: str) -> Place:
    """Anything that does not read as a switch or a link is a risk."""
    try:
        return fields.parse_dpid(text)
    except ValueError:
        if fields.HEX_OR_DECIMAL.fullmatch(text):
            raise
    if link := _LINK.fullmatch(text):
        return fields.parse_dpid(link[1]), fields.parse_port_number(link[2])
    if not 0 < len(text) <= LONGEST_RISK:
        raise ValueError(f"must be {_FORMS}, not {text[:20]!r}")
    return text


def _place(value: object) -> Place:
    if isinstance(value, str):
        return _spelled(value.strip())
    if not isinstance(value, dict):
        if isinstance(value, int) and not isinstance(value, bool):
            return fields.parse_dpid(value)
    elif value.keys() == {"risk"}:
        return _risk(value["risk"])
    elif len(switch := value.keys() - {"port"}) == 1 and switch <= {"switch", "dpid"}:
        dpid, port = fields.parse_dpid(value[switch.pop()]), value.get("port")
        return dpid if port is None else (dpid, fields.parse_port_number(port))
    raise ValueError(f"must be {_FORMS}, not {value!r}")


def _risk(value: object) -> str:
    """It may look like a switch, and is then avoided as {"risk": ...}."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"must be a name such as duct-7, not {value!r}")
    if not 0 < len(name := str(value).strip()) <= LONGEST_RISK:
        raise ValueError(f"must be a name of 1 to {LONGEST_RISK} characters")
    return name


def _each_once(switches: list[int]) -> list[int]:
    for number, dpid in enumerate(switches):
        if dpid in switches[:number]:
            raise ValueError(f"switch {dpid} is given twice")
    return switches


_SWITCH = {"anyOf": [{"type": "integer"}, {"type": "string"}]}
_PLACE = {
    "anyOf": [*_SWITCH["anyOf"], {"type": "object"}],
    "examples": [3, {"switch": 1, "port": 2}, "duct-7"],
}

Risk = Annotated[str, PlainValidator(_risk)]
Pinned = Annotated[list[fields.Dpid], Field(max_length=MOST_PLACES)]
Waypoints = Annotated[
    list[fields.Dpid], Field(max_length=MOST_WAYPOINTS), AfterValidator(_each_once)
]
Avoided = Annotated[
    list[Annotated[Place, PlainValidator(_place), WithJsonSchema(_PLACE)]],
    Field(max_length=MOST_PLACES),
]
