"""Common and Combined Log Format: `client ident user [time] "request" status bytes ...`."""

import re

from sbs_agent.feeds.formats import web
from sbs_agent.feeds.records import Request
from sbs_agent.feeds.values import client_id, content_id

_QUOTED = r'[^"\\]*+(?:\\.[^"\\]*+)*+'
_PATTERN = re.compile(
    rf'(.{{1,2000}}?)\s\[(\d[^\]]{{7,40}})\]\s+"({_QUOTED})"\s+(\d{{3}})\s+(\d+|-)(?!\S)'
    rf'(?: "{_QUOTED}" "{_QUOTED}" "((?:\d+\.\d+\.\d+\.\d+|[0-9a-fA-F]*:[0-9a-fA-F:.]+)(?:,[^"]*)?)")?'
)


class CommonLog(web.AccessLog):
    name = "common-log"
    pattern = _PATTERN

    def request(self, match: re.Match[str]) -> Request | None:
        prefix, time, request_line, status, size, forwarded = match.groups()
        method, target = web.method_and_target(request_line) or ("", "")
        if not web.asks_for_content(method, int(status)):
            return None
        content, client = content_id(web.unescape(target)), client_id(forwarded or _client_in(prefix))
        request = Request(self.clock.read(time), content, client, self.numbers.size(size))
        return web.as_served(request, int(status))


def _client_in(prefix: str) -> str:
    """The word before ident and user. A virtual host may come before it, and a user may have spaces."""
    words = prefix.replace(", ", ",").split() or [""]
    if len(words) <= 3:
        return words[0]
    if words[-2] != "-" and "-" in words[1:-2]:
        return words[words.index("-", 1) - 1]
    return words[-3]
