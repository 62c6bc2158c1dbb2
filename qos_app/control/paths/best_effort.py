"""Paths for traffic that asks for nothing: the least loaded of those with the fewest hops."""

from collections.abc import Collection, Mapping, Sized

from qos_app.control.network.context import Context
from qos_app.control.network.linkview import LinkView
from qos_app.control.network.topology import Link, LinkKey, Path

# Switches times destinations: about 40 MB.
_DISTANCES_KEPT = 1_000_000

_Score = tuple[float, int]
"""How full the fullest link of a path is, and how many flows its links have."""


class BestEffort:
    def __init__(self, context: Context, view: LinkView, on_link: Mapping[LinkKey, Sized]) -> None:
        self._on_link = on_link
        self._context = context
        self._view = view
        self._version = -1
        self._leaving: dict[int, list[Link]] = {}
        self._after: dict[int, list[int]] = {}
        self._before: dict[int, list[int]] = {}
        self._core: Collection[int] = ()
        self._tables: dict[int, dict[int, int]] = {}

    def reaches(self, src: int, dst: int) -> bool:
        self._catch_up()
        return (src in self._core and dst in self._core) or src in self._hops_to(dst)

    def path(self, src: int, dst: int, avoid: Collection[LinkKey]) -> Path | None:
        """The path whose fullest link is least full; of equals, the one with the fewest flows."""
        self._catch_up()
        hops = self._hops_around(avoid, dst) if avoid else self._hops_to(dst)
        on_link = self._on_link
        if src not in hops:
            return None
        layer: dict[int, tuple[_Score, Path]] = {src: ((0.0, 0), ())}
        for hops_left in reversed(range(hops[src])):
            further: dict[int, tuple[_Score, Path]] = {}
            for dpid, ((fullest, flows), path) in layer.items():
                for link, next_dpid in zip(self._leaving[dpid], self._after[dpid], strict=True):
                    if hops.get(next_dpid) != hops_left or (avoid and link.key in avoid):
                        continue
                    used = round(1 - self._view.available_mbps(link) / link.capacity_mbps, 2)
                    score = max(fullest, used), flows + len(on_link.get(link.key, ()))
                    best, _ = further.get(next_dpid, (None, None))
                    if best is None or score < best:
                        further[next_dpid] = score, (*path, link.key)
            layer = further
        _, path = layer[dst]
        return path

    def _hops_to(self, dst: int) -> dict[int, int]:
        if dst not in self._tables:
            if len(self._tables) * len(self._before) > _DISTANCES_KEPT:
                del self._tables[next(iter(self._tables))]
            self._tables[dst] = _distances(self._before, dst)
        return self._tables[dst]

    def _hops_around(self, avoid: Collection[LinkKey], dst: int) -> dict[int, int]:
        before = dict(self._before)
        for key in avoid:
            before[key.dst.dpid] = others = list(before[key.dst.dpid])
            others.remove(key.src.dpid)
        return _distances(before, dst)

    def _catch_up(self) -> None:
        topology = self._context.topology
        if self._version == topology.version:
            return
        self._version, self._tables = topology.version, {}
        dpids = [switch.dpid for switch in topology.connected()]
        self._leaving = {dpid: [] for dpid in dpids}
        self._after, self._before = {dpid: [] for dpid in dpids}, {dpid: [] for dpid in dpids}
        for ((src, _), (dst, _)), link in topology.links.items():
            self._leaving[src].append(link)
            self._after[src].append(dst)
            self._before[dst].append(src)
        # Switches that all reach each other: usually every one, which saves a search a packet.
        root = dpids[0] if dpids else -1
        self._core = self._hops_to(root).keys() & _distances(self._after, root).keys()


def _distances(neighbours: dict[int, list[int]], root: int) -> dict[int, int]:
    distances = {root: 0} if root in neighbours else {}
    queue = list(distances)
    for dpid in queue:
        for neighbour in neighbours[dpid]:
            if neighbour not in distances:
                distances[neighbour] = distances[dpid] + 1
                queue.append(neighbour)
    return distances
