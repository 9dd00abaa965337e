"""Which HTTP exchanges ask for a content, and which of them show its size."""

import re

from sbs_agent.feeds.records import Request

_match_request_line = re.compile(r"([A-Z-]+) (\S.*?)(?: HTTP/[\d.]+)?").fullmatch
_ESCAPES = re.compile(r'(?:\\x[0-9a-fA-F]{2})+|\\(["\\])')


def asks_for_content(method: str, status: int) -> bool:
    return method == "GET" and (200 <= status < 300 or status == 304)


def as_served(request: Request, status: int) -> Request:
    """Only a whole body shows the size: a 206 carries a part and a 304 nothing."""
    return request if status in (200, 203) else request._replace(size=None)


def method_and_target(request_line: str) -> tuple[str, str] | None:
    match = _match_request_line(request_line)
    return (match[1], match[2]) if match else None


def unescape(text: str) -> str:
    r"""Undo \xNN, which nginx and Apache write for unsafe bytes, and Apache's \" and \\."""
    return _ESCAPES.sub(_unescaped, text) if "\\" in text else text


def _unescaped(match: re.Match[str]) -> str:
    return match[1] or bytes.fromhex(match[0].replace("\\x", "")).decode(errors="backslashreplace")
