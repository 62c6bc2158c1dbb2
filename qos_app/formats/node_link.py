"""Node-link data, as networkx, d3 and TopoHub write it."""

from typing import Any

from qos_app.formats import sndlib
from qos_app.formats.attributes import as_number, as_text, is_true, read_link_values, read_node
from qos_app.formats.draft import Draft, DraftLink, Place
from qos_app.formats.yaml_tree import Tree, locate


def is_node_link(document: object) -> bool:
    if not isinstance(document, dict):
        return False
    links = document.get("links")
    first = links[0] if isinstance(links, list) and links else None
    marks = {"directed", "multigraph", "graph", "edges"} & set(document)
    return "nodes" in document and (bool(marks) or (isinstance(first, dict) and "source" in first))


def read_tree(tree: Tree, draft: Draft) -> None:
    document = tree.value
    graph = document.get("graph") if isinstance(document.get("graph"), dict) else {}
    from_topohub = "stats" in graph and "demands" in graph
    # TopoHub takes SNDlib's coordinates for degrees even where they are not, so its lengths
    # of those networks, the only ones with demands, are worked out again.
    from_sndlib = from_topohub and bool(graph["demands"])

    for index, (place, entry) in enumerate(entries(tree, "nodes", draft)):
        # Older d3 files have no ids, and link nodes by their place in the list.
        draft.add_node(as_text(entry.get("id", index)), read_node(entry, place, draft))
    ids_by_label = {node.label: node_id for node_id, node in draft.nodes.items() if node.label}

    one_way = is_true(document.get("directed"))
    key = "edges" if "edges" in document else "links"
    for place, entry in entries(tree, key, draft):
        if "source" not in entry or "target" not in entry:
            raise draft.error(place, "a link needs a source and a target")
        ends = as_text(entry["source"]), as_text(entry["target"])
        src, dst = (end if end in draft.nodes else ids_by_label.get(end, end) for end in ends)
        if from_topohub:
            entry["distance_km"] = None if from_sndlib else entry.get("dist")
            entry["dist"] = None
        draft.add_link(DraftLink(place, src, dst, read_link_values(entry, place, draft), one_way))

    if from_sndlib:
        sndlib.mark_degrees(draft)
        _read_demands(graph["demands"], locate(tree, ("graph", "demands"), draft.source), draft)


def entries(tree: Tree, key: str, draft: Draft) -> list[tuple[Place, dict[str, Any]]]:
    """Return the mappings in the list under a key, each with its place."""
    listed = tree.value.get(key)
    if not isinstance(listed, list):
        raise draft.error(locate(tree, (key,), draft.source), "must be a list")
    placed: list[tuple[Place, dict[str, Any]]] = []
    for index, entry in enumerate(listed):
        place = locate(tree, (key, index), draft.source)
        if key == "nodes" and isinstance(entry, str):
            entry = {"id": entry}
        if not isinstance(entry, dict):
            raise draft.error(place, "must be a mapping (key: value)")
        placed.append((place, dict(entry)))
    return placed


def _read_demands(matrix: object, place: Place, draft: Draft) -> None:
    malformed = draft.error(place, "must map each source to its destinations and their amounts")
    if not isinstance(matrix, dict) or not all(isinstance(row, dict) for row in matrix.values()):
        raise malformed
    for src, row in matrix.items():
        for dst, value in row.items():
            mbps = as_number(value)
            if mbps is None or mbps < 0:
                raise malformed
            draft.add_demand(place, str(src), str(dst), mbps)
