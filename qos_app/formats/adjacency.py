"""An adjacency matrix: a row and a column for each node, and 0 or a blank where no link is."""

from typing import NamedTuple

from qos_app.formats.attributes import as_number, is_blank, read_link_values
from qos_app.formats.cells import (
    DELIMITERS,
    Row,
    find_decimal_mark,
    first_rows,
    is_amount,
    is_total,
    read_rows,
    with_point,
)
from qos_app.formats.draft import Draft, DraftLink, DraftNode

_NO_LINK = ("inf", "infinity", "∞")


class Layout(NamedTuple):
    delimiter: str
    header_line: int
    """The last line before the matrix."""
    names: list[str]
    rows_are_named: bool = True

    def nodes(self) -> list[str]:
        return self.names[:-1] if is_total(self.names[-1]) else self.names


def find_layout(text: str, draft: Draft) -> Layout | None:
    for delimiter in DELIMITERS:
        rows = first_rows(text, delimiter, draft)
        for index, (line, cells) in enumerate(rows):
            below = [row for _, row in rows[index + 1 :]]
            if names := _column_names(cells, below):
                return Layout(delimiter, line, names)
            if _starts_a_bare_square([cells, *below]):
                if index and len(above := rows[index - 1][1]) == len(cells):
                    return Layout(delimiter, line - 1, above, rows_are_named=False)
                return Layout(delimiter, line - 1, list(map(str, range(len(cells)))), False)
            if len(cells) > 1 and is_amount(cells[-1]):
                break  # Only a title may come before it.
    return None


def read(text: str, layout: Layout, draft: Draft) -> None:
    if layout.nodes() != layout.names:
        draft.warn(f"the column {layout.names[-1]!r} was taken for a total, and left out")
    for name in layout.nodes():
        draft.add_node(name, DraftNode(layout.header_line))
    cells = _cells(text, layout, draft)
    numbers = {as_number(cell) for _, cell in cells.values()}
    has_values = numbers != {1} or draft.assumptions.value_names is not None
    if has_values:
        draft.tell_value_names("each number of the matrix")
    # Half a matrix stands for the whole.
    order = {name: index for index, name in enumerate(layout.names)}
    is_half = len({order[src] < order[dst] for src, dst in cells if src != dst}) == 1
    for (src, dst), (line, cell) in cells.items():
        values = read_link_values({draft.value_names()[0]: cell}, line, draft) if has_values else {}
        draft.add_link(DraftLink(line, src, dst, values, one_way=not is_half))


def _cells(text: str, layout: Layout, draft: Draft) -> dict[tuple[str, str], tuple[int, str]]:
    """Return the line and the text of every cell that holds a link, by its row and column."""
    names = layout.nodes()
    spellings = {name.casefold(): name for name in names} | {name: name for name in names}
    rows = [row for row in read_rows(text, layout.delimiter, draft) if row[0] > layout.header_line]
    by_name: dict[str, Row] = {}
    for index, (line, cells) in enumerate(rows):
        if not layout.rows_are_named and index == len(names):
            raise draft.error(line, f"there are more rows than the {len(names)} columns")
        label = cells.pop(0) if layout.rows_are_named else names[index]
        if label not in spellings and is_total(label):
            draft.warn(f"line {line} was taken for a total, and left out")
            continue
        name = draft.known_node(
            spellings.get(label) or spellings.get(label.casefold(), label), line
        )
        if name in by_name:
            raise draft.error(line, f"{name!r} has a second row")
        if len(cells) > len(layout.names):
            raise draft.error(line, f"the row has {len(cells)} values for {len(names)} nodes")
        by_name[name] = line, cells
    if missing := [name for name in names if name not in by_name]:
        raise draft.error(None, f"the matrix has no row for its column {missing[0]!r}")
    mark = find_decimal_mark({cell for _, cells in rows for cell in cells})
    return {
        (src, dst): (line, number)
        for src, (line, cells) in by_name.items()
        for dst, cell in zip(names, cells, strict=False)
        if cell not in ("0", "0.0") and not _is_empty(cell)
        if as_number(number := with_point(cell, mark, line, draft)) != 0
    }


def _column_names(header: list[str], below: list[list[str]]) -> list[str] | None:
    """Return the names in a header, if they are those that the rows below it start with."""
    if len(header) < 2 or not below:
        return None
    columns = {name.casefold() for name in header[1:]}
    if not header[0] and any(row[0].casefold() in columns - {""} for row in below[:3]):
        return header[1:]
    # The corner has a word in it; or, as R writes it, the header has no corner.
    choices = [] if is_amount(header[0]) else [header[1:]]
    choices += [header] if any(len(row) > len(header) for row in below) else []
    for names in choices:
        rows = below[: len(names)]
        starts = {row[0] for row in rows}
        are_numbers = all(_are_numbers(row[1:]) for row in rows)
        if are_numbers and len(starts) == len(rows) > 1 and starts <= set(names):
            return names
    return None


def _starts_a_bare_square(rows: list[list[str]]) -> bool:
    """Three rows of three numbers could be a list of links, but not with zeros on the diagonal."""
    size = len(rows[0])
    return 3 <= len(rows) <= size and all(
        index < len(row) <= size and as_number(row[index]) == 0 and _are_numbers(row)
        for index, row in enumerate(rows)
    )


def _are_numbers(cells: list[str]) -> bool:
    return all(is_amount(cell) or _is_empty(cell) for cell in cells)


def _is_empty(cell: str) -> bool:
    return is_blank(cell) or cell.lower() in _NO_LINK
