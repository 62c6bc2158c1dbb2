"""The networks that path experiments run on: a shape, generated or the user's, then weights."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.random import Generator

from qos_app.errors import InputError
from qos_app.experiments.harness.choices import Choice
from qos_app.experiments.harness.experiment import Options
from qos_app.formats import Topology
from qos_app.routing import Link, Network, check_request, prepare

# Waxman's alpha: a link is e times less likely for each such share of the greatest distance.
_REACH = 0.15


class Shape(NamedTuple):
    """Nodes count from 0. An arc is one direction of a link."""

    nodes: int
    arcs: Sequence[tuple[int, int]]

    @classmethod
    def two_way(cls, nodes: int, links: Iterable[tuple[int, int]]) -> "Shape":
        return cls(nodes, [arc for one, other in links for arc in ((one, other), (other, one))])

    def network(self, weights: Mapping[str, Sequence[float]]) -> Network:
        """`weights[metric]` has a value for each arc."""
        rows = zip(self.arcs, *weights.values(), strict=True)
        links = [
            Link(src, dst, dict(zip(weights, values, strict=True))) for (src, dst), *values in rows
        ]
        return Network(links, range(self.nodes))

    def uniform(self, rng: Generator, **ranges: tuple[float, float]) -> Network:
        """Weigh each arc independently and uniformly in the range of each metric."""
        count = len(self.arcs)
        return self.network({name: rng.uniform(*r, count).tolist() for name, r in ranges.items()})

    def pair(self, rng: Generator) -> tuple[int, int]:
        src = int(rng.integers(self.nodes))
        return src, (src + int(rng.integers(1, self.nodes))) % self.nodes


class Family(NamedTuple):
    """Networks of one kind; each trial draws its own."""

    label: str
    draw: Callable[[Generator], Shape]


def families(options: Options, *sizes: int, degree: float | None = None) -> list[Family]:
    """The user's topology, or else Waxman networks of these sizes."""
    if options.topology:
        return [family_of(options.topology)]
    chosen = [options.nodes] if options.nodes else sizes
    if degree:
        return [Family(f"{n} nodes, degree {degree}", partial(waxman, n, degree)) for n in chosen]
    # The papers call their 32-node network sparse, and give no network's degree.
    return [Family(f"{n} nodes", partial(waxman, n, 3.4 if n <= 32 else 4)) for n in chosen]


def family_of(topology: Topology) -> Family:
    if not topology.links:
        raise InputError(f"{topology.name} has no links to experiment on")
    number = {node.name: index for index, node in enumerate(topology.nodes)}
    ways = [way for link in topology.links for way in link.directions()]
    shape = Shape(len(number), [(number[way.src], number[way.dst]) for way in ways])
    return fixed(topology.name, shape)


def fixed(label: str, shape: Shape) -> Family:
    return Family(label, partial(_same, shape))


def waxman(nodes: int, degree: float, rng: Generator, reach: float = _REACH) -> Shape:
    """A connected network of this mean degree in a square, near nodes more likely linked."""
    places = rng.random((nodes, 2))
    one, other = np.triu_indices(nodes, 1)
    distance = np.linalg.norm(places[one] - places[other], axis=1)
    # Sorting with Gumbel noise draws pairs without replacement, in proportion to Waxman's weight.
    order = np.argsort(distance / (reach * math.sqrt(2)) - rng.gumbel(size=len(distance)))
    spare = round(nodes * degree / 2) - (nodes - 1)
    parts, joins, links = nx.utils.UnionFind(), nodes - 1, []
    for ends in zip(one[order].tolist(), other[order].tolist(), strict=True):
        if parts[ends[0]] != parts[ends[1]]:
            parts.union(*ends)
            joins -= 1
            links.append(ends)
        elif spare > 0:
            spare -= 1
            links.append(ends)
        elif not joins:
            break
    return Shape.two_way(nodes, links)


def pure_random(nodes: int, degree: float, rng: Generator) -> Shape:
    return waxman(nodes, degree, rng, reach=math.inf)


def get_ready(choices: Iterable[Choice], limits: Sequence[str], minimize: str | None) -> None:
    """Refuse an algorithm that cannot solve the problem; compile the rest once for all workers."""
    names = ["exact"]
    for choice in choices:
        check_request(choice.name, limits, minimize, choice.parameters)
        names.append(choice.name)
    prepare(names)


def _same(shape: Shape, rng: Generator) -> Shape:
    return shape
