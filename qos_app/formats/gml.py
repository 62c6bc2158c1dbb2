"""GML. networkx's reader refuses repeated labels and undeclared parallel links, which are usual."""

import html
import re
from collections.abc import Iterator
from typing import NamedTuple

from qos_app.formats.attributes import as_text, is_true, read_link_values, read_node
from qos_app.formats.draft import Draft, DraftLink, tidy
from qos_app.formats.text import MAX_DEPTH, MAX_VALUES

_TOKEN = re.compile(r'"[^"]*"?|#[^\n]*|[\[\]\n]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")


class _Pair(NamedTuple):
    line: int
    key: str
    value: "str | list[_Pair]"


def read(text: str, draft: Draft) -> None:
    graphs = _blocks(_pairs(_tokens(text, draft), draft, []), "graph")
    if len(graphs) != 1:
        raise draft.error(None, f"expected one 'graph [ ... ]', found {len(graphs)}")
    graph = graphs[0][1]
    directed = is_true(_attributes(graph).get("directed"))
    for line, block in _blocks(graph, "node"):
        attributes = _attributes(block)
        for _, graphics in _blocks(block, "graphics"):
            attributes = _attributes(graphics) | attributes
        node_id = as_text(attributes.get("id", attributes.get("label")))
        draft.add_node(node_id, read_node(attributes, line, draft))
    for line, block in _blocks(graph, "edge"):
        attributes = _attributes(block)
        if "source" not in attributes or "target" not in attributes:
            raise draft.error(line, "an edge needs a source and a target")
        values = read_link_values(attributes, line, draft)
        draft.add_link(
            DraftLink(line, attributes["source"], attributes["target"], values, directed)
        )


def _tokens(text: str, draft: Draft) -> Iterator[tuple[int, str]]:
    line, count = 1, 0
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token[0] == '"' and not token[1:].endswith('"'):
            raise draft.error(line, "a quotation mark is never closed")
        if token[0] not in "#\n":
            count += 1
            if count > 2 * MAX_VALUES:  # each has a key
                raise draft.error(line, f"more than the limit of {MAX_VALUES:,} values")
            yield line, token
        line += token.count("\n")


def _pairs(tokens: Iterator[tuple[int, str]], draft: Draft, opened: list[int]) -> list[_Pair]:
    """Read up to the bracket that closes the last of the lines in `opened`."""
    if len(opened) > MAX_DEPTH:
        raise draft.error(opened[-1], f"nested deeper than the limit of {MAX_DEPTH} levels")
    pairs: list[_Pair] = []
    for line, key in tokens:
        if key == "]" and opened:
            return pairs
        if not _KEY.fullmatch(tidy(key)):
            raise draft.error(line, f"not valid GML: expected a key, found {key[:40]!r}")
        _, value = next(tokens, (line, "]"))
        if value == "]":
            raise draft.error(line, f"not valid GML: {key[:40]!r} has no value")
        if value == "[":
            pairs.append(_Pair(line, key, _pairs(tokens, draft, [*opened, line])))
        else:
            pairs.append(_Pair(line, key, _unescaped(value.strip('"'))))
    if opened:
        raise draft.error(opened[-1], "this '[' is never closed; is the file cut short?")
    return pairs


def _unescaped(text: str) -> str:
    # Only whole references: html.unescape alone would find "&reg" in "R&regional".
    return re.sub(r"&#?\w{1,32};", lambda reference: html.unescape(reference[0]), text)


def _blocks(pairs: list[_Pair], key: str) -> list[tuple[int, list[_Pair]]]:
    return [(p.line, p.value) for p in pairs if p.key.lower() == key and isinstance(p.value, list)]


def _attributes(pairs: list[_Pair]) -> dict[str, str]:
    return {pair.key: pair.value for pair in pairs if isinstance(pair.value, str)}
