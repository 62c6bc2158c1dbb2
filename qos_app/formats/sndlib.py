"""SNDlib's networks and demands: its native format of bracketed records, and its XML."""

from collections.abc import Iterator, Sequence

from qos_app.formats.draft import Draft, DraftLink, DraftNode
from qos_app.formats.records import amount, records, signed_number
from qos_app.formats.xml_elements import Element, read_elements

MBPS_BY_UNIT = {"KBITPERSEC": 0.001, "MBITPERSEC": 1.0, "GBITPERSEC": 1000.0}


def read(text: str, draft: Draft) -> None:
    instance = _Instance(draft)
    if text.lstrip().startswith("<"):
        read_elements(text, "network", draft, instance.take_element)
    else:
        for record in records_by_section(text, draft):
            instance.take_record(*record)

    if instance.unit is None:
        draft.warn("the file names no known unit for capacities and demands; assumed Mbps")
    # Routing costs of 0 throughout mean that the instance has none.
    if not any(link.values["cost"] for link in draft.links):
        for link in draft.links:
            link.values = {name: value for name, value in link.values.items() if name != "cost"}
    if not instance.in_pixels:
        mark_degrees(draft)
    draft.read_mirrored_links_as_directions()


class _Instance:
    """Fills the draft from either form, whose fields mean the same."""

    def __init__(self, draft: Draft) -> None:
        self.unit: float | None = None
        self.in_pixels = False
        self._draft = draft
        self._modules: list[str] = []

    def take_record(self, section: str, line: int, words: list[str]) -> None:
        error = self._draft.error
        match section, words:
            case "META", ["unit", "=", name]:
                self.unit = MBPS_BY_UNIT.get(name.upper())
            case "NODES", [name] | [name, "(", ")"]:
                self._add_node(line, name, [])
            case "NODES", [name, "(", *position, ")"] if len(position) == 2:
                self._add_node(line, name, position)
            case "NODES", _:
                raise error(line, "expected NAME ( LONGITUDE LATITUDE )")
            case "LINKS", [_, "(", src, dst, ")", built, _, cost, _, "(", *modules, ")"]:
                self._add_link(line, src, dst, built, cost, modules[::2])
            case "LINKS", _:
                raise error(line, "expected ID ( SOURCE TARGET ), 4 numbers and ( MODULES )")
            case "DEMANDS", [_, "(", src, dst, ")", _, value, _]:
                self._add_demand(line, src, dst, value)
            case "DEMANDS", _:
                raise error(line, "expected ID ( SOURCE TARGET ) UNIT VALUE LENGTH")

    def take_element(self, element: Element, around: Sequence[Element]) -> None:
        line, data = element.line, element.data

        def needed(*tags: str) -> list[str]:
            if missing := [tag for tag in tags if tag not in data]:
                raise self._draft.error(line, f"this <{element.tag}> has no <{missing[0]}>")
            return [data[tag] for tag in tags]

        match around[-1].tag if around else None, element.tag:
            case "meta", "unit":
                self.unit = MBPS_BY_UNIT.get(element.text.upper())
            case _, "nodes":
                self.in_pixels = element.xml.get("coordinatesType") == "pixel"
            case "nodes", "node":
                position = needed("x", "y") if data.keys() & {"x", "y"} else []
                self._add_node(line, element.xml.get("id", ""), position)
            case "links", "link":
                src, dst = needed("source", "target")
                built, cost = data.get("capacity", "0"), data.get("routingCost", "0")
                self._add_link(line, src, dst, built, cost, self._modules)
                self._modules = []
            case "demands", "demand":
                self._add_demand(line, *needed("source", "target", "demandValue"))
            case "addModule", "capacity":
                self._modules.append(element.text)
            case "coordinates" | "preInstalledModule", tag:
                around[-2].data[tag] = element.text
            case "link" | "demand", tag:
                around[-1].data[tag] = element.text

    def _add_node(self, line: int, name: str, position: Sequence[str]) -> None:
        node = DraftNode(line)
        if position:
            x, y = (signed_number(word, "coordinate", line, self._draft) for word in position)
            node.coordinates = x, y
        self._draft.add_node(name, node)

    def _add_link(
        self, line: int, src: str, dst: str, built: str, cost: str, modules: list[str]
    ) -> None:
        values = {"cost": amount(cost, "routing cost", line, self._draft)}
        if capacity := _capacity(built, modules, line, self._draft):
            values["capacity_mbps"] = capacity * (self.unit or 1)
        self._draft.add_link(DraftLink(line, src, dst, values))

    def _add_demand(self, line: int, src: str, dst: str, value: str) -> None:
        mbps = amount(value, "demand", line, self._draft) * (self.unit or 1)
        self._draft.add_demand(line, src, dst, mbps)


def mark_degrees(draft: Draft) -> None:
    """Every instance calls its coordinates degrees, but whole numbers are places in a drawing."""
    numbers = [number for node in draft.nodes.values() for number in node.coordinates or ()]
    drawn = all(number.is_integer() for number in numbers)
    if numbers and drawn:
        draft.warn("the coordinates are whole numbers from a drawing, so they give no delay")
    for node in draft.nodes.values():
        node.in_degrees = not drawn


def _capacity(built: str, modules: list[str], line: int, draft: Draft) -> float | None:
    installed = amount(built, "capacity", line, draft)
    on_offer = [amount(word, "module capacity", line, draft) for word in modules]
    if installed or not on_offer or draft.assumptions.capacity_mbps is not None:
        return installed
    draft.warn(
        "links with no installed capacity were given that of their largest module "
        "(set another with --default-capacity)"
    )
    return max(on_offer)


def records_by_section(text: str, draft: Draft) -> Iterator[tuple[str, int, list[str]]]:
    section, opened, depth = None, 0, 0
    for line, words in records(text.replace("(", " ( ").replace(")", " ) ")):
        words = words[: next((i for i, word in enumerate(words) if word[0] == "#"), None)]
        if section is None:
            if words[1:] == ["("]:
                section, opened, depth = words[0].upper(), line, 1
            elif not words[0].startswith("?") and words[1:] != ["(", ")"]:
                raise draft.error(line, "expected the start of a section, such as 'NODES ('")
        elif words == [")"] and depth == 1:
            section = None
        elif section == "ADMISSIBLE_PATHS":  # the one section whose records span lines
            depth += words.count("(") - words.count(")")
        else:
            yield section, line, words
    if section is not None:
        raise draft.error(opened, f"the {section} section is never closed; is the file cut short?")
