"""Decides what HTTP lets a shared cache store and serve, and makes entries from the origin's responses.

It does no I/O and reads no clock. Section numbers are those of RFC 9111.
"""

from email.utils import formatdate

from msgspec.structs import replace
from multidict import CIMultiDict

from sbs_cell.http import fields, ranges
from sbs_cell.http.entry import Entry, digest
from sbs_cell.http.fields import Headers, Pairs
from sbs_cell.http.freshness import HEURISTIC_STATUSES, cache_policy, freshness_of
from sbs_cell.http.messages import OriginHead, Request

SAFE_METHODS = frozenset({"GET", "HEAD", "OPTIONS", "TRACE"})
ORIGIN_FAULTS = frozenset({500, 502, 503, 504})  # RFC 5861, section 4.
CONDITIONS = frozenset({"if-none-match", "if-modified-since"})
RANGE_FIELDS = frozenset({"range", "if-range"})
# In a 206, these fields describe the part and not the whole object.
OF_THE_PART = frozenset({"content-digest", "content-md5", "content-range"})

_UNDERSTOOD_STATUSES = HEURISTIC_STATUSES | {302, 303, 307}
# These statuses depend on one request's ranges, conditions or credentials, and say nothing about the target.
_NEVER_STORED = frozenset({206, 304, 401, 407, 412, 416, 428, 429, 431, 511})
_PER_RESPONSE = frozenset({"age", "content-length"})
_DESCRIBING_THE_BYTES = _PER_RESPONSE | {"content-encoding", "content-md5", "content-range", "etag"}
_CASELESS = frozenset({"accept-charset", "accept-encoding", "accept-language"})
_SECRET = frozenset({"authorization", "cookie"})

Part = tuple[int, int | None]  # A span whose end may be unknown.


def bypasses(request: Request) -> bool:
    """Whether the request must go straight to the origin.

    It must if it is neither GET nor HEAD, or has a condition that a cache may not evaluate (4.3.2).
    """
    headers = request.headers
    return request.method not in ("GET", "HEAD") or "If-Match" in headers or "If-Unmodified-Since" in headers


def shareable(request: Request, headers: Headers) -> bool:
    """Whether a response may go to another user. If the request had Authorization, it must say `public`."""
    plain = fields.directives(fields.joined(headers, "Cache-Control"))
    control = cache_policy(headers)[0]
    if any(name in found for found in (plain, control) for name in ("no-store", "private")):
        return False
    return "*" not in _vary(headers) and ("Authorization" not in request.headers or "public" in control)


def is_personal(request: Request) -> bool:
    """Whether the request itself may be the reason that its response is not stored."""
    return "Authorization" in request.headers or "no-store" in request.directives


def storable(request: Request, status: int, headers: Headers) -> bool:
    """Whether a response may be stored (section 3). Unlike the RFC, this refuses any that sets a cookie."""
    control, expires = cache_policy(headers)
    if status < 200 or status in _NEVER_STORED or "no-store" in request.directives:
        return False
    if "Set-Cookie" in headers or not shareable(request, headers):
        return False
    if "must-understand" in control and status not in _UNDERSTOOD_STATUSES:
        return False
    if expires is not None or "max-age" in control or "s-maxage" in control:
        return True
    # With no lifetime and no validator, it could never be used.
    has_validator = "ETag" in headers or "Last-Modified" in headers
    return has_validator and (status in HEURISTIC_STATUSES or "public" in control)


def describe(
    request: Request, response: OriginHead, asked_range: bool, nonce: str
) -> tuple[Entry, Part | None]:
    """Make the entry for a response, and return it with the part of the object that the response carries.

    The part is None if a 206 does not state it properly. The entry of a 206 describes the whole object. If
    the entry is not divisible, its version is derived from `nonce`.
    """
    headers = response.headers
    status = response.status
    length = 0 if status == 204 else _content_length(headers)
    part: Part | None = 0, length
    ranged = not asked_range and "bytes" in headers.get("Accept-Ranges", "").lower()
    if status == 206:
        part, length = ranges.parse_content_range(headers.get("Content-Range")) or (None, None)
        status = 200
        ranged = True
    vary = _vary(headers)
    variant = _variant(vary, request.headers)
    validator = strong_validator(headers) if status == 200 else None
    divisible = bool(validator and ranged and length)
    identity = [request.target, variant, validator, length, headers.get("Content-Encoding")]
    secret = "Authorization" in request.headers or any(name in request.headers for name in _SECRET & {*vary})
    dropped = _PER_RESPONSE | OF_THE_PART if response.status == 206 else _PER_RESPONSE
    entry = Entry(
        target=request.target,
        status=status,
        fields=fields.without(fields.pairs(_dated(response)), dropped),
        length=length,
        version=digest(repr(identity) if divisible else nonce, 10),
        divisible=divisible,
        vary=vary,
        variant=variant,
        selecting=None
        if secret
        else [pair for pair in fields.pairs(request.headers) if pair[0].lower() in vary],
        public="public" in cache_policy(headers)[0],
        freshness=freshness_of(status, response),
    )
    return entry, part


def confirms(entry: Entry, request: Request, response: OriginHead) -> bool:
    """Whether the response to a revalidation confirms the entry.

    A 304 does, and so does a 200 to HEAD that has the same validators and length (4.3.5).
    """
    if request.method != "HEAD" or response.status != 200:
        return response.status == 304
    names = ("ETag", "Last-Modified")
    same = all(entry.headers.get(name) == response.headers.get(name) for name in names)
    return same and _content_length(response.headers) in (None, entry.length)


def freshened(entry: Entry, response: OriginHead) -> Entry | None:
    """Update an entry with the fields of a 304 (4.3.4, 3.2). Return None if its ETag or Vary differs."""
    ours = entry.headers.get("ETag")
    theirs = response.headers.get("ETag")
    if ours and theirs and not fields.weakly_equal(ours, theirs):
        return None
    news = fields.without(fields.pairs(_dated(response)), _DESCRIBING_THE_BYTES)
    merged = fields.without(entry.fields, frozenset(name.lower() for name, _ in news)) + news
    headers = CIMultiDict([*merged, *(("Age", age) for age in response.headers.getall("Age", ()))])
    if _vary(headers) != entry.vary:
        return None
    freshness = freshness_of(entry.status, OriginHead(304, headers, response.requested, response.received))
    return replace(entry, fields=merged, public="public" in cache_policy(headers)[0], freshness=freshness)


def invalidated(entry: Entry) -> Entry:
    return replace(entry, freshness=replace(entry.freshness, always_validate=True))


def matches(entry: Entry, request: Request) -> bool:
    """Whether the entry is the variant for this request (4.1).

    A request with Authorization matches only a `public` entry.
    """
    if "Authorization" in request.headers and not entry.public:
        return False
    return entry.variant == _variant(entry.vary, request.headers)


def validators(entry: Entry) -> Pairs:
    """Return the conditional fields with which to revalidate an entry (4.3.1)."""
    names = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}
    return [(condition, entry.headers[name]) for name, condition in names.items() if name in entry.headers]


def not_modified(entry: Entry, request: Request) -> bool:
    """Whether the request's conditions show that the user already has this version (4.3.2)."""
    if not 200 <= entry.status < 300:
        return False
    if "If-None-Match" in request.headers:
        ours = entry.headers.get("ETag")
        tags = fields.entity_tags(fields.joined(request.headers, "If-None-Match"))
        return any(tag == "*" or (ours is not None and fields.weakly_equal(tag, ours)) for tag in tags)
    if "If-Modified-Since" not in request.headers:
        return False
    since = fields.date(fields.joined(request.headers, "If-Modified-Since"))
    changed = fields.date(entry.headers.get("Last-Modified") or entry.headers.get("Date"))
    return since is not None and changed is not None and changed <= since


def wanted_ranges(entry: Entry, request: Request) -> list[ranges.Spec] | None:
    """Return the ranges to serve, or None for the whole object (RFC 9110, sections 13.1.5 and 14.2)."""
    if "Range" not in request.headers or request.method != "GET" or entry.status != 200 or not entry.length:
        return None
    condition = request.headers.get("If-Range")
    if condition is not None and condition not in (_strong_tag(entry.headers), _strong_date(entry.headers)):
        return None
    return ranges.parse(request.headers["Range"])


def strong_validator(headers: Headers) -> str | None:
    """Return a validator that changes whenever a byte does, or None if there is none.

    Last-Modified is used only if there is no ETag, because a weak ETag warns that the date is no better.
    """
    return _strong_tag(headers) if "ETag" in headers else _strong_date(headers)


def _strong_tag(headers: Headers) -> str | None:
    tag = headers.get("ETag")
    return tag if tag and not tag.upper().startswith("W/") else None


def _strong_date(headers: Headers) -> str | None:
    """Return Last-Modified if it is earlier than Date.

    Otherwise the file could change again within the same second (RFC 9110, section 8.8.2.2).
    """
    changed = fields.date(headers.get("Last-Modified"))
    sent = fields.date(headers.get("Date"))
    return headers["Last-Modified"] if changed is not None and sent is not None and changed < sent else None


def _content_length(headers: Headers) -> int | None:
    length = fields.count(headers.get("Content-Length"))
    return length if length is not None and length < 2**62 else None


def _dated(response: OriginHead) -> Headers:
    headers = CIMultiDict(response.headers)
    headers.setdefault("Date", formatdate(response.received, usegmt=True))
    return headers


def _vary(headers: Headers) -> tuple[str, ...]:
    return tuple(sorted({name.lower() for name in fields.members(fields.joined(headers, "Vary"))}))


def _variant(vary: tuple[str, ...], headers: Headers) -> str:
    """Return a digest of the request's values for the fields in `vary`.

    It ignores spaces between members, how a field is split into lines, and case where that has no meaning.
    """
    if not vary:
        return ""
    headers = fields.end_to_end(headers)  # Only fields that reach the origin can affect its response.
    values = []
    for name in vary:
        value = ",".join(fields.members(fields.joined(headers, name))) if name in headers else None
        values.append((name, value.lower().replace(" ", "") if value and name in _CASELESS else value))
    return digest(repr(values), 10)
