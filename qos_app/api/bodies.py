"""What clients send."""

from typing import Any

from pydantic import ConfigDict, StrictBool, model_validator

from qos_app import routing
from qos_app.config import fields
from qos_app.config.traffic import Asking, Packets
from qos_app.control.pipeline.placement import ADMITTED_DSCP

MOST_RULES_PER_SWITCH = 96


def _describe_spellings(schema: dict[str, Any]) -> None:
    """Add what the validators accept beyond the types of the fields."""
    properties = schema["properties"]
    for name in ("bandwidth", "max_delay", "max_jitter", "max_loss"):
        properties[name]["anyOf"].append({"const": 0, "description": "Only 0 needs no unit."})
    properties["max_hops"]["anyOf"].append({"type": "string"})
    properties["algorithm"]["examples"] = list(routing.ALGORITHMS)
    properties["minimize"]["examples"] = ["hops", "cost", "delay", "jitter", "loss"]
    for name in properties.keys() - schema["required"]:
        properties[name].pop("default", None)
        if {"type": "null"} not in properties[name].get("anyOf", ()):
            properties[name] = {"anyOf": [properties[name], {"type": "null"}]}
    schema["examples"] = [
        {"src": "10.0.0.1", "dst": "10.0.0.2", "bandwidth": "6Mbps", "max_delay": "20ms"}
    ]


class PathRequest(Asking):
    """Traffic from one host to another, and what it asks of its path.

    Of `match`, only `vlan` bears on the path, since it says which hosts are meant.
    """

    model_config = ConfigDict(json_schema_extra=_describe_spellings)

    src: fields.Address
    dst: fields.Address
    protect: StrictBool = False
    match: Packets = Packets()

    @model_validator(mode="after")
    def _one_family(self) -> "PathRequest":
        if self.src.version != self.dst.version:
            raise ValueError("src and dst must both be IPv4 or both IPv6")
        return self


class ReservationRequest(PathRequest):
    """With no `match`, it covers every IP packet from src to dst."""

    @model_validator(mode="after")
    def _can_be_installed(self) -> "ReservationRequest":
        if self.src == self.dst:
            raise ValueError("src and dst must be two hosts")
        if self.match.dscp in (0, ADMITTED_DSCP):
            raise ValueError(
                f"match.dscp cannot be 0 or {ADMITTED_DSCP}: inside the network these packets "
                "would look like other admitted traffic; match them by protocol or port"
            )
        rules = len(self.match.selector().matches()) // 2  # one address family of the two
        if rules > MOST_RULES_PER_SWITCH:
            raise ValueError(
                f"these port ranges need {rules} rules on each switch, and at most "
                f"{MOST_RULES_PER_SWITCH} are allowed; give a range for one end only"
            )
        return self
