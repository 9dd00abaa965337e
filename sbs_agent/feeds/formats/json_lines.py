"""One JSON object a line, as nginx writes with a `log_format` of its own."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgspec

from sbs_agent.feeds.formats import web
from sbs_agent.feeds.formats.base import TextFormat
from sbs_agent.feeds.formats.fields import Fields
from sbs_agent.feeds.records import Columns, Record, UnreadableError

_MAX_LAYOUTS = 256
_ESCAPES = re.compile(r"((?:\\x[0-9a-fA-F]{2})+)|\\.")


class JsonLines(TextFormat):
    name = "json-lines"

    def __init__(self, columns: Columns, head: list[str]) -> None:
        self._columns = columns
        self._head = head
        self._layouts: dict[tuple[str, ...], Fields | str] = {}  # Or why there is none.
        self._samples: list[dict[str, str]] | None = None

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
    return msgspec.json.decode(line.rstrip(", "), type=dict)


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
