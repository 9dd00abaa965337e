"""CSV, TSV and their kin: the rows of a table whose header has been found."""

import csv
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import repeat
from typing import Annotated, Any

import msgspec

from sbs_agent.control.observations import Amount
from sbs_agent.feeds.formats.base import TextFormat
from sbs_agent.feeds.formats.fields import Fields, cell_name
from sbs_agent.feeds.records import AmbiguousError, Columns, OpenQuoteError, Record, UnreadableError
from sbs_agent.feeds.times import MAX_EPOCH_SECONDS
from sbs_agent.feeds.values import client_id, content_id

W3C_FIELDS = "#Fields:"
# A spreadsheet's row of totals has a label with one of these, and otherwise only numbers.
_TOTALS = (
    "Total",
    "total",
    "TOTAL",
    "Sum",
    "SUM",
    "Gesamt",
    "Average",
    "Overall",
    "All",
    "合计",
    "合計",
    "Итого",
)
_LABEL = rf"(?:Grand |GRAND |Sub)?(?:{'|'.join(_TOTALS)})(?:s|S|e|me)?"
_is_label = re.compile(rf"{_LABEL}:?(?: \(.*\))?").fullmatch
_starts_like_a_label = re.compile(rf"{_LABEL}\b").match
_is_amount = re.compile(r"[\d.,' -]*").fullmatch
# A JSON array is the quickest strict parser at hand for a column of plain numbers.
_IDS = msgspec.json.Decoder(list[Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]])
_SECONDS = msgspec.json.Decoder(list[Annotated[float, msgspec.Meta(ge=0, lt=MAX_EPOCH_SECONDS)]])
_SIZES = msgspec.json.Decoder(list[Amount])


def split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    try:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error as error:
        if "end of data" in str(error):
            raise OpenQuoteError("a quote is never closed") from None
        raise UnreadableError("a quoted cell is malformed or too long") from None


def is_total(cells: list[str]) -> bool:
    label, *rest = [cell.strip() for cell in cells if cell.strip()] or [""]
    # "Total Recall" may be a film, so a longer label counts only in a row with gaps.
    has_gaps = len(cells) - len(rest) > 2
    is_labelled = _is_label(label) or (has_gaps and _starts_like_a_label(label))
    return bool(rest and is_labelled) and all(map(_is_amount, rest))


class Delimited(TextFormat):
    def __init__(self, separator: str, names: list[str], columns: Columns, samples: list[list[str]]) -> None:
        self.name = "tsv" if separator == "\t" else "csv"
        self._separator = separator
        self._padding = ' \t"' + separator
        self._columns = columns
        self._samples = samples
        self._use(names)

    def _use(self, names: list[str]) -> None:
        self._width, self._header = len(names), self._separator.join(names)
        # Semicolons are how spreadsheets save where the comma is the decimal mark, but not only there.
        self._fields = Fields(names, self._columns, self._samples, None if self._separator == ";" else ".")

    @property
    def shows_status(self) -> bool:
        return "status" in self._fields.at

    def passes_over(self, line: str) -> bool:
        if line.startswith(W3C_FIELDS):  # A server that restarts may log other fields.
            self._use(w3c_names(line))
            return True
        if line.startswith("#") and (line[1:2] in ("", " ") or line.count(self._separator) < self._width - 1):
            return True
        if _starts_like_a_label(line.lstrip(self._padding)):
            with suppress(UnreadableError):
                if is_total(split(line, self._separator)):
                    return True
        is_directive = line.startswith(("#Software:", "#Version:", "#Date:", "#Remark:"))
        return is_directive or not line.strip(self._padding) or line.replace('"', "") == self._header

    def parse(self, line: str) -> Record | None:
        if self._width == 1 and not line.startswith('"'):
            return self._fields.record([line])
        cells = split(line, self._separator)
        if "".join(cells[self._width :]).strip() or len(cells) == 1 < self._width:
            raise UnreadableError(f"expected {self._width} cells but found {len(cells)}")
        return self._fields.record(cells)

    def describe(self) -> str:
        return f"{self.name}, with {self._fields.describe()}"

    def warnings(self) -> list[str]:
        return self._fields.warnings()

    def parse_clean(self, lines: list[str]) -> list[Record] | None:
        fields = self._fields
        text = "\n" + "\n".join(lines)
        if not fields.are_independent or self._separator == " " or self._header in lines:
            return None
        widths = set(map(str.count, lines, repeat(self._separator)))
        if '"' in text or "\n#" in text or widths != {self._width - 1}:
            return None
        if any(word in text for word in _TOTALS):
            return None
        cells = self._separator.join(lines).split(self._separator)
        column = {role: cells[at :: self._width] for role, at in fields.at.items()}
        blank = [""] * len(lines)
        points = fields.numbers.mark == "." or "." not in text
        seconds = _SECONDS if points and fields.times.counts_seconds else None
        role = "size" if "size" in column else "sent"
        read_size = partial(fields.numbers.size, unit=fields.units[role])
        try:
            sizes = _read(
                column.get(role, blank), _SIZES if points and fields.units[role] == 1 else None, read_size
            )
            rows = zip(
                _read(column.get("time", blank), seconds, fields.times.read),
                _read(column["content"], _IDS, content_id),
                _read(column.get("client", blank), _IDS, client_id),
                sizes,
                sizes,
                repeat(False),
                repeat(None),
                _read(column["cell"], None, cell_name) if "cell" in column else repeat(None),
                repeat(""),
                repeat(role == "size"),
                strict=False,
            )
        except (UnreadableError, AmbiguousError):
            return None
        return list(map(tuple.__new__, repeat(Record), rows))


def w3c_names(line: str) -> list[str]:
    return line.removeprefix(W3C_FIELDS).split()


def _read(
    cells: list[str], plain: msgspec.json.Decoder[Any] | None, read: Callable[[str], object]
) -> Sequence[Any]:
    if plain and "-" not in (text := ",".join(cells)):
        try:
            if len(values := plain.decode(f"[{text}]")) == len(cells):
                return list(values)
        except msgspec.DecodeError:
            pass
    distinct = {cell: read(cell) for cell in dict.fromkeys(cells)}
    return list(map(distinct.__getitem__, cells))
