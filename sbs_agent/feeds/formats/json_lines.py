"""Logs in JSON: one object a line, or a document that lists the objects."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgspec

from sbs_agent.feeds.formats import web
from sbs_agent.feeds.formats.base import Numbered, TextFormat
from sbs_agent.feeds.formats.fields import Fields
from sbs_agent.feeds.lines import MAX_LINE_LENGTH
from sbs_agent.feeds.records import AmbiguousError, Columns, Record, UnreadableError

_MAX_LAYOUTS = 256
_ESCAPES = re.compile(r"((?:\\x[0-9a-fA-F]{2})+)|\\.")
_find_braces = re.compile(r'"(?:[^"\\]|\\.?)*+"?|[{}]').finditer  # Strings are matched to pass over them.
_is_envelope = re.compile(r"\s*\{[^{}\[]*\[\s*\{").match
_is_list_or_indented = re.compile(r"\s*(\[\s*\{|\{[ \t]*\n)").match


class JsonLines(TextFormat):
    name = "json-lines"

    def __init__(self, columns: Columns, head: list[str]) -> None:
        self._columns = columns
        self._head = head
        self._layouts: dict[tuple[str, ...], Fields | str] = {}  # Or why there is none.
        self._samples: list[dict[str, str]] | None = None

    @property
    def shows_status(self) -> bool:
        return any(isinstance(each, Fields) and "status" in each.at for each in self._layouts.values())

    def passes_over(self, line: str) -> bool:
        return super().passes_over(line) or line.startswith(("//", "```"))

    def recognises(self, line: str) -> bool:
        return bool(re.match(r'\s*\{\s*"', line))

    def parse(self, line: str) -> Record | None:
        values = _values(line)
        keys = tuple(values)
        if keys not in self._layouts:
            if len(self._layouts) == _MAX_LAYOUTS:
                self._layouts.clear()
            self._layouts[keys] = self._layout(keys, values)
        if isinstance(fields := self._layouts[keys], str):
            raise UnreadableError(fields)
        return fields.record(list(values.values()))

    def describe(self) -> str:
        known = (fields for fields in self._layouts.values() if isinstance(fields, Fields))
        fullest = max(known, key=lambda fields: len(fields.at), default=None)
        return f"{self.name}, with {fullest.describe()}" if fullest else self.name

    def warnings(self) -> list[str]:
        return [
            text for each in self._layouts.values() if isinstance(each, Fields) for text in each.warnings()
        ]

    def _layout(self, keys: tuple[str, ...], values: dict[str, str]) -> Fields | str:
        if self._samples is None:
            self._samples = []
            for line in self._head:
                with suppress(UnreadableError):
                    self._samples.append(_values(line))
        alike = [each for each in self._samples if tuple(each) == keys] or [values]
        try:
            return Fields(keys, self._columns, [list(each.values()) for each in alike])
        except UnreadableError as error:
            return str(error)


class JsonDocument(JsonLines):
    """Entries in an array, in an envelope such as `{"records": [...]}`, or spread over several lines."""

    def __init__(self, columns: Columns, head: list[str], depth: int) -> None:
        super().__init__(columns, [entry for _, entry in _Splitter(depth).feed(enumerate(head))])
        self.name = "json"
        self._splitter = _Splitter(depth)

    def entries(self, lines: Numbered) -> Numbered:
        return self._splitter.feed(lines)

    def unfinished(self) -> Numbered:
        return self._splitter.close()


class _Splitter:
    """Cuts out each object that opens inside `depth` braces."""

    def __init__(self, depth: int) -> None:
        self._entry_depth = depth
        self._depth = self._first_line = self._length = 0
        self._parts: list[str] = []

    def feed(self, lines: Numbered) -> Iterator[tuple[int, str]]:
        for number, line in lines:
            # An entry that was cut short must not swallow the rest of the file.
            if self._length > MAX_LINE_LENGTH or (line.startswith('{"') and self._starts_anew(line)):
                yield from self.close()
                self._depth = 0
            start = 0
            for brace in _find_braces(line):
                if brace[0] == "{":
                    if self._depth == self._entry_depth:
                        start, self._first_line = brace.start(), number
                    self._depth += 1
                elif brace[0] == "}" and self._depth:
                    self._depth -= 1
                    if self._depth == self._entry_depth:
                        self._parts.append(line[start : brace.end()])
                        yield from self.close()
            if self._depth > self._entry_depth:
                self._parts.append(line[start:])
                self._length += len(line) - start

    def close(self) -> list[tuple[int, str]]:
        parts, self._parts, self._length = self._parts, [], 0
        return [(self._first_line, " ".join(parts))] if parts else []

    def _starts_anew(self, line: str) -> bool:
        return not self._entry_depth or bool(_is_envelope(line))


def depth_of_entries(lines: list[str], columns: Columns) -> int | None:
    """How many braces stand around each entry of a JSON document, or None if the file is no such document."""
    opening = "\n".join(lines[:10]) + "\n"
    is_envelope = _is_envelope(opening)
    if not (is_envelope or _is_list_or_indented(opening)):
        return None
    with suppress(UnreadableError, AmbiguousError):
        JsonLines(columns, lines).parse(lines[0])
        return None  # A request may hold a list of its own, which is no envelope.
    return 1 if is_envelope else 0


def _values(line: str) -> dict[str, str]:
    try:
        return dict(_flattened(_decode(line)))
    except (msgspec.DecodeError, RecursionError):
        raise UnreadableError("not a JSON object") from None


def _decode(line: str) -> dict[str, Any]:
    if "\\x" in line:  # Without `escape=json`, nginx writes escapes that JSON does not have.
        line = _ESCAPES.sub(
            lambda match: json.dumps(web.unescape(match[1]))[1:-1] if match[1] else match[0], line
        )
    line = line.rstrip(", ")
    if (inner := line[:-1].rstrip()).endswith(","):  # A format written by hand may end in a comma.
        line = inner[:-1] + line[-1]
    return msgspec.json.decode(line, type=dict)


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Values as text, so that 17 and "17" are the same; nested keys are joined by dots."""
    for key, value in record.items():
        if isinstance(value, str):
            yield prefix + key, value
        elif isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            yield prefix + key, ",".join(map(str, value))
        else:
            yield prefix + key, "" if value is None else str(value).removesuffix(".0")
