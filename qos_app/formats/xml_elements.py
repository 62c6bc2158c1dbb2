"""XML, streamed through expat so that errors have lines and entities are never expanded."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from xml.parsers import expat

from qos_app.formats.draft import Draft
from qos_app.formats.text import MAX_DEPTH, MAX_VALUES


@dataclass
class Element:
    line: int
    tag: str
    xml: dict[str, str]
    """Its XML attributes."""
    pieces: list[str] = field(default_factory=list)
    data: dict[str, str] = field(default_factory=dict)
    """For a reader to note what the element's children say."""

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()


def read_elements(
    text: str, root: str, draft: Draft, on_end: Callable[[Element, Sequence[Element]], None]
) -> None:
    """Call `on_end` with each element as it closes, and those around it from the root inwards."""
    around: list[Element] = []
    parser = expat.ParserCreate()

    def start(name: str, xml: dict[str, str]) -> None:
        element = Element(parser.CurrentLineNumber, name.rpartition(":")[2], xml)
        if not around and element.tag != root:
            raise draft.error(element.line, f"this XML is <{element.tag}>, not <{root}>")
        if len(around) >= MAX_DEPTH:
            raise draft.error(element.line, f"nested deeper than the limit of {MAX_DEPTH} levels")
        around.append(element)

    def refuse_entity(*_: object) -> None:
        raise draft.error(parser.CurrentLineNumber, "XML entities are not allowed")

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: on_end(around.pop(), around)
    parser.CharacterDataHandler = lambda piece: around[-1].pieces.append(piece)
    parser.EntityDeclHandler = refuse_entity

    if text.count("<") - text.count("</") > MAX_VALUES:
        raise draft.error(None, f"more than the limit of {MAX_VALUES:,} elements")
    # Nothing may precede the declaration, so blank lines move behind it to keep the count.
    body = text.lstrip()
    body = body.replace(">", ">" + "\n" * text.count("\n", 0, len(text) - len(body)), 1)
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        cause = f"not valid XML: {expat.ErrorString(error.code)}"
        raise draft.error(error.lineno, cause) from None
