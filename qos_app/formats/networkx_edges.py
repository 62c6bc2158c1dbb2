"""What `networkx.write_edgelist` writes: two nodes and a Python dict, a link a line.

networkx's own reader names no line, and cannot read the NaN and numpy numbers that it writes.
"""

import ast
import io
import re
from collections.abc import Iterator

from qos_app.formats.attributes import as_text, is_true, read_link_values
from qos_app.formats.draft import Draft, DraftLink

_LONGEST_LINE = 10_000
_NUMPY_NUMBER = re.compile(r"\b(?:np|numpy)\.\w+\(([^()]*)\)")
_NOT_A_NUMBER = re.compile(r"(?<=: )nan\b")
_TUPLES = re.compile(r"\(([^()]*)\)\W\(([^()]*)\)")


def fits(text: str) -> bool:
    _, first = next(_lines(text[: 10 * _LONGEST_LINE]), (0, ""))
    return re.fullmatch(r"[^{]+[\s,;|]\{\s*(['\"].*)?\}", first) is not None


def read(text: str, draft: Draft) -> None:
    is_told_direction = False
    for line, words in _lines(text):
        ends, brace, rest = words.partition("{")
        attributes = _attributes(brace + rest, line, draft) if brace else {}
        is_told_direction |= "one_way" in attributes
        one_way = is_true(attributes.pop("one_way", False))
        values = read_link_values(attributes, line, draft)
        link = DraftLink(line, *_ends(ends, line, draft), values, one_way)
        draft.add_link(link, declares_nodes=True)
    if not is_told_direction:
        draft.read_mirrored_links_as_directions(
            "give each link the attribute 'one_way': True for a direction, False for a two-way link"
        )


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(map(str.strip, io.StringIO(text)), 1):
        if line and not line.startswith("#"):
            yield number, line


def _ends(text: str, line: int, draft: Draft) -> tuple[str, str]:
    delimiter = text[-1] if text.endswith((",", ";", "|", "\t")) else None
    text = text.rstrip(",;|").strip()
    if tuples := _TUPLES.fullmatch(text):  # The nodes of a grid, named as the other formats do.
        return tuples[1].replace(", ", ","), tuples[2].replace(", ", ",")
    ends = text.split(delimiter)
    if len(ends) != 2:
        raise draft.error(
            line, "expected two nodes; if their names have spaces, write with delimiter=';'"
        )
    return ends[0], ends[1]


def _attributes(text: str, line: int, draft: Draft) -> dict[str, object]:
    try:
        plain = _NOT_A_NUMBER.sub("None", _NUMPY_NUMBER.sub(r"\1", text[:_LONGEST_LINE]))
        return {as_text(name): value for name, value in ast.literal_eval(plain).items()}
    except (ValueError, SyntaxError, TypeError, AttributeError, RecursionError, MemoryError):
        raise draft.error(line, "expected attributes such as {'delay_ms': 4}") from None
