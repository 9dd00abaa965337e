"""Lets bytes beyond ASCII through aiohttp, which refuses them in a URL and recodes them in a field.

aiohttp has no public hook for either, so this is the one module that touches its private names.
"""

import re
from typing import Any
from urllib.parse import quote_from_bytes

from aiohttp import StreamReader, http_writer, web

from sbs_cell.http import fields

_RAW_TARGET = re.compile(rb"[A-Z]{1,20} [!-~]*+[\x80-\xff][^\x00- ]*+(?= HTTP/1\.[01]\r\n)")
_NOT_ASCII = re.compile(rb"[\x80-\xff]+")
_serialize = http_writer._serialize_headers


def keep_field_bytes() -> None:
    """Make every head that aiohttp writes carry its fields' original bytes (RFC 9110, section 5.5)."""
    http_writer._serialize_headers = _serialize_restoring


def escape_targets(connection: web.RequestHandler) -> None:
    """Make a connection accept a URL with raw UTF-8, as curl sends, by percent-encoding it."""
    connection._parser = _EscapingParser(connection._parser)  # type: ignore[assignment]


def _serialize_restoring(status_line: str, headers: Any) -> bytes:
    head = _serialize(status_line, headers)
    return head if head.isascii() else fields.restored(head)


class _EscapingParser:
    """Wraps a request parser. It changes a request line only between requests, so never within a body."""

    def __init__(self, parser: Any) -> None:
        self._parser = parser
        self._body: StreamReader | None = None
        self.message_consumed = parser.message_consumed

    def feed_data(self, data: bytes) -> Any:
        if (self._body is None or self._body.is_eof()) and (line := _RAW_TARGET.match(data)):
            data = _NOT_ASCII.sub(lambda raw: quote_from_bytes(raw[0]).encode(), line[0]) + data[line.end() :]
        parsed = self._parser.feed_data(data)
        if parsed[0]:
            self._body = parsed[0][-1][1]
        return parsed

    def __getattr__(self, name: str) -> Any:
        return getattr(self._parser, name)
