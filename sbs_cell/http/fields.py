"""Parses and filters HTTP header fields (RFC 9110, section 5) for the rest of the package. It does no I/O."""

import calendar
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache

from multidict import CIMultiDict, MultiMapping

Headers = MultiMapping[str]
Pairs = list[tuple[str, str]]
Directives = Mapping[str, str | None]

MOST_SECONDS = 2**31  # RFC 9111, section 1.2.2.
HOP_BY_HOP = frozenset(
    {
        "connection",
        "keep-alive",
        "proxy-authenticate",
        "proxy-authentication-info",
        "proxy-authorization",
        "proxy-connection",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
    }
)

# The parser gives each byte that is not UTF-8 as a surrogate, which msgpack cannot carry.
_AS_STAND_IN = {0xDC00 + byte: 0x10FE00 + byte for byte in range(0x80, 0x100)}
_AS_SURROGATE = {stand_in: surrogate for surrogate, stand_in in _AS_STAND_IN.items()}
_MEMBER = re.compile(r'(?:[^,"]|"(?:[^"\\]|\\.)*+(?:"|$))++')
_ENTITY_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH, _CLOCK = rf"(?P<month>{'|'.join(_MONTHS)})", r"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>\d\d)"
_DATES = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        rf"[a-z]{{3}}, (?P<day>\d\d) {_MONTH} (?P<year>\d{{4}}) {_CLOCK} GMT",
        rf"[a-z]{{6,9}}, (?P<day>\d\d)-{_MONTH}-(?P<year>\d\d) {_CLOCK} GMT",
        rf"[a-z]{{3}} {_MONTH} (?P<day>[ \d]\d) {_CLOCK} (?P<year>\d{{4}})",
    )
]


def joined(headers: Headers, name: str) -> str:
    """Return all the lines of a field as one value."""
    return ", ".join(headers.getall(name, ()))


def members(value: str) -> list[str]:
    """Split a comma-separated list into its members. A comma inside quotes does not split it."""
    return [member for found in _MEMBER.findall(value) if (member := found.strip())]


@lru_cache(maxsize=256)
def directives(value: str) -> Directives:
    """Parse Cache-Control into arguments by lower-case name. If a name is repeated, the first one counts."""
    found: dict[str, str | None] = {}
    for member in members(value):
        name, equals, argument = member.partition("=")
        found.setdefault(name.lower(), argument.strip('"') if equals else None)
    return found


def count(text: str | None) -> int | None:
    """Parse a whole number, or return None. A very long number is cut to 19 digits, which is still huge."""
    return int(text.lstrip("0")[:19] or 0) if text and text.isascii() and text.isdigit() else None


def content_length(head: Pairs) -> int | None:
    return count(next((value for name, value in reversed(head) if name.lower() == "content-length"), None))


def seconds(text: str | None) -> int | None:
    found = count(text)
    return found and min(found, MOST_SECONDS)


@lru_cache(maxsize=256)
def date(text: str | None) -> int | None:
    """Parse an HTTP date into seconds since 1970, or return None.

    Only the three standard forms are accepted, because a malformed Expires must count as expired.
    """
    match = next(filter(None, (pattern.fullmatch(text or "") for pattern in _DATES)), None)
    if not match:
        return None
    year, day, *clock = (int(match[part]) for part in ("year", "day", "hour", "minute", "second"))
    if len(match["year"]) == 2:
        year += 2000 if year < 70 else 1900
    if not (year and 1 <= day <= 31 and clock[0] < 24 and clock[1] < 60 and clock[2] <= 60):
        return None
    return calendar.timegm((year, _MONTHS.index(match["month"].lower()) + 1, day, *clock))


def entity_tags(value: str) -> list[str]:
    return _ENTITY_TAG.findall(value)


def weakly_equal(one: str, other: str) -> bool:
    return one.removeprefix("W/") == other.removeprefix("W/")


def end_to_end(headers: Headers) -> CIMultiDict[str]:
    """Return a copy without the hop-by-hop fields, which apply to one connection only."""
    dropped = HOP_BY_HOP | {name.lower() for name in members(joined(headers, "Connection"))}
    return CIMultiDict(pair for pair in pairs(headers) if pair[0].lower() not in dropped)


def pairs(headers: Headers) -> Pairs:
    """Return the fields as text that can be stored and sent to a peer. `restored` gives the bytes back.

    Bytes beyond ASCII are opaque (RFC 9110, section 5.5). Each that is not part of a UTF-8 character stands
    as a character of Unicode's private use area.
    """
    return [(str(name), value if value.isascii() else _as_text(value)) for name, value in headers.items()]


def restored(head: bytes) -> bytes:
    """Turn the stand-ins of `pairs`, in a head that was encoded as UTF-8, back into the original bytes."""
    return head.decode().translate(_AS_SURROGATE).encode(errors="surrogateescape")


def without(fields: Iterable[tuple[str, str]], names: frozenset[str]) -> Pairs:
    return [(name, value) for name, value in fields if name.lower() not in names]


def forwarded_for(fields: Pairs, address: str | None) -> Pairs:
    """Add a client's address to X-Forwarded-For, as one line, since some origins read only the first."""
    named = [value for name, value in fields if name.lower() == "x-forwarded-for"]
    rest = without(fields, frozenset({"x-forwarded-for"})) if named else fields
    return [*rest, ("X-Forwarded-For", ", ".join([*named, address or "unknown"]))]


def _as_text(value: str) -> str:
    return value.translate(_AS_STAND_IN)
