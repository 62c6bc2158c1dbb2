"""What the named attributes of GraphML, GML, node-link JSON and CSV files mean."""

import math
import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache

from qos_app.errors import InputError
from qos_app.formats.draft import Draft, DraftNode, Place, tidy
from qos_app.formats.line_speeds import speed_in_label
from qos_app.units import parse_bandwidth, parse_duration, parse_ratio

Attributes = Mapping[str, object]

_MEANINGS = {
    word: meaning
    for meaning, words in {
        "capacity_mbps": "capacity bandwidth bw speed rate datarate",
        "delay_ms": "delay latency propagationdelay",
        "jitter_ms": "jitter",
        "loss": "loss packetloss lossrate",
        "cost": "cost",
        "distance_km": "distance dist length",
    }.items()
    for word in words.split()
}
_NAME_AND_UNIT = re.compile(
    rf"(?:link[\W_]*)?({'|'.join(sorted(_MEANINGS, key=len, reverse=True))})"
    r"[\s_(\[/-]*(?:in )?(.*?)[\s)\]]*",
    re.IGNORECASE,
)
_NOT_METRICS = {"id", "key", "label", "name", "hops", "source", "target", "directed"}
_NO_VALUE = {"", "-", "n/a", "#n/a", "na", "nan", "none", "null", "unknown"}
# For a node's attributes, where "NA" can be a name. The Topology Zoo labels junctions "None".
_UNSET = (None, "", "None", "nan", "NaN", "NAN")
_KILOMETRES = {"km": 1.0, "m": 0.001, "mi": 1.609344, "miles": 1.609344}
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")


def as_number(value: object) -> float | None:
    """Return the finite number that a value is or spells, if any."""
    text = str(value).strip() if isinstance(value, str | int | float) else ""
    text = unicodedata.normalize("NFKC", text)
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def as_text(value: object) -> str:
    """Return an id or label as text. networkx writes a tuple as a list."""
    if isinstance(value, list):
        return ",".join(map(as_text, value))
    return "" if value is None else str(value)


def is_true(value: object) -> bool:
    return str(value).strip().lower() in ("1", "true", "yes", "y")


def read_node(attributes: Attributes, place: Place, draft: Draft) -> DraftNode:
    named = {name.lower(): value for name, value in attributes.items() if value not in _UNSET}

    def first(*names: str) -> object:
        return next((named[name] for name in names if name in named), None)

    node = DraftNode(place, as_text(first("label", "name")))
    degrees = [first("longitude", "lon", "lng", "long"), first("latitude", "lat")]
    drawn = first("pos", "position") or [first("x"), first("y")]
    if isinstance(drawn, str):  # as Graphviz writes it: "3,4!"
        drawn = drawn.strip("()[]!").split(",")
    node.in_degrees = not any(map(is_blank, degrees))
    pair = degrees if node.in_degrees else drawn
    if isinstance(pair, list | tuple) and len(pair) == 2:
        x, y = map(as_number, pair)
        if x is not None and y is not None:
            node.coordinates = x, y
        elif node.in_degrees:
            raise draft.error(place, f"the longitude and latitude {pair} are not numbers")
    hosts = as_number(first("hosts"))
    if hosts is not None and hosts.is_integer() and 0 <= hosts <= 250:
        node.hosts = int(hosts)
    return node


def read_link_values(attributes: Attributes, place: Place, draft: Draft) -> dict[str, float]:
    """Return a link's values under our names and in our units."""
    values: dict[str, float] = {}
    given_by: dict[str, str] = {}
    for name, value in attributes.items():
        if is_blank(value) or name.lower() in _NOT_METRICS or name.startswith("LinkSpeed"):
            continue
        meaning, unit = meaning_of(name)
        if meaning is not None and meaning not in given_by:
            given_by[meaning] = name
            try:
                values[meaning] = _quantity(meaning, value, unit, name, draft)
            except InputError as error:
                raise draft.error(place, f"{name}: {error}") from None
            continue
        if meaning is not None:
            draft.warn(f"both {given_by[meaning]!r} and {name!r} are given; the first was used")
        elif (number := as_number(value)) is not None and not name.startswith("Link"):
            if number < 0:
                draft.warn(f"negative values of {name!r} were left out")
            else:
                values[tidy(name).lower() if name.istitle() or name.isupper() else name] = number
    if "weight" in values:
        values.setdefault("cost", values["weight"])
    if "capacity_mbps" not in values and (speed := _zoo_speed(attributes)):
        values["capacity_mbps"] = speed
    return values


@lru_cache(maxsize=1024)
def meaning_of(name: str) -> tuple[str | None, str]:
    """Split a name such as `Latency (ms)` into the value that it gives and its unit, if any."""
    squeezed = re.sub(r"(?i)(packet|loss|data|propagation)[ _-](?=loss|rate|delay)", r"\1", name)
    match = _NAME_AND_UNIT.fullmatch(squeezed.strip()) if len(name) < 100 else None
    if match is None:
        return None, ""
    meaning, unit = _MEANINGS[match[1].casefold()], match[2]
    # A heading in capitals says nothing about bits and bytes.
    unit = unit.lower() if name.isupper() else unit
    try:
        if unit:
            _in_our_unit(meaning, f"0{unit}")
    except InputError:
        return None, ""
    return meaning, unit


def _quantity(meaning: str, value: object, unit: str, name: str, draft: Draft) -> float:
    number = as_number(value)
    if number is None:
        return _in_our_unit(meaning, value)
    if number < 0:
        raise InputError(f"{value} is negative")
    if meaning == "cost" or (number == 0 and not unit):
        return number
    if meaning == "loss" and not unit:
        if number >= 1:  # To Mininet it is a percentage, and as a ratio it would lose everything.
            raise InputError(
                f"{value} needs a unit; for {number:g} in 100 write {number:g}% or "
                f"{number / 100:g}, and for every packet write 100%"
            )
        draft.warn(f"{name!r} has no unit; assumed a ratio, so that 0.01 is 1%")
        return number
    return _in_our_unit(meaning, f"{number!r}{unit or _assumed_unit(meaning, name, draft)}")


def _assumed_unit(meaning: str, name: str, draft: Draft) -> str:
    if meaning == "distance_km":
        chosen, usual, advice = None, "km", "write another in its name"
    elif meaning == "capacity_mbps":
        chosen, usual = draft.assumptions.capacity_unit, "Mbps"
        advice = "set it with --capacity-unit"
    else:
        chosen, usual, advice = draft.assumptions.delay_unit, "ms", "set it with --delay-unit"
    if chosen is None:
        draft.warn(f"{name!r} has no unit; assumed {usual} ({advice})")
    return chosen or usual


def _in_our_unit(meaning: str, value: object) -> float:
    if meaning == "capacity_mbps":
        return parse_bandwidth(value)
    if meaning == "loss":
        return parse_ratio(value)
    if meaning == "cost":
        raise InputError(f"{value!r:.60} is not a number")
    if meaning == "distance_km":
        text = str(value).strip().lower()
        for unit, size in _KILOMETRES.items():
            number = as_number(text.removesuffix(unit))
            if number is not None and number >= 0:
                return number * size
        raise InputError(f"{value!r:.60} is not a distance; write it like 10km")
    return parse_duration(value)


def _zoo_speed(attributes: Attributes) -> float | None:
    """The Topology Zoo gives bit/s where it could parse the map's label, and else the label."""
    if (bits := as_number(attributes.get("LinkSpeedRaw"))) and bits > 0:
        return bits / 1e6
    speed = f"{attributes.get('LinkSpeed', '')} {attributes.get('LinkSpeedUnits', '')}"
    labels = [speed, attributes.get("LinkLabel", ""), attributes.get("LinkType", "")]
    return next(filter(None, (speed_in_label(str(label)) for label in labels)), None)


def is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() in _NO_VALUE)
