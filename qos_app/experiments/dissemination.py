"""Spreading one update over a network: chapter 3 of Cheng's dissertation.

A node passes the first copy that it hears to all its other links of the chosen subnet. The paper
proves the TRT reliable as one subnet, but counts messages for flooding each of its "independent
trees with joint nodes" by itself. That has two readings: an update stays in the trees that its
origin is on, or a joint node relays it into a tree that has not carried it yet. All three are here.
Every link whose loss leaves the network connected is failed in turn.
"""

from collections import defaultdict, deque
from collections.abc import Collection, Iterator, Sequence
from functools import partial

from numpy.random import Generator

from qos_app.errors import InputError
from qos_app.experiments.harness import Experiment, Measure, Options, Point, Results, Tally, Trial
from qos_app.experiments.harness.networks import Family, family_of, waxman
from qos_app.linkstate import reliable_topology

LINKS = Measure("links_per_tree_link", "links used, relative to a tree")
MESSAGES = Measure("messages_per_tree_message", "messages, relative to a tree")
SURVIVED = Measure("survived_percent", "link failures survived (%)", "share", 100)

_TREE_BY_TREE, _RELAYED = "TRT, tree by tree", "TRT, relayed between trees"
_REPAIRED = "tree repaired from the TRT"

Links = Sequence[tuple[int, int]]
Neighbours = defaultdict[int, list[int]]


def plan(options: Options) -> Iterator[Trial]:
    if options.topology:
        topology = options.topology
        if any(link.one_way for link in topology.links):
            raise InputError(f"{topology.name} has one-way links, and a tree needs two-way ones")
        yield partial(trial, family_of(topology))
        return
    nodes = options.nodes or options.pick(20, 100, 200)
    for degree in options.pick((3, 12), *[(3, 4, 6, 8, 12, 16)] * 2):
        yield partial(trial, Family(f"{nodes} nodes", partial(waxman, nodes, degree)))


def trial(family: Family, rng: Generator) -> Tally:
    shape = family.draw(rng)
    links = shape.arcs[::2]
    trt = reliable_topology(
        range(shape.nodes), [(key, *ends, rng.random()) for key, ends in enumerate(links)]
    )
    origin = links[int(rng.integers(len(links)))][0]
    everything = frozenset(range(len(links)))
    everyone, _ = flood(links, everything, origin)
    # Only a link of the tree can be the one that holds the network together.
    bridges = {key for key in trt.tree if flood(links, everything - {key}, origin)[0] != everyone}
    schemes = {
        "flooding": [everything],
        "TRT": [trt.edges],
        _TREE_BY_TREE: [trt.tree, trt.spare],
        _RELAYED: [trt.tree, trt.spare],
        "tree": [trt.tree],
        _REPAIRED: [trt.tree],
    }
    tally, tree_size = Tally(), len(everyone) - 1
    reached = {key for key in everything if links[key][0] in everyone}
    for name, subnets in schemes.items():
        point = Point(family.label, name, round(2 * len(links) / shape.nodes, 1))
        tally.add(point, LINKS, sum(len(subnet & reached) for subnet in subnets), tree_size)
        relays = name == _RELAYED
        tally.add(point, MESSAGES, spread(links, subnets, origin, relays)[1], tree_size)
        for failed in reached - bridges:
            left = [trt.tree_without(failed)] if name == _REPAIRED else subnets
            heard, _ = spread(links, [subnet - {failed} for subnet in left], origin, relays)
            tally.add(point, SURVIVED, heard == everyone)
    return tally


def spread(
    links: Links, subnets: Sequence[Collection[int]], origin: int, relays: bool
) -> tuple[set[int], int]:
    """Flood each subnet from the origin, or if nodes relay, each of its parts that one has reached.

    One flood ends before the next begins, so no part is flooded twice.
    """
    carried: list[set[int]] = [set() for _ in subnets]
    tables = [_neighbours(links, subnet) for subnet in subnets]
    messages, starters = 0, [origin]
    for starter in starters:
        for neighbours, done in zip(tables, carried, strict=True):
            if starter not in done:
                heard, sent = _flood(neighbours, starter)
                done |= heard
                messages += sent
                starters += heard if relays else ()
    return set().union(*carried), messages


def flood(links: Links, subnet: Collection[int], origin: int) -> tuple[set[int], int]:
    """The nodes that hear an update, and the messages sent."""
    return _flood(_neighbours(links, subnet), origin)


def _neighbours(links: Links, subnet: Collection[int]) -> Neighbours:
    neighbours: Neighbours = defaultdict(list)
    for key in subnet:
        one, other = links[key]
        neighbours[one].append(other)
        neighbours[other].append(one)
    return neighbours


def _flood(neighbours: Neighbours, origin: int) -> tuple[set[int], int]:
    heard, messages, waiting = {origin}, 0, deque([origin])
    while waiting:
        node = waiting.popleft()
        messages += len(neighbours[node]) - (node != origin)
        for neighbour in neighbours[node]:
            if neighbour not in heard:
                heard.add(neighbour)
                waiting.append(neighbour)
    return heard, messages


def findings(results: Results) -> Iterator[str]:
    for case in results.cases:
        for name in ("TRT", _TREE_BY_TREE, _RELAYED, "flooding"):
            messages, survived = (
                results.peak(MESSAGES, case, name),
                results.get(SURVIVED, case, name),
            )
            if messages and survived:
                yield (
                    f"{name}: survives {survived.value:.2f}% of {survived.observations:,.0f} "
                    f"failures, at up to {messages[1].value:.2f} times a tree's messages."
                )


EXPERIMENT = Experiment(
    name="dissemination",
    title="Spreading an update over the tree-based reliable topology",
    claim="TRT survives any single link failure that leaves the network connected, at about twice "
    "a tree's messages, far below flooding (Cheng 2005, ch. 3).",
    plan=plan,
    trials=(2, 12, 50),
    measures=(LINKS, MESSAGES, SURVIVED),
    findings=findings,
    x_label="mean degree",
    series_label="scheme",
    takes=("topology", "nodes"),
)
