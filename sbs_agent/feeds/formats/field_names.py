"""Works out which column or key of a log holds each role, such as the time, the content or the client.

It first tries the names that common logs use. If no name fits, it looks at a sample of the values.
"""

import re
from collections.abc import Callable, Iterator, Sequence

from sbs_agent.feeds.formats.vendors import VENDORS
from sbs_agent.feeds.records import Columns, choices, quoted
from sbs_agent.feeds.times import is_clock, is_date, is_moment, match_bare_clock
from sbs_agent.feeds.values import BLANKS

_ROLES = (
    *("time", "content", "client", "size", "sent", "date", "forwarded", "method", "status"),
    *("host", "query", "range", "range_end", "edge", "shield", "cell"),
)


def simplified(name: str) -> str:
    """Names are compared without case, spaces or punctuation."""
    return re.sub(r"[^\w/]|_", "", name).lower()


def _names_for(role: str) -> list[str]:
    """Every vendor's names for a role, the likeliest first. Bytes without headers are the better `sent`."""
    keys = ("body", "sent") if role == "sent" else (role,)
    return [simplified(name) for key in keys for each in VENDORS for name in each.fields.get(key, "").split()]


_PER_SECOND = {
    "": 1,
    "s": 1,
    "sec": 1,
    "seconds": 1,
    "utc": 1,
    "ms": 1e3,
    "us": 1e6,
    "micros": 1e6,
    "ns": 1e9,
}
_BYTES = {"": 1, "b": 1, "byte": 1, "bytes": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 2**10, "mib": 2**20}
_UNITS = {"time": _PER_SECOND, "size": _BYTES, "sent": _BYTES}
_SPELLINGS = {
    role: {
        name + unit: scale for name in _names_for(role) for unit, scale in _UNITS.get(role, {"": 1}).items()
    }
    for role in _ROLES
}
_KNOWN = frozenset().union(*(_SPELLINGS[role] for role in _ROLES if role not in ("host", "range", "query")))
_LOOKS_LIKE = {
    "status": re.compile("status|code$|^rc$|result").search,
    "method": re.compile("method|verb").search,
    "query": re.compile("query|^(ur[il]|req|request)?(param|arg)").search,
    "size": re.compile("bytes|size|len(gth)?$|octets").search,
    "client": re.compile("client|remote|ip$|addr|user(?!agent)|viewer|subscriber|visitor|device").search,
}
# A nested key such as `http.status` also matches by its last parts. It does not if the part before them shows
# that it describes something else, as in `upstream.status`.
_is_about_others = re.compile("upstream|origin|backend|refer|tls|agent|server|file|geo|kube|resource").search
_METHODS = {"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE", "PURGE"}
_is_address = re.compile(r"\d+\.\d+\.\d+\.\d+|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*").fullmatch
_is_target = re.compile(r"(GET |HEAD |POST )?(/|https?://)").match
_is_duration = re.compile(
    "taken|duration|runtime|watch|position|offset|elapsed|latency|ttfb|length|wait|upstream|response"
).search
_MOST_HOSTS = 20  # With more distinct values than this in the sample, a `host` column holds clients.
match_status = re.compile(r"(?:[A-Z_]+/)?(-1|0|\d{3})(?:\.0| [A-Za-z ]+)?").fullmatch

Rows = Sequence[Sequence[str]]


def is_common_name(name: str) -> bool:
    return simplified(name) in _KNOWN


def unit(role: str, name: str) -> float:
    """Return what a name's suffix says: units per second for a time, or bytes per unit for a size."""
    tables = [_SPELLINGS[role]] if role == "time" else [_SPELLINGS["size"], _SPELLINGS["sent"]]
    return next((table[last] for last in _spellings(name, role) for table in tables if last in table), 1)


def column_number(choice: str | None) -> int | None:
    return int(choice) if choice and choice.isdecimal() and len(choice) < 10 else None


def locate(names: Sequence[str], columns: Columns, rows: Rows = ()) -> dict[str, int]:
    """Return the position of each role that is found. `rows` are a sample, each as wide as `names`."""
    chosen = choices(columns)
    found = {role: at for role, choice in chosen.items() if (at := _position(names, choice)) is not None}
    settled = {*chosen, *(b for a, b in (("client", "forwarded"), ("size", "sent")) if a in chosen)}
    values = [[cell for row in rows if (cell := row[at].strip()) not in BLANKS] for at in range(len(names))]
    for role in _ROLES:
        if role in settled:
            continue
        free = [
            at
            for at in _named(role, names)
            if at not in found.values() and _suits(role, names[at], values[at])
        ]
        if free:
            found[role] = next((at for at in free if values[at]), free[0])
    if "size" in found and "sent" in found and simplified(names[found["sent"]]) == "bytesread":
        del found["sent"]  # To Caddy, these are the bytes of the request.
    if rows:
        _by_values(found, settled, names, values)
        _pair_date_and_time(found, "time" in chosen, names, values)
    return found


def missing_role(found: dict[str, int], columns: Columns) -> str | None:
    """Describe a missing column for an error message, or return None if none is missing.

    The columns that the caller chose are required, and so is the content, which every request needs.
    """
    for role, choice in choices(columns).items():
        if role not in found:
            return f"{quoted(choice)} for the {role}"
    return None if "content" in found else "with a usual name for the content, such as content or url"


def passed_over(names: Sequence[str], found: dict[str, int]) -> dict[str, list[str]]:
    """For each role, return the unused names that look as if they might hold it."""
    unused = [name for at, name in enumerate(names) if at not in found.values()]
    alike = {
        role: [name for name in unused if looks(simplified(name))] for role, looks in _LOOKS_LIKE.items()
    }
    return {role: names for role, names in alike.items() if names}


def _position(names: Sequence[str], choice: str) -> int | None:
    if choice in names:
        return names.index(choice)
    if number := column_number(choice):
        return number - 1 if number <= len(names) else None
    simple = [simplified(name) for name in names]
    return simple.index(simplified(choice)) if simplified(choice) and simplified(choice) in simple else None


def _spellings(name: str, role: str) -> Iterator[str]:
    yield simplified(name)
    parts = name.lower().split(".")
    for cut in range(1, len(parts)):
        outer = parts[cut - 1]
        last = simplified("".join(parts[cut:]))
        if _is_about_others(outer) or (role in ("size", "sent") and outer in ("req", "request")):
            return
        if last not in ("id", "key", "t"):
            yield last


def _named(role: str, names: Sequence[str]) -> list[int]:
    """The positions whose names fit the role, the likeliest first."""
    ranks = _RANKS[role]
    fits = (
        (depth > 0, ranks[spelling], at)
        for at, name in enumerate(names)
        for depth, spelling in enumerate(_spellings(name, role))
        if spelling in ranks
    )
    return [at for *_, at in sorted(fits)]


_RANKS = {role: {name: rank for rank, name in enumerate(names)} for role, names in _SPELLINGS.items()}


def _suits(role: str, name: str, values: list[str]) -> bool:
    """Check the values too, since a generic name can mislead: a method of "wifi", or a status of "HIT"."""
    if role == "method" and simplified(name) in ("method", "verb"):
        return not values or any(
            value.upper() in _METHODS or (value.isupper() and len(value) > 6) for value in values
        )
    if role == "time" and simplified(name).startswith("requesttime"):  # To most servers, it is a duration.
        return bool(values) and all(map(is_moment, values))
    if role == "status":
        return not values or any(match_status(value) and value != "0" for value in values)
    return True


def _by_values(
    found: dict[str, int], settled: set[str], names: Sequence[str], values: list[list[str]]
) -> None:
    """Use the values to fill the roles that no name matched, and to correct misleading matches."""
    simple = [simplified(name) for name in names]

    def first(fits: Callable[[str], object], named: Callable[[str], object] = bool) -> int | None:
        free = (
            at for at in range(len(names)) if at not in found.values() and values[at] and named(simple[at])
        )
        return next((at for at in free if all(map(fits, values[at]))), None)

    if "method" not in found and (at := first(_METHODS.__contains__, lambda _: True)) is not None:
        found["method"] = at
    if "status" not in found:
        at = first(re.compile(r"[1-5]\d\d").fullmatch, _LOOKS_LIKE["status"])
        if at is not None and {"200", "206", "304"} & {*values[at]}:
            found["status"] = at
    if "content" not in settled and ("content" not in found or simple[found["content"]] == "id"):
        ids = values[found["content"]] if "content" in found else []
        if len(set(ids)) == len(ids):  # Ids that never repeat may name events rather than contents.
            if (at := first(_is_target, lambda name: name and "refer" not in name)) is not None:
                found["content"] = at
            elif ids and {"method", "status"} & found.keys():
                del found["content"]
    if "host" in found and simple[found["host"]] == "host" and "client" not in settled:
        hosts = values[found["host"]]
        unfilled = "client" not in found or not values[found["client"]] or simple[found["client"]] == "user"
        as_in_common_log = {"logname", "ident", "rfc931", "authuser"} & {*simple}
        if unfilled and (as_in_common_log or any(map(_is_address, hosts)) or len(set(hosts)) > _MOST_HOSTS):
            found["client"] = found.pop("host")
    content = found.get("content")
    is_path = content is not None and (
        re.search("ur[il]|path|request|stem", simple[content])
        or all(map(_is_target, values[content] or [""]))
    )
    if not is_path:
        found.pop("host", None)
        found.pop("query", None)


def _pair_date_and_time(
    found: dict[str, int], is_chosen: bool, names: Sequence[str], values: list[list[str]]
) -> None:
    """Find the date that goes with a time of day, or the reverse, whatever their columns are called."""

    def holds(at: int | None, fits: Callable[[str], object]) -> bool:
        # A few spoilt cells must not hide what a column is.
        return at is not None and sum(map(bool, map(fits, values[at]))) > 0.8 * len(values[at])

    def first(fits: Callable[[str], object]) -> int | None:
        free = (at for at in range(len(names)) if at not in found.values())
        return next((at for at in free if holds(at, fits) and not _is_duration(simplified(names[at]))), None)

    if not is_chosen and holds(found.get("date"), is_moment) and not holds(found.get("time"), is_moment):
        found["time"] = found.pop("date")  # The column called time is then a duration.
    if "time" not in found and (at := first(is_date) if any(names) else None) is not None:
        found["time"] = at
    if holds(found.get("time"), is_clock):
        if not holds(found.get("date"), is_date) and (at := first(is_date)) is not None:
            found["date"] = at
    elif (at := first(is_clock)) is not None and "time" in found:
        time = found["time"]
        if holds(time, is_date) or (simplified(names[time]) == "date" and not holds(time, is_moment)):
            found["date"], found["time"] = time, at
    elif "time" in found and "date" not in found:
        time = found["time"]
        for at in {time - 1, time + 1}.intersection(range(len(names))) - {*found.values()}:
            for date, clock in ((time, at), (at, time)):
                if "date" not in found and holds(date, is_date) and holds(clock, match_bare_clock):
                    found["date"], found["time"] = date, clock
