"""The two steps of Lagrangian pricing that are loops: the next prices, and cutting the graph."""

import numpy as np

from qos_app.routing.arrays import Adjacency, Floats, FloatTable, Ints, Mask
from qos_app.routing.kernels.jit import inlined, kernel
from qos_app.routing.kernels.labels import NONE
from qos_app.routing.kernels.priced import priced

_MOST_PRICE = 1e6  # of all limits together, in costs of the dearest known path
_TINY = 1e-11


@inlined
def _pivot(table: FloatTable, row: int, column: int) -> None:
    pivot, table[row, column] = table[row, column], 1.0
    for each in range(table.shape[1]):
        table[row, each] /= pivot
    for other in range(len(table)):
        if other != row:
            factor, table[other, column] = table[other, column], 0.0
            for each in range(table.shape[1]):
                table[other, each] -= factor * table[row, each]


@kernel
def best_prices(paths: FloatTable, limits: Floats) -> tuple[Floats, float]:
    """Return the prices that give the highest bound if these are all the paths, and that bound.

    A row of `paths` holds one path's totals. This is the simplex method on: maximise z, where
    z <= cost + sum of price * (total - limit) for each path. With one limit it is LARAC's step.
    Any prices give a true bound once their tree is grown, so an error here can only cost time.
    """
    count, width = paths.shape
    scale = 1e-100
    for path in range(count):
        scale = max(scale, paths[path, 0])
    # Columns: z, each price, the right side. Rows: each path, the cap on prices, the objective.
    table = np.full((count + 2, width + 1), 0.0)
    for path in range(count):
        table[path, 0], table[path, width] = 1.0, paths[path, 0] / scale
        for metric in range(1, width):
            table[path, metric] = max(1 - paths[path, metric] / limits[metric], -_MOST_PRICE)
            table[count, metric] = 1.0
    table[count, width], table[count + 1, 0] = _MOST_PRICE, -1.0
    in_row, in_column = np.full(count + 1, NONE, np.int32), np.full(width, NONE, np.int32)
    for metric in range(width):
        in_column[metric] = metric
    for _ in range(10 * (count + width)):
        row, column, steepest, least = NONE, NONE, -_TINY, np.inf
        for each in range(width):
            if table[count + 1, each] < steepest:
                column, steepest = each, table[count + 1, each]
        for each in range(count + 1 if column != NONE else 0):
            if table[each, column] > _TINY and table[each, width] / table[each, column] < least:
                row, least = each, table[each, width] / table[each, column]
        if row == NONE:
            break
        _pivot(table, row, column)
        in_row[row], in_column[column] = in_column[column], in_row[row]
    prices = np.full(width, 0.0)
    for each in range(count + 1):
        if in_row[each] > 0 and table[each, width] > 0:
            prices[in_row[each]] = min(table[each, width] * scale / limits[in_row[each]], 1e100)
    prices[0] = 1.0
    return prices, table[count + 1, width] * scale


@kernel
def _adjacency(near: Ints, far: Ints, node_count: int) -> Adjacency:
    first = np.full(node_count + 1, 0, np.int32)
    for node in near:
        first[node] += 1
    for node in range(node_count):
        first[node + 1] += first[node]
    links, others = np.empty(len(near), np.int32), np.empty(len(near), np.int32)
    for link in range(len(near) - 1, -1, -1):
        first[near[link]] -= 1
        links[first[near[link]]], others[first[near[link]]] = link, far[link]
    return Adjacency(first, links, others, near)


@kernel
def cut(
    graph: Adjacency,
    weights: FloatTable,
    usable: Mask,
    prices: Floats,
    nodes: Ints,
    distance: Floats,
    allowed: Floats,
) -> tuple[Adjacency, Adjacency, FloatTable, Ints]:
    """Return the graph of `nodes` both ways, its weights, and the old numbers of its links.

    A link stays if the `distance` to its tail and its own weight are `allowed` at its head.
    """
    number = np.full(len(distance), NONE, np.int32)
    room = 1
    for new, node in enumerate(nodes):
        number[node] = new
        room += graph.first[node + 1] - graph.first[node]
    tails, heads = np.empty(room, np.int32), np.empty(room, np.int32)
    links, count = np.empty(room, np.int32), 0
    for new, node in enumerate(nodes):
        for slot in range(graph.first[node], graph.first[node + 1]):
            link, far = graph.link[slot], graph.far[slot]
            tails[count], heads[count], links[count] = new, number[far], link
            is_light = distance[node] + priced(weights, link, prices) <= allowed[far]
            count += is_light & usable[link] & (number[far] != NONE)
    kept = np.empty((count, len(prices)))
    for new in range(count):
        for metric in range(len(prices)):
            kept[new, metric] = weights[links[new], metric]
    tails, heads = tails[:count], heads[:count]
    forward, backward = _adjacency(tails, heads, len(nodes)), _adjacency(heads, tails, len(nodes))
    return forward, backward, kept, links[:count]
