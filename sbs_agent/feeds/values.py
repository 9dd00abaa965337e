"""Ids and numbers, as people and programs spell them."""

import re
from collections.abc import Iterable

from sbs_agent.control.observations import MAX_AMOUNT
from sbs_agent.feeds.records import AmbiguousError, UnreadableError, quoted
from sbs_agent.ids import MAX_ID_LENGTH

BLANKS = frozenset({"", "-", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL", "None", "\\N"})

_is_canonical = re.compile(r"0|-?[1-9][0-9]{0,18}").fullmatch
_has_two_readings = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}").fullmatch
_match_with_port = re.compile(r"(\d+\.\d+\.\d+\.\d+):\d+|\[([0-9a-fA-F:.]+)\](?::\d+)?").fullmatch
_GROUPING = "'\u2019 \u00a0\u202f"
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}([{other}{_GROUPING}]\d{{2,3}})*[{other}{_GROUPING}]\d{{3}}|(?=[{mark}]\d))"
        rf"([{mark}]\d*)?([eE][+-]?\d+)?"
    ).fullmatch
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {mark: str.maketrans(mark, ".", other + _GROUPING) for mark, other in (".,", ",.")}


def content_id(text: str) -> int | str:
    """An int if that is how an int64 prints, so that every format gives the same ids."""
    text = text.strip()
    if text in ("", "-"):
        raise UnreadableError("no content is named")
    if len(text) > MAX_ID_LENGTH:
        raise UnreadableError(f"an id is longer than the limit of {MAX_ID_LENGTH:,} characters")
    if _is_canonical(text) and -(2**63) <= (number := int(text)) < 2**63:
        return number
    return text


def client_id(text: str) -> int | str | None:
    """Of a list of forwarded addresses, the first is the user's. A port is no part of it."""
    text = text.partition(",")[0].strip()
    if ":" in text and (match := _match_with_port(text)):
        text = match[1] or match[2]
    return None if text in BLANKS else content_id(text)


class Numbers:
    """Reads numbers with either decimal mark. `samples` from the file settle what 1,234 means."""

    def __init__(self, samples: Iterable[str] = (), usual_mark: str | None = ".") -> None:
        readings = ([mark for mark in ".," if _SPELLINGS[mark](text.strip())] for text in samples)
        shown = {marks[0] for marks in readings if len(marks) == 1}
        self.mark = shown.pop() if len(shown) == 1 else usual_mark

    def read(self, text: str) -> float | None:
        """None if `text` is no number."""
        if text.isdecimal():
            return float(text)
        marks = ".,"
        if _has_two_readings(text):
            if self.mark is None:
                raise AmbiguousError(
                    f"the mark in {quoted(text)} may set off thousands or decimals: "
                    "save the file with decimal points, commas between cells and no thousands marks"
                )
            marks = self.mark
        for mark in marks:
            if _SPELLINGS[mark](text):
                return float(text.translate(_TO_PYTHON[mark]))
        return None

    def size(self, text: str, unit: float = 1) -> float | None:
        text = text.strip()
        if text in BLANKS:
            return None
        size = self.read(text)
        if size is None or not 0 <= size * unit <= MAX_AMOUNT:
            raise UnreadableError(f"the size {quoted(text)} is not a number of bytes")
        return size * unit
