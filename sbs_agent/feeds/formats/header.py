"""Finding a table in the first lines of a file: its separator, its header and where its rows start."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from sbs_agent.feeds.formats.delimited import Delimited, is_total, split
from sbs_agent.feeds.formats.field_names import column_number, is_common_name, locate, missing_role
from sbs_agent.feeds.records import Columns, UnreadableError, choices, quoted

_SEPARATORS = ",\t;| "
MAX_TITLE_LINES = 50
_MAX_COLUMNS = 1000
_is_bare_id = re.compile(r"\d+|(/|\w+://)\S*").fullmatch

_are_whole_numbers = re.compile(r"\d{1,20}(?: \d{1,20})*").fullmatch


class _Table(NamedTuple):
    separator: str
    names: list[str]
    start: int
    rows: list[list[str]]

    def fit(self) -> float:
        """The share of rows that are as wide as the header, give or take empty cells at the end."""
        width = len(self.names)
        fits = sum(len(row) >= width and not any(row[width:]) for row in self.rows)
        return fits / len(self.rows) if self.rows else 0


def find_table(head: list[str], columns: Columns) -> tuple[Delimited, int]:
    """The table's reader and the index of its first row. UnreadableError says why there is none."""
    splits = {separator: split_rows(head, separator) for separator in _SEPARATORS}
    table = max(
        _with_header(splits, columns),
        key=lambda table: (table.fit() >= 0.5, len(locate(table.names, columns)), -table.start),
        default=None,
    )
    if table is None or column_number(columns.content):
        table = _by_shape(splits, columns)
    whole = [row for row in table.rows if len(row) == len(table.names)]
    if table.names[0].startswith("#") and table.rows and max(map(len, table.rows)) < len(table.names):
        raise UnreadableError(
            f"its header has {len(table.names)} cells, and its rows have fewer: mend the header"
        )
    if missing := missing_role(locate(table.names, columns, whole), columns):
        first = table.names if any(table.names) else next(iter(table.rows), [])
        raise UnreadableError(
            f"the format is not a known log, and read as a table it has no column {missing}. "
            f"Its {len(first)} column(s) start with {', '.join(map(quoted, first[:8]))}: "
            "add a header, or give the columns by name or number, as in --content-column 2"
        )
    return Delimited(table.separator, table.names, columns, table.rows), table.start


def split_rows(head: list[str], separator: str) -> dict[int, list[str]]:
    """The cells of each line that has any, by the index of the line."""
    rows = {}
    for index, line in enumerate(head):
        with suppress(UnreadableError):
            cells = split(line.strip(" "), separator) if line.count(separator) < _MAX_COLUMNS else []
            if any(cells) and not is_total(cells):
                rows[index] = cells
    return rows


def _below(rows: dict[int, list[str]], start: int) -> list[list[str]]:
    return [cells for index, cells in rows.items() if index >= start]


def _with_header(splits: dict[str, dict[int, list[str]]], columns: Columns) -> Iterator[_Table]:
    for separator, rows in splits.items():
        for index, names in list(rows.items())[:MAX_TITLE_LINES]:
            if separator == " " and names[0] == "#":
                names = names[1:]
            names = _with_legends_whole(names, separator)
            if "content" in locate(names, columns):
                table = _Table(separator, names, index + 1, _below(rows, index + 1))
                if separator != " " or table.fit() >= 0.5:  # Spaces split any sentence.
                    yield table


def _with_legends_whole(cells: list[str], separator: str) -> list[str]:
    """A legend in brackets, as in `kind [write:0, read:1]`, may hold the separator."""
    names: list[str] = []
    for cell in cells:
        if _is_open(names):
            names[-1] += separator + cell
        else:
            names.append(cell)
    return cells if _is_open(names) else names


def _is_open(names: list[str]) -> bool:
    return bool(names) and sum(map(names[-1].count, "([")) > sum(map(names[-1].count, ")]"))


def _by_shape(splits: dict[str, dict[int, list[str]]], columns: Columns) -> _Table:
    """The table that most lines agree on, where no name shows which line is its header."""
    lines = _below(splits[" "], 0)
    if columns == Columns() and 2 * sum(len(row) == 1 and _is_id(row[0]) for row in lines) > len(lines):
        return _Table(",", ["content"], min(splits[" "]), [])
    separator = ","
    width = 1
    for candidate, rows in splits.items():
        for cells, count in Counter(map(len, rows.values())).most_common(1):
            if width == 1 and 2 * count >= len(rows):
                separator = candidate
                width = cells
    rows = splits[separator]
    start = next((index for index, cells in rows.items() if len(cells) == width), 0)
    first = rows.get(start, [])
    if any(
        is_common_name(cell) or (cell in choices(columns).values() and not cell.isdecimal()) for cell in first
    ):
        return _Table(separator, first, start + 1, _below(rows, start + 1))
    names = [""] * width
    if columns == Columns() and separator in " \t" and _is_time_id_size(_below(rows, start)):
        names[:3] = "time", "object", "size"
    return _Table(separator, names, start, _below(rows, start))


def _is_time_id_size(rows: list[list[str]]) -> bool:
    """The traces of webcachesim and LRB have no header. They are whole numbers, with the time first."""
    times = [int(row[0]) for row in rows if len(row) >= 3 and _are_whole_numbers(" ".join(row))]
    return len(times) > 0.9 * len(rows) and sorted(times) in (times, times[::-1])


def _is_id(text: str) -> bool:
    return bool(_is_bare_id(text)) and not any(separator in text for separator in _SEPARATORS)
