"""Common and Combined Log Format: `client ident user [time] "request" status bytes ...`."""

import re
from functools import lru_cache

from sbs_agent.feeds.formats import web
from sbs_agent.feeds.formats.base import TextFormat
from sbs_agent.feeds.records import Record, UnreadableError, quoted
from sbs_agent.feeds.times import Times
from sbs_agent.feeds.values import Numbers, client_id, content_id

_QUOTED = r'[^"\\]*+(?:\\.[^"\\]*+)*+'
_match_line = re.compile(
    rf'(.{{1,2000}}?)\s\[(\d[^\]]{{7,40}})\]\s+"({_QUOTED})"\s+(\d{{3}})\s+(\d+|-)(?!\S)'
    rf'(?: "{_QUOTED}" "{_QUOTED}" "((?:\d+\.\d+\.\d+\.\d+|[0-9a-fA-F]*:[0-9a-fA-F:.]+)(?:,[^"]*)?)")?'
).match
_find_spans = re.compile(r"bytes[= ]\d+-\d*(?:/[\d*]+)?(?![\d,])").findall
_match_extras = re.compile(rf' "{_QUOTED}" "{_QUOTED}"(.{{1,1000}})').match
_find_domains = re.compile(r'(?<![^ "=])(?:[\w-]++\.)++[a-z]{2,}(?![^ "])').findall
_LINES_SAMPLED = 200
_is_host = re.compile(r"[\w.-]+:\d+|(?=.*[A-Za-z])[\w.-]+").fullmatch


class CommonLog(TextFormat):
    name = "common-log"

    def __init__(self) -> None:
        self._times = Times()
        self._numbers = Numbers()
        self._parsed = 0
        self._unused_hosts: set[str] = set()
        self._who = lru_cache(maxsize=4096)(_host_and_client)

    def recognises(self, line: str) -> bool:
        return bool(_match_line(line))

    def parse(self, line: str) -> Record | None:
        if not (match := _match_line(line)):
            raise UnreadableError(f"not a {self.name} line")
        prefix, time, request_line, status, sent, forwarded = match.groups()
        method, target = web.method_and_target(request_line) or ("", "")
        if not web.asks_for_content(method, int(status)):
            return None
        host, client = self._who(prefix)
        self._parsed += 1
        if self._parsed <= _LINES_SAMPLED and not host and (extras := _match_extras(line, match.end(5))):
            self._unused_hosts.update(_find_domains(extras[1]))
        record = web.exchange(
            self._times.read(time),
            content_id(web.unescape(target)),
            client_id(forwarded) if forwarded else client,
            int(status),
            self._numbers.size(sent),
            span=max(_find_spans(line, match.end(5)), key=len, default="") if status == "206" else "",
            host=host,
        )
        return record._replace(sent=0.0) if sent == "-" else record  # Apache's way to write 0.

    def warnings(self) -> list[str]:
        if len(self._unused_hosts) < 2:
            return []
        return [
            f"the lines end in what may be hosts, such as {quoted(min(self._unused_hosts))}, which were not "
            "used: to tell their contents apart, give the server's format as --pattern"
        ]


def _host_and_client(prefix: str) -> tuple[str, int | str | None]:
    """The client comes before ident and user, and a user may have spaces.

    A virtual host may come first, as Apache has it, or stand for the ident, as lighttpd has it.
    """
    words = prefix.replace(", ", ",").split() or [""]
    at = max(0, len(words) - 3)
    if len(words) > 3 and words[-2] != "-" and "-" in words[1:-2]:
        at = words.index("-", 1) - 1
    host = words[0] if at == 1 else words[1] if len(words) == 3 and "." in words[1] else ""
    return host if _is_host(host) else "", client_id(words[at])
