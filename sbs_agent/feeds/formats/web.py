"""Which HTTP exchanges ask for a content, and which of them show its size."""

import re
from abc import abstractmethod

from sbs_agent.feeds.formats.base import TextFormat
from sbs_agent.feeds.records import Request, UnreadableError
from sbs_agent.feeds.times import Clock
from sbs_agent.feeds.values import Numbers

_match_request_line = re.compile(r"([A-Z-]+) (\S.*?)(?: HTTP/[\d.]+)?").fullmatch
_ESCAPES = re.compile(r'(?:\\x[0-9a-fA-F]{2})+|\\(["\\])')


class AccessLog(TextFormat):
    """A log whose lines all follow one pattern."""

    pattern: re.Pattern[str]

    def __init__(self) -> None:
        self.clock, self.numbers = Clock(), Numbers()

    def recognises(self, line: str) -> bool:
        return bool(self.pattern.match(line))

    def parse(self, line: str) -> Request | None:
        if match := self.pattern.match(line):
            return self.request(match)
        raise UnreadableError(f"not a {self.name} line")

    @abstractmethod
    def request(self, match: re.Match[str]) -> Request | None: ...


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
