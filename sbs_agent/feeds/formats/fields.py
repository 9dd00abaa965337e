"""Named values, the columns of a table or the keys of a JSON object, and the request that they make."""

import re
from collections.abc import Sequence
from dataclasses import asdict

from sbs_agent.feeds.formats import web
from sbs_agent.feeds.records import Columns, Request, UnreadableError, quoted
from sbs_agent.feeds.times import Clock
from sbs_agent.feeds.values import BLANKS, Numbers, client_id, content_id

# For each role the likeliest name comes first. Names are compared without case, spaces or punctuation.
_NAMES = {
    "time": "timestamp ts time datetime timeiso8601 timelocal msec epoch unixtime clocktime realtime "
    "eventtime requestedat createdat date t",
    "content": "content contentid objectid objid object obj requesturi requesturl url request uri csuristem "
    "path requestpath key itemid item videoid video movieid movie fileid filename file resource asset "
    "page id",
    "client": "client clientid clientip clientaddr remoteaddr remoteip requestremoteip remotehost cip userid "
    "user ueid ue ipaddress ip",
    "size": "size objectsize objsize contentsize filesize bodybytessent bytes bytessent scbytes responsesize "
    "responsebytes contentlength length",
    "date": "date day",
    "forwarded": "httpxforwardedfor xforwardedfor forwardedfor xff",
    "method": "method requestmethod httpmethod csmethod",
    "status": "status statuscode httpstatus scstatus responsecode",
}
_PER_SECOND = {"": 1, "s": 1, "sec": 1, "seconds": 1, "utc": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_BYTES = {"": 1, "b": 1, "bytes": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 2**10, "mib": 2**20}
_UNITS = {"time": _PER_SECOND, "size": _BYTES}
_SPELLINGS = {
    role: {name + unit: scale for name in names.split() for unit, scale in _UNITS.get(role, {"": 1}).items()}
    for role, names in _NAMES.items()
}
_KNOWN = frozenset().union(*_SPELLINGS.values())
_METHODS = {"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE", "PURGE"}
_is_status = re.compile(r"\d{3}").fullmatch


def simplified(name: str) -> str:
    return re.sub(r"[^\w/]|_", "", name).lower()


def is_common_name(name: str) -> bool:
    return simplified(name) in _KNOWN


def locate(names: Sequence[str], columns: Columns) -> dict[str, int]:
    """The position of each role that is there."""
    simple = [simplified(name) for name in names]
    chosen = {role: choice for role, choice in asdict(columns).items() if choice is not None}
    found = {}
    for role, choice in chosen.items():
        if choice in names:
            found[role] = names.index(choice)
        elif column_number(choice):
            if int(choice) <= len(names):
                found[role] = int(choice) - 1
        elif simplified(choice) and simplified(choice) in simple:
            found[role] = simple.index(simplified(choice))
    if "client" in chosen:
        chosen["forwarded"] = None
    free = {name: at for at, name in reversed(list(enumerate(simple))) if at not in found.values()}
    for role, spellings in _SPELLINGS.items():
        if role not in chosen and (name := next(filter(free.__contains__, spellings), None)):
            found[role] = free.pop(name)
    return found


def column_number(choice: str | None) -> int | None:
    return int(choice) if choice and choice.isdecimal() and len(choice) < 10 else None


def missing_role(found: dict[str, int], columns: Columns) -> str | None:
    """What the caller asked for, or every request needs, and is not there."""
    for role, choice in asdict(columns).items():
        if role not in found and choice is not None:
            return f"{quoted(choice)} for the {role}"
    return None if "content" in found else "with a usual name for the content, such as content or url"


class Fields:
    """Makes requests from rows of values that stand in the order of `names`."""

    def __init__(
        self,
        names: Sequence[str],
        columns: Columns,
        samples: Sequence[Sequence[str]],
        usual_mark: str | None = ".",
    ) -> None:
        self.at = locate(names, columns)
        name = {role: simplified(names[at]) for role, at in self.at.items()}
        self._has_request_line = name.get("content") == "request"
        rows = [self._by_role(row) for row in samples if len(row) == len(names)]
        self.numbers = Numbers((row.get(role, "") for row in rows for role in _UNITS), usual_mark)
        per_second = _SPELLINGS["time"].get(name.get("time", ""), 1)
        self.clock = Clock(map(_time_in, rows), self.numbers, per_second)
        self.size_unit = _SPELLINGS["size"].get(name.get("size", ""), 1)
        self.are_independent = not self._has_request_line and self.at.keys() <= asdict(columns).keys()

    def request(self, values: Sequence[str]) -> Request | None:
        row = self._by_role(values)
        method, content = row.get("method", "").upper(), row["content"]
        if self._has_request_line:
            method, content = web.method_and_target(content) or (method, content)
        # Columns of these names may hold something else, such as a method of "wifi" or a status of "HIT".
        status = int(row["status"]) if _is_status(row.get("status", "")) else 200
        if not web.asks_for_content(method if method in _METHODS else "GET", status):
            return None
        forwarded = row.get("forwarded", "")
        request = Request(
            self.clock.read(_time_in(row)),
            content_id(content),
            client_id(row.get("client", "") if forwarded in BLANKS else forwarded),
            self.numbers.size(row.get("size", ""), self.size_unit),
        )
        return web.as_served(request, status)

    def _by_role(self, values: Sequence[str]) -> dict[str, str]:
        if len(values) <= self.at["content"]:
            raise UnreadableError("no content is named")
        return {role: values[at].strip() for role, at in self.at.items() if at < len(values)}


def _time_in(row: dict[str, str]) -> str:
    time = row.get("time", "")
    is_time_of_day = ":" in time[1:3]
    return f"{row['date']} {time}" if is_time_of_day and "date" in row else time
