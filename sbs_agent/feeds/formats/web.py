"""Which HTTP exchanges ask for a content, what they moved, and which of them show its size."""

import re

from sbs_agent.feeds.records import Record

_match_request_line = re.compile(r"([A-Z_-]+) (\S.*?)(?: HTTP/[\d.]+)?").fullmatch
_ESCAPES = re.compile(r'(?:\\x[0-9a-fA-F]{2})+|\\(["\\])')
_UNIT = r"(?i)(?:bytes(?:[=: +]|%20|%3D){1,2})?"
# A Range of one part, a Content-Range, or a first byte alone.
_match_span = re.compile(_UNIT + r"(\d{1,18})(?:-(\d{0,18})(?:/(\d{1,18}|\*))?)?").fullmatch
_match_suffix = re.compile(_UNIT + r"-(\d{1,18})").fullmatch  # A Range that asks for the last bytes.


def asks_for_content(method: str, status: int) -> bool:
    return method == "GET" and (200 <= status < 300 or status == 304)


def exchange(
    time: float | None,
    content: int | str,
    client: int | str | None,
    status: int,
    sent: float | None,
    *,
    size: float | None = None,
    span: str = "",
    host: str = "",
    cell: str | None = None,
) -> Record:
    """Unless the log states `size`, only a whole body shows it: a 206 carries a part and a 304 nothing."""
    start = None
    if status == 206 and (match := _match_span(span)):
        start = int(match[1])
        if match[3] and match[3] != "*":
            size = float(match[3])
        end = int(match[2]) + 1 if match[2] else size
        if end is not None and end > start:  # Some logs count the headers too.
            sent = end - start if sent is None else min(sent, end - start)
    elif status == 206 and size is not None and (match := _match_suffix(span)):
        start = max(int(size) - int(match[1]), 0)
        sent = size - start if sent is None else min(sent, size - start)
    elif status in (204, 205, 304):
        sent = 0.0
    is_stated = size is not None
    if size is None and status in (200, 203):
        size = sent
    elif size is not None and sent is not None:
        sent = min(sent, size)
    return Record(time, content, client, size, sent, status == 206, start, cell, host, is_stated)


def method_and_target(request_line: str) -> tuple[str, str] | None:
    match = _match_request_line(request_line)
    return (match[1], match[2]) if match else None


def unescape(text: str) -> str:
    r"""Undo \xNN, which nginx and Apache write for unsafe bytes, and Apache's \" and \\."""
    return _ESCAPES.sub(_unescaped, text) if "\\" in text else text


def _unescaped(match: re.Match[str]) -> str:
    return match[1] or bytes.fromhex(match[0].replace("\\x", "")).decode(errors="backslashreplace")
