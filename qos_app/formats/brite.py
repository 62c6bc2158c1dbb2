"""BRITE's output: counted lists of nodes and edges, with milliseconds and Mbit/s."""

import re

from qos_app.formats.attributes import as_number
from qos_app.formats.draft import Draft, DraftLink, DraftNode
from qos_app.formats.records import amount, records, signed_number

_SECTION = re.compile(r"(nodes|edges) ?: ?\( ?(\d{1,9}) ?\) ?:?", re.IGNORECASE)


def read(text: str, draft: Draft) -> None:
    section = None
    promises: dict[str, tuple[int, int]] = {}
    for line, words in records(text):
        if heading := _SECTION.fullmatch(" ".join(words)):
            section = heading[1].lower()
            promises[section] = line, int(heading[2])
        elif section == "nodes":
            _read_node(line, words, draft)
        elif section == "edges":
            _read_edge(line, words, draft)
    for section, found in ("nodes", len(draft.nodes)), ("edges", len(draft.links)):
        if section not in promises:
            raise draft.error(None, f"expected a line '{section.title()}: ( COUNT )'")
        line, promised = promises[section]
        if promised != found:
            raise draft.error(line, f"{section.title()} counts {promised}, but {found} follow")


def _read_node(line: int, words: list[str], draft: Draft) -> None:
    if len(words) < 3:
        raise draft.error(line, "expected ID X Y, and maybe more")
    x, y = (signed_number(word, "coordinate", line, draft) for word in words[1:3])
    draft.add_node(words[0], DraftNode(line, coordinates=(x, y)))


def _read_edge(line: int, words: list[str], draft: Draft) -> None:
    if len(words) < 6:
        raise draft.error(line, "expected ID FROM TO LENGTH DELAY BANDWIDTH, and maybe more")
    _, src, dst, _, delay, bandwidth, *more = words
    values = {"capacity_mbps": amount(bandwidth, "bandwidth", line, draft)}
    if as_number(delay) != -1:  # which is how it writes that a link between ASes has none
        values["delay_ms"] = amount(delay, "delay", line, draft)
    draft.add_link(DraftLink(line, src, dst, values, one_way=more[-1:] == ["D"]))
