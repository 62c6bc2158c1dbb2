"""From a draft to a topology: unique names, every gap filled, and a warning for each assumption."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from statistics import median_low

from qos_app.formats.draft import Draft, tidy
from qos_app.formats.text import list_some
from qos_app.formats.topology import Topology, TopologyLink, TopologyNode
from qos_app.units import format_bandwidth, format_duration

FIBRE_MS_PER_KM = 0.005
_EARTH_RADIUS_KM = 6371.0
_OWN_FIELDS = ("capacity_mbps", "delay_ms", "jitter_ms", "loss", "cost")


def finish(draft: Draft) -> Topology:
    if not draft.nodes:
        raise draft.error(None, "the file has no nodes or links")
    names = _unique_names(draft)
    _warn_of_letter_case(draft, names.values())
    geographic = _is_geographic(draft, names)
    nodes = {
        node_id: TopologyNode(
            names[node_id],
            node.coordinates if node.in_degrees or not geographic else None,
            node.hosts,
            None if node_id == names[node_id] else node_id,
            node.dpid,
            tuple(node.named_hosts),
        )
        for node_id, node in draft.nodes.items()
    }

    drafts = [link for link in draft.links if link.src != link.dst]
    if loops := len(draft.links) - len(drafts):
        draft.warn(f"left out {_count(loops, 'link')} from a node to itself")
    values = [dict(link.values) for link in drafts]
    for link, known in zip(drafts, values, strict=True):
        km = known.get("distance_km")
        here, there = nodes[link.src].coordinates, nodes[link.dst].coordinates
        if km is None and geographic and here and there:
            km = _great_circle_km(here, there)
        if km is not None:
            known.setdefault("delay_ms", round(km * FIBRE_MS_PER_KM, 6))
    _fill_gaps(draft, values)

    links = _join_directions(
        [
            TopologyLink(
                names[link.src],
                names[link.dst],
                metrics={name: value for name, value in known.items() if name not in _OWN_FIELDS},
                one_way=link.one_way,
                reverse=None,
                ports=link.ports,
                queue_frames=link.queue_frames,
                **{name: known[name] for name in _OWN_FIELDS if name in known},
            )
            for link, known in zip(drafts, values, strict=True)
        ]
    )
    if (parts := _count_parts(list(names.values()), links)) > 1:
        draft.warn(f"the network is in {parts} parts with no link between them")
    demands = {(names[src], names[dst]): mbps for (src, dst), mbps in draft.demands.items()}
    return Topology(
        tidy(draft.name),
        tuple(nodes.values()),
        tuple(links),
        tuple(draft.warnings),
        demands,
        geographic,
    )


def _unique_names(draft: Draft) -> dict[str, str]:
    labels = {node_id: tidy(node.label or "") or node_id for node_id, node in draft.nodes.items()}
    uses = Counter(labels.values())
    names, taken, renamed = dict(labels), set(uses), []
    for node_id, label in labels.items():
        if uses[label] > 1:
            while names[node_id] in taken:
                names[node_id] += f"#{node_id}"
            taken.add(names[node_id])
            renamed.append(names[node_id])
    if renamed:
        draft.warn(
            f"{len(renamed)} nodes share a name with another, "
            f"so their ids were added, as in {renamed[0]!r}"
        )
    return names


def _warn_of_letter_case(draft: Draft, names: Iterable[str]) -> None:
    spellings: dict[str, list[str]] = defaultdict(list)
    for name in names:
        spellings[name.casefold()].append(repr(name))
    if alike := [" and ".join(each) for each in spellings.values() if len(each) > 1]:
        draft.warn(
            f"names that differ only in letter case are different nodes: {list_some(alike, '; ')}"
        )


def _is_geographic(draft: Draft, names: dict[str, str]) -> bool:
    geographic = False
    for node_id, node in draft.nodes.items():
        if node.in_degrees and node.coordinates:
            longitude, latitude = node.coordinates
            if abs(longitude) > 180 or abs(latitude) > 90:
                draft.warn(
                    f"the coordinates are not degrees ({names[node_id]!r} is at "
                    f"{longitude:g}, {latitude:g}), so they give no delay"
                )
                return False
            geographic = True
    return geographic


def _great_circle_km(here: tuple[float, float], there: tuple[float, float]) -> float:
    lon1, lat1, lon2, lat2 = map(math.radians, (*here, *there))
    haversine = math.sin((lat2 - lat1) / 2) ** 2
    haversine += math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    return 2 * _EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine)))


def _fill_gaps(draft: Draft, values: list[dict[str, float]]) -> None:
    def fill(name: str, chosen: float | None, usual: float, show: Callable[[float], str]) -> None:
        known = [link[name] for link in values if name in link]
        assumed = chosen if chosen is not None else median_low(known or [usual])
        for link in values:
            link.setdefault(name, assumed)
        if chosen is None and len(known) < len(values):
            what = name.split("_")[0]
            which = f"{len(values) - len(known)} of {len(values)} links" if known else "any link"
            draft.warn(
                f"no {what} is given for {which}; assumed {show(assumed)}"
                f"{', the median of the rest' if known else ''} (set it with --default-{what})"
            )

    fill("capacity_mbps", draft.assumptions.capacity_mbps, 100.0, format_bandwidth)
    fill("delay_ms", draft.assumptions.delay_ms, 1.0, format_duration)
    if 0 < (free := sum("cost" not in link for link in values)) < len(values):
        draft.warn(f"no cost is given for {free} of {len(values)} links; assumed 1")


def _join_directions(links: Sequence[TopologyLink]) -> list[TopologyLink]:
    """Join each one-way link with the nearest opposite one before it into a two-way link."""
    joined: list[TopologyLink] = []
    waiting: dict[tuple[str, str], list[int]] = defaultdict(list)
    for link in links:
        if link.one_way and (opposites := waiting[link.dst, link.src]):
            index = opposites.pop()
            same = link.routing_metrics() == joined[index].routing_metrics()
            joined[index] = replace(joined[index], one_way=False, reverse=None if same else link)
            continue
        if link.one_way:
            waiting[link.src, link.dst].append(len(joined))
        joined.append(link)
    return joined


def _count_parts(names: Sequence[str], links: Sequence[TopologyLink]) -> int:
    # Importing networkx for this would take longer than reading most files.
    neighbours: dict[str, list[str]] = {name: [] for name in names}
    for link in links:
        neighbours[link.src].append(link.dst)
        neighbours[link.dst].append(link.src)
    parts = 0
    while neighbours:
        parts += 1
        frontier = neighbours.popitem()[1]
        while frontier:
            frontier += neighbours.pop(frontier.pop(), [])
    return parts


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
