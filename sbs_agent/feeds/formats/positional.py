"""Logs whose fields have places and no names. Each is a pattern whose groups give them the usual names."""

import re

from sbs_agent.feeds.formats.base import TextFormat
from sbs_agent.feeds.formats.fields import Fields
from sbs_agent.feeds.records import Columns, Record, UnreadableError

_TIME = r"(?P<time>\d{4}-\d\d-\d\dT\S+?)"
PATTERNS = {
    "squid": r"\s*(?P<time>\d+(?:\.\d+)?)\s+-?\d+\s+(?P<client>\S+(?:, \S+)*)\s+(?P<outcome>[A-Z_]+)/"
    r"(?P<status>\d{3})\s+(?P<bytes>\d+|-)\s+(?P<http_method>\S+)\s+(?P<url>\S+)",
    "aws-load-balancer": rf"(?:[a-z2]+ )?{_TIME} \S+ (?P<client>\S+) \S+(?: -?[\d.]+){{3}} "
    r'(?P<status>\d+|-) \S+ \d+ (?P<bytes>\d+) "(?P<request>[^"]*)"',
    "aws-s3": r"\S+ (?P<vhost>\S+) \[(?P<time>[^\]]+)\] (?P<client>\S+) \S+ \S+ [A-Z0-9_]+\.\S+ \S+ "
    r'"?(?P<request>(?<=")[^"]*|-)"? (?P<status>\d{3}|-) \S+ (?P<bytes>\d+|-) (?P<object_size>\d+|-)',
    "haproxy": r"(?P<client>\S+):\d+ \[(?P<time>[^\]]+)\] \S+ \S+ (?:-?\d+/){4}\+?\d+ (?P<status>-?\d+) "
    r'\+?(?P<bytes>\d+) [^"]*"(?P<request>[^"]*)',
    "envoy": rf'\[{_TIME}\] "(?P<request>[^"]*)" (?P<status>\d+) \S+ (?:\S+ \S+ "[^"]*" )?\d+ (?P<bytes>\d+) '
    r'\S+ \S+ "(?P<client>[^"]*)" "[^"]*" "[^"]*" "(?P<authority>[^"]*)"',
    "bunny": r"[A-Z-]+\|(?P<status>\d{3})\|(?P<time>\d{13})\|(?P<bytes>\d+)\|\d+\|(?P<client>[^|]*)\|[^|]*\|"
    r"(?P<url>[^|]*)",
}


class PositionalLog(TextFormat):
    def __init__(self, name: str) -> None:
        self.name = name
        self._pattern = re.compile(PATTERNS[name])
        self._fields = Fields(list(self._pattern.groupindex), Columns(), [])
        self._shows_aborts = "outcome" in self._pattern.groupindex

    def recognises(self, line: str) -> bool:
        return bool(self._pattern.match(line))

    def parse(self, line: str) -> Record | None:
        if not (match := self._pattern.match(line)):
            raise UnreadableError(f"not a {self.name} line")
        if match["status"] == "-":  # The client left before any answer.
            return None
        record = self._fields.record(match.groups())
        if record and self._shows_aborts and "ABORTED" in match["outcome"]:
            return record._replace(size=None)
        return record
