"""Squid's native log: `time elapsed client result/status bytes method URL ...`."""

import re

from sbs_agent.feeds.formats import web
from sbs_agent.feeds.formats.base import TextFormat
from sbs_agent.feeds.records import Request, UnreadableError
from sbs_agent.feeds.times import Clock
from sbs_agent.feeds.values import Numbers, client_id, content_id

_match = re.compile(
    r"\s*(\d+(?:\.\d+)?)\s+-?\d+\s+(\S+(?:, \S+)*)\s+([A-Z_]+)/(\d{3})\s+(\d+|-)\s+(\S+)\s+(\S+)"
).match


class Squid(TextFormat):
    name = "squid"

    def __init__(self) -> None:
        self._clock, self._numbers = Clock(), Numbers()

    @staticmethod
    def recognises(line: str) -> bool:
        return bool(_match(line))

    def parse(self, line: str) -> Request | None:
        match = _match(line)
        if not match:
            raise UnreadableError("not in Squid's native format")
        time, client, result, status, size, method, url = match.groups()
        if not web.asks_for_content(method, int(status)):
            return None
        known_size = None if "ABORTED" in result else self._numbers.size(size)
        request = Request(self._clock.read(time), content_id(url), client_id(client), known_size)
        return web.as_served(request, int(status))
