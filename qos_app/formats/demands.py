"""A traffic matrix for a topology: SNDlib's demands, REPETITA's, or a table in rows or a square."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, pairwise
from pathlib import Path

from qos_app.errors import InputError
from qos_app.formats import sndlib
from qos_app.formats.attributes import as_number, is_blank
from qos_app.formats.cells import (
    DELIMITERS,
    Row,
    find_decimal_mark,
    first_rows,
    is_amount,
    is_total,
    likeliest_delimiter,
    read_rows,
    with_point,
)
from qos_app.formats.draft import Assumptions, Draft, tidy
from qos_app.formats.edge_list import end_columns, find_header
from qos_app.formats.reader import MAX_BYTES
from qos_app.formats.records import amount, records
from qos_app.formats.text import read_text
from qos_app.formats.topology import Topology
from qos_app.formats.xml_elements import Element, read_elements
from qos_app.units import parse_bandwidth

_AMOUNT_HEADING = re.compile(
    r"(?i)demand|traffic|volume|rate|bandwidth|bw|load|amount|value|bps|bit/s|throughput"
)
_UNIT_IN_HEADING = re.compile(r"(?i)(?<![a-z])[kmgt]?(bps|bit/s|b/s)")


def read_demands(path: str | os.PathLike[str], topology: Topology) -> Topology:
    """Return the topology with this file's traffic as its `demands`, and its warnings added.

    Raises InputError with the line, and for an unknown node with the nearest name.
    """
    matrix = _Matrix(Draft(os.fspath(path), Path(path).stem, Assumptions()), topology)
    draft = matrix.draft
    text = read_text(path, MAX_BYTES, draft.warnings)
    if text.lstrip().startswith("<"):
        _read_sndlib_xml(text, matrix)
    elif re.search(r"(?mi)^\s*DEMANDS\s*\(", text):
        _read_sndlib(text, matrix)
    elif re.search(r"(?mi)^\s*DEMANDS\s+\d+\s*\n\s*label\s", text):
        _read_repetita(text, matrix)
    else:
        _read_table(text, matrix)
    if not draft.demands:
        raise draft.error(None, "the file has no traffic between two different nodes")
    return replace(topology, demands=draft.demands, warnings=(*topology.warnings, *draft.warnings))


class _Matrix:
    """Collects the demands under the topology's own names."""

    def __init__(self, draft: Draft, topology: Topology) -> None:
        self.draft = draft
        self.topology = topology
        self._names = {node.name: node.name for node in topology.nodes}

    def node(self, text: str, line: int) -> str:
        if text not in self._names:
            try:
                self._names[text] = self.topology.find_node(tidy(text)).name
            except InputError as error:
                raise self.draft.error(line, str(error)) from None
        return self._names[text]

    def knows(self, text: str) -> bool:
        with suppress(InputError):
            return bool(text and self.node(text, 0))
        return False

    def add(self, line: int, src: str, dst: str, mbps: float) -> None:
        pair, demands = (self.node(src, line), self.node(dst, line)), self.draft.demands
        if mbps and pair[0] == pair[1]:
            self.draft.warn("traffic from a node to itself crosses no link, and was left out")
        elif mbps:
            if pair in demands:
                self.draft.warn("some pairs are listed more than once; their traffic was added up")
            demands[pair] = demands.get(pair, 0.0) + mbps

    def add_cell(self, line: int, src: str, dst: str, cell: str, unit: str = "Mbps") -> None:
        if is_blank(cell) and cell.strip("-"):
            self.draft.warn("some values are missing, and were read as no traffic")
        try:
            has_unit = as_number(cell) is None
            mbps = 0.0 if is_blank(cell) else parse_bandwidth(cell if has_unit else cell + unit)
        except InputError as error:
            raise self.draft.error(line, str(error)) from None
        self.add(line, src, dst, mbps)


def _read_sndlib(text: str, matrix: _Matrix) -> None:
    """Its nodes and links are passed over, as SNDlib's files of traffic by the hour have none."""
    unit = 1.0
    for section, line, words in sndlib.records_by_section(text, matrix.draft):
        match section, words:
            case "META", ["unit", "=", name]:
                unit = sndlib.MBPS_BY_UNIT.get(name.upper(), 1.0)
            case "DEMANDS", [_, "(", src, dst, ")", _, value, _]:
                matrix.add(line, src, dst, amount(value, "demand", line, matrix.draft) * unit)
            case "DEMANDS", _:
                raise matrix.draft.error(line, "expected ID ( SOURCE TARGET ) UNIT VALUE LENGTH")


def _read_sndlib_xml(text: str, matrix: _Matrix) -> None:
    unit = 1.0

    def take(element: Element, around: Sequence[Element]) -> None:
        nonlocal unit
        match around[-1].tag if around else None, element.tag, element.data:
            case "meta", "unit", _:
                unit = sndlib.MBPS_BY_UNIT.get(element.text.upper(), 1.0)
            case "demand", tag, _:
                around[-1].data[tag] = element.text
            case _, "demand", {"source": src, "target": dst, "demandValue": value}:
                mbps = amount(value, "demand", element.line, matrix.draft) * unit
                matrix.add(element.line, src, dst, mbps)
            case _, "demand", _:
                needs = "a <demand> needs <source>, <target> and <demandValue>"
                raise matrix.draft.error(element.line, needs)

    read_elements(text, "network", matrix.draft, take)


def _read_repetita(text: str, matrix: _Matrix) -> None:
    """Kbit/s between nodes that are known by their place in the topology's file."""
    draft, nodes, lines = matrix.draft, matrix.topology.nodes, records(text)
    start, (_, promised) = next(
        (line, words) for line, words in lines if words[0].upper() == "DEMANDS" and len(words) == 2
    )
    _, *rows = lines
    for line, words in rows:
        if len(words) != 4:
            raise draft.error(line, "expected 4 values: label src dest bw")
        for end in words[1:3]:
            if not (end.isdecimal() and float(end) < len(nodes)):
                last = len(nodes) - 1
                raise draft.error(line, f"there is no node {end!r}; they count from 0 to {last}")
        src, dst = (nodes[int(end)].name for end in words[1:3])
        matrix.add(line, src, dst, amount(words[3], "demand", line, draft) / 1000)
    if len(rows) != as_number(promised):
        raise draft.error(start, f"DEMANDS counts {promised}, but {len(rows)} follow")


def _read_table(text: str, matrix: _Matrix) -> None:
    draft = matrix.draft

    def rows_after(line: int, delimiter: str, header: list[str]) -> list[Row]:
        # Files that were joined end to end repeat the header.
        rows = read_rows(text, delimiter, draft)
        return [(at, cells) for at, cells in rows if at > line and cells != header]

    if found := find_header(text, draft):
        delimiter, (line, header) = found
        if sum(map(matrix.knows, header)) < 2:  # or its nodes are named like a and b
            _read_pairs((line, header), rows_after(line, delimiter, header), matrix)
            return
    for delimiter in DELIMITERS:
        if top := _top_of_square(first_rows(text, delimiter, draft), matrix):
            line, header, columns = top
            _read_square((line, columns), rows_after(line, delimiter, header), matrix)
            return
    rows = rows_after(0, likeliest_delimiter(text, draft), [])
    while rows and not _is_data(rows[0][1], matrix):
        del rows[0]  # a title, or a header in words that we do not know
    names = [node.name for node in matrix.topology.nodes]
    if len(rows) == len(names) and all(
        len(cells) == len(names) and as_number(cells[index]) == 0
        for index, (_, cells) in enumerate(rows)
    ):
        draft.warn("the square names no nodes, so they were taken in the topology's order")
        named = [(line, [name, *cells]) for name, (line, cells) in zip(names, rows, strict=True)]
        _read_square((0, names), named, matrix)
    else:
        _read_pairs((0, ["src", "dst", "traffic"]), rows, matrix)


def _is_data(cells: list[str], matrix: _Matrix) -> bool:
    return len(cells) > 1 and (is_amount(cells[-1]) or all(map(matrix.knows, cells[:2])))


def _top_of_square(rows: list[Row], matrix: _Matrix) -> tuple[int, list[str], list[str]] | None:
    """Return the line and cells of a header that lists nodes, and the names of its columns."""
    for (line, cells), (_, below) in pairwise(rows):
        if len(cells) < 2:
            continue
        if matrix.knows(cells[0]) or is_amount(cells[0]):
            # As R writes it, the header has no corner.
            if len(below) == len(cells) + 1 and all(map(matrix.knows, cells)):
                return line, cells, cells
            if is_amount(cells[-1]):
                return None
        elif (sum(map(matrix.knows, cells[1:])) > bool(cells[0]) and matrix.knows(below[0])) or (
            not cells[0] and len(cells) > 2 and all(map(is_amount, below[1:2]))
        ):
            return line, cells, cells[1:]
    return None


def _read_square(header: Row, rows: list[Row], matrix: _Matrix) -> None:
    """Traffic goes from the node of a row to the node of a column."""
    draft, (header_line, names) = matrix.draft, header
    for _, cells in rows:
        if is_amount(cells[0]) and not is_amount(cells[-1]) and matrix.knows(cells[-1]):
            cells.insert(0, cells.pop())  # The rows are named on the right.
    columns = {
        index: matrix.node(name, header_line)
        for index, name in enumerate(names, 1)
        if not _is_total(name, matrix)
        # A column of words holds remarks.
        and (matrix.knows(name) or any(is_amount("".join(row[index:][:1])) for _, row in rows))
    }
    mark = find_decimal_mark(chain.from_iterable(cells[1:] for _, cells in rows))
    for line, cells in rows:
        if _is_total(cells[0], matrix) or (not cells[0] and line == rows[-1][0]):
            draft.warn(f"line {line} was taken for a total, and left out")
            continue
        if len(cells) > len(names) + 1:
            raise draft.error(line, f"the row has {len(cells) - 1} values for {len(names)} columns")
        src = matrix.node(cells[0], line)
        for index, dst in columns.items():
            if index < len(cells):
                matrix.add_cell(line, src, dst, with_point(cells[index], mark, line, draft))


def _read_pairs(header: Row, rows: list[Row], matrix: _Matrix) -> None:
    draft, (header_line, names) = matrix.draft, header
    src, dst = end_columns(names) or (0, 1)
    others = [index for index, name in enumerate(names) if name and index not in (src, dst)]
    likely = [index for index in others if _AMOUNT_HEADING.search(names[index])] or others
    for line, cells in rows:
        if len(cells) > len(names):
            raise draft.error(line, f"expected {len(names)} values: {', '.join(names)}")
        cells += [""] * (len(names) - len(cells))
    if len(likely) > 1:  # demand_id beside demand
        likely = [i for i in likely if not re.search(r"(?i)(\b|_)(id|name|unit)$", names[i])]
    if len(likely) != 1:
        raise draft.error(
            header_line, "one column must hold the traffic; head it 'demand' or 'traffic_mbps'"
        )
    (column,) = likely
    heading = names[column]
    if rows and not (matrix.knows(rows[0][1][src]) or any(map(is_amount, rows[0][1]))):
        heading = f"{rows.pop(0)[1][column]} {heading}"  # a row of units
    unit = _UNIT_IN_HEADING.search(heading)
    mark = find_decimal_mark(cells[column] for _, cells in rows)
    for line, cells in rows:
        ends = cells[src], cells[dst]
        if all(ends) and not _is_total(ends[0], matrix):
            cell = with_point(cells[column], mark, line, draft)
            if not (cell or header_line):
                raise draft.error(line, f"expected {len(names)} values: {', '.join(names)}")
            matrix.add_cell(line, *ends, cell or "none", unit[0].lower() if unit else "Mbps")
        elif any(_is_total(cell, matrix) for cell in cells) or (
            line == rows[-1][0] and not any(ends)
        ):
            draft.warn(f"line {line} was taken for a total, and left out")
        else:
            raise draft.error(line, f"a demand needs both {names[src]!r} and {names[dst]!r}")


def _is_total(cell: str, matrix: _Matrix) -> bool:
    return is_total(cell) and not matrix.knows(cell)
