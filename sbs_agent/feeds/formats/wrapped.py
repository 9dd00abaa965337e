"""Lines of a log inside those of whatever carried them: syslog, a container runtime or a log shipper."""

import re
from collections.abc import Callable
from contextlib import suppress

import msgspec

from sbs_agent.feeds.formats.base import TextFormat
from sbs_agent.feeds.records import Record, UnreadableError

_ISO = r"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-][\d:]+)"
_match_prefix = re.compile(
    rf"(?:<\d+>)?(?:[A-Z][a-z]{{2}} +\d+ [\d:]{{8}}|{_ISO}) (?:\S+ )?[\w./-]+(?:\[\d+\])?: "  # Syslog.
    rf"|<\d+>1 {_ISO}(?: \S+){{4}} (?:-|\[.*?\]) "  # Syslog by RFC 5424.
    rf"|{_ISO} (?:std(?:out|err) [FP] |(?=\S+ - |\{{))"  # Kubernetes, and `docker logs --timestamps`.
    r"|[\w.-]+ +\| "  # Docker Compose.
).match
_KEYS = ("log", "message", "MESSAGE", "msg", "textPayload", "line", "_raw", "body")

Unwrap = Callable[[str], str | None]


def after_prefix(line: str) -> str | None:
    return line[match.end() :] if (match := _match_prefix(line)) else None


def inside_json(line: str) -> str | None:
    with suppress(msgspec.DecodeError, RecursionError):
        outer = msgspec.json.decode(line, type=dict)
        return next((outer[key].strip() for key in _KEYS if isinstance(outer.get(key), str)), None)
    return None


class Wrapped(TextFormat):
    def __init__(self, unwrap: Unwrap, inner: TextFormat) -> None:
        self.name = inner.name
        self._unwrap = unwrap
        self._inner = inner

    @property
    def shows_status(self) -> bool:
        return self._inner.shows_status

    def parse(self, line: str) -> Record | None:
        if (inner := self._unwrap(line)) is None:
            raise UnreadableError(f"not a wrapped {self.name} line")
        return self._inner.parse(inner)

    def describe(self) -> str:
        return f"wrapped {self._inner.describe()}"

    def warnings(self) -> list[str]:
        return self._inner.warnings()
