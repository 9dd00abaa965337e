"""One JSON object a line, as nginx writes with a `log_format` of its own."""

import json
import re
from collections.abc import Iterator
from typing import Any

import msgspec

from sbs_agent.feeds.formats import web
from sbs_agent.feeds.formats.base import TextFormat
from sbs_agent.feeds.formats.fields import Fields, locate, missing_role
from sbs_agent.feeds.records import Columns, Request, UnreadableError

_MAX_LAYOUTS = 64
_ESCAPES = re.compile(r"((?:\\x[0-9a-fA-F]{2})+)|\\.")


class JsonLines(TextFormat):
    name = "json-lines"

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._layouts: dict[tuple[str, ...], Fields] = {}

    @staticmethod
    def recognises(line: str) -> bool:
        return bool(re.match(r'\s*\{\s*"', line))

    def parse(self, line: str) -> Request | None:
        try:
            record = dict(_flattened(_decode(line)))
        except (msgspec.DecodeError, RecursionError):
            raise UnreadableError("not a JSON object") from None
        keys, values = tuple(record), list(record.values())
        if keys not in self._layouts:
            if missing := missing_role(locate(keys, self._columns), self._columns):
                raise UnreadableError(f"no key {missing}")
            if len(self._layouts) == _MAX_LAYOUTS:
                self._layouts.clear()
            self._layouts[keys] = Fields(keys, self._columns, [values])
        return self._layouts[keys].request(values)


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
