"""Squid's native log: `time elapsed client result/status bytes method URL ...`."""

import re

from sbs_agent.feeds.formats import web
from sbs_agent.feeds.records import Request
from sbs_agent.feeds.values import client_id, content_id

_PATTERN = re.compile(
    r"\s*(\d+(?:\.\d+)?)\s+-?\d+\s+(\S+(?:, \S+)*)\s+([A-Z_]+)/(\d{3})\s+(\d+|-)\s+(\S+)\s+(\S+)"
)


class Squid(web.AccessLog):
    name = "squid"
    pattern = _PATTERN

    def request(self, match: re.Match[str]) -> Request | None:
        time, client, result, status, size, method, url = match.groups()
        if not web.asks_for_content(method, int(status)):
            return None
        known_size = None if "ABORTED" in result else self.numbers.size(size)
        request = Request(self.clock.read(time), content_id(url), client_id(client), known_size)
        return web.as_served(request, int(status))
