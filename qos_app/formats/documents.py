"""YAML and JSON, either of which can hold our own format, node-link data or MiniEdit's."""

import json
import re
from typing import Any

from qos_app.formats import miniedit, node_link
from qos_app.formats.draft import Draft
from qos_app.formats.text import MAX_DEPTH, MAX_VALUES
from qos_app.formats.yaml_tree import Tree, parse_yaml

_STRING_OR_BRACKET = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"?|[\[\]{}]')


def read_yaml(text: str, draft: Draft) -> None:
    _read_tree(parse_yaml(text, draft.source), draft)


def read_json(text: str, draft: Draft) -> None:
    def without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for key, value in pairs:
            if key in entries:
                raise draft.error(None, f"the key {key!r} is given twice in one object")
            entries[key] = value
        return entries

    _check_limits(text, draft)
    try:
        # Numbers stay text, as in YAML, so that a node may be called 7.
        document = json.loads(
            text,
            parse_int=str,
            parse_float=str,
            parse_constant=str,
            object_pairs_hook=without_duplicates,
        )
    except json.JSONDecodeError as error:
        cause = f"not valid JSON at column {error.colno}: {error.msg}"
        raise draft.error(error.lineno, cause) from None
    _read_tree(Tree(document), draft)


def _read_tree(tree: Tree, draft: Draft) -> None:
    if node_link.is_node_link(tree.value):
        node_link.read_tree(tree, draft)
    elif miniedit.is_miniedit(tree.value):
        miniedit.read_tree(tree, draft)
    else:
        from qos_app.formats import native  # only this format needs pydantic

        native.read_tree(tree, draft)


def _check_limits(text: str, draft: Draft) -> None:
    if text.count(",") > MAX_VALUES:
        raise draft.error(None, f"more than the limit of {MAX_VALUES:,} values")
    depth = 0
    for token in _STRING_OR_BRACKET.finditer(text):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if depth <= 0:
            return  # the parser refuses whatever follows
        if depth > MAX_DEPTH:
            line = text.count("\n", 0, token.start()) + 1
            raise draft.error(line, f"nested deeper than the limit of {MAX_DEPTH} levels")
