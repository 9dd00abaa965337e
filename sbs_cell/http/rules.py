"""Decides what HTTP lets a shared cache store and serve, and makes entries from the origin's responses.

It does no I/O and reads no clock. Section numbers are those of RFC 9111, unless RFC 9110 is named.
"""

import dataclasses
from email.utils import formatdate

from msgspec.structs import replace
from multidict import CIMultiDict

from sbs_cell.http import fields, privacy, ranges
from sbs_cell.http.entry import Entry, digest
from sbs_cell.http.fields import Headers, Pairs
from sbs_cell.http.freshness import HEURISTIC_STATUSES, cache_policy, freshness_of, stated_lifetime
from sbs_cell.http.messages import OriginHead, Request
from sbs_cell.http.variants import variant_of, vary_of

SAFE_METHODS = frozenset({"GET", "HEAD", "OPTIONS", "TRACE"})  # RFC 9110, section 9.2.1.
IDEMPOTENT_METHODS = SAFE_METHODS | {"PUT", "DELETE"}  # RFC 9110, section 9.2.2.
ORIGIN_FAULTS = frozenset({500, 502, 503, 504})  # RFC 5861, section 4.
CONDITIONS = frozenset({"if-none-match", "if-modified-since"})
RANGE_FIELDS = frozenset({"range", "if-range"})
# In a 206, these fields describe the part and not the whole object.
OF_THE_PART = frozenset({"content-digest", "content-md5", "content-range"})

_UNDERSTOOD_STATUSES = HEURISTIC_STATUSES | {302, 303, 307}
# These statuses depend on one request's ranges, conditions or credentials, and say nothing about the target.
_NEVER_STORED = frozenset({206, 304, 401, 407, 412, 416, 428, 429, 431, 511})
_PER_RESPONSE = frozenset({"age", "content-length"})
# A later response does not update these, since the stored bytes depend on them (3.2).
_DESCRIBING_THE_BYTES = _PER_RESPONSE | OF_THE_PART | {"content-encoding", "etag", "vary"}
_SECRET = frozenset({"authorization", "cookie"})

Part = tuple[int, int | None]  # A span whose end may be unknown.


def bypasses(request: Request) -> bool:
    """Whether the request must go straight to the origin.

    It must if it is neither GET nor HEAD (4), or has a condition that a cache may not evaluate (4.3.2).
    """
    headers = request.headers
    return request.method not in ("GET", "HEAD") or "If-Match" in headers or "If-Unmodified-Since" in headers


def plain(request: Request, wanted: str | None = None) -> Request:
    """Return a GET with no conditions for what a request asks for: all of it, or the `wanted` Range."""
    kept = fields.without(request.headers.items(), CONDITIONS | RANGE_FIELDS)
    headers = CIMultiDict([*kept, ("Range", wanted)] if wanted else kept)
    return dataclasses.replace(request, method="GET", headers=headers)


def shareable(request: Request, headers: Headers) -> bool:
    """Whether a response may go to another user (5.2.2.5, 5.2.2.7, and 4.1 for `Vary: *`).

    If the request had Authorization, it must say `public`, which is one of three ways that 3.5 allows.
    """
    control = cache_policy(headers)[0]
    for found in (fields.directives(fields.joined(headers, "Cache-Control")), control):
        # With `must-understand`, `no-store` is meant only for caches that do not know it (5.2.2.3).
        if "private" in found or ("no-store" in found and "must-understand" not in found):
            return False
    return "*" not in vary_of(headers) and ("Authorization" not in request.headers or "public" in control)


def is_exclusive(request: Request) -> bool:
    """Whether the request itself is likely to keep its response from being stored (3.5, 5.2.1.5)."""
    return "Authorization" in request.headers or "no-store" in request.directives


def storable(request: Request, status: int, response: OriginHead) -> bool:
    """Whether a response may be stored (3). Unlike the RFC, this refuses any that sets a cookie.

    It also refuses a body that ends only by closing, since a cut one looks the same (RFC 9112, section 6.3).
    """
    headers = response.headers
    control = cache_policy(headers)[0]
    if status < 200 or status in _NEVER_STORED or "no-store" in request.directives or request.never_cached:
        return False
    if "Set-Cookie" in headers or not response.framed or not shareable(request, headers):
        return False
    if "must-understand" in control and status not in _UNDERSTOOD_STATUSES:  # 5.2.2.3.
        return False
    if request.spelt and status != 200:  # A refusal or a redirect concerns that one spelling of the URL.
        return False
    has_validator = "ETag" in headers or "Last-Modified" in headers
    if _is_personal(request, response):
        return "ETag" in headers and status == 200
    if request.signed:
        return has_validator
    if stated_lifetime(response) is not None or (request.lifetime is not None and status == 200):
        return True
    # With no lifetime and no validator, it could never be used.
    return has_validator and (status in HEURISTIC_STATUSES or "public" in control)


def describe(request: Request, response: OriginHead, nonce: str, joins: bool) -> tuple[Entry, Part | None]:
    """Make the entry for a response, and return it with the part of the object that the response carries.

    The entry of a 206 describes the whole object (3.3). The part is None if the 206 cannot be trusted. The
    entry is divisible if `joins` allows it and its parts could be combined (3.4). Otherwise its version is
    derived from `nonce`.
    """
    headers = response.headers
    status = response.status
    length = 0 if status == 204 else _content_length(headers)
    part: Part | None = 0, length
    kept = fields.without(fields.pairs(_dated(response)), _PER_RESPONSE)
    # Express and Caddy compress after cutting a range, so no part of a coded object is ever joined to
    # another.
    coded = headers.get("Content-Encoding", "identity").lower() != "identity"
    # Many origins that honour one range, such as S3, ignore a request for several.
    ignored_range = (
        len(ranges.parse(request.headers.get("Range")) or ()) == 1 and "If-Range" not in request.headers
    )
    ranged = not ignored_range and "bytes" in headers.get("Accept-Ranges", "").lower()
    if status == 206:
        part, length = _part_in(response)
        part = None if coded else part
        status = 200
        ranged = True
        kept = [*fields.without(kept, OF_THE_PART | {"accept-ranges"}), ("Accept-Ranges", "bytes")]
    vary = vary_of(headers)
    variant = variant_of(vary, request.headers)
    validator = strong_validator(headers) if status == 200 else None
    divisible = bool(joins and validator and ranged and length and not coded)
    identity = [request.target, variant, validator, length, headers.get("Content-Encoding")]
    personal = _is_personal(request, response)
    secret = personal or request.signed or "Authorization" in request.headers
    secret = secret or any(name in request.headers for name in _SECRET & {*vary})
    selecting = [pair for pair in fields.pairs(request.headers) if pair[0].lower() in vary]
    entry = Entry(
        target=request.target,
        status=status,
        fields=kept,
        length=length,
        version=digest(repr(identity) if divisible else nonce, 10),
        divisible=divisible,
        vary=vary,
        variant=variant,
        selecting=None if secret else selecting,
        public="public" in cache_policy(headers)[0],
        freshness=freshness_of(status, response, request.lifetime, personal or request.signed),
        personal=personal,
        cors_checked="Origin" in request.headers or "Access-Control-Allow-Origin" in headers,
    )
    return entry, part


def confirms(entry: Entry, request: Request, response: OriginHead) -> bool:
    """Whether the response to a revalidation confirms the entry.

    A 304 does (4.3.3). So does a 200 with the same validators, coding and length, if it answers HEAD (4.3.5),
    or if it answers a signed URL and the validator is strong.
    """
    if response.status == 304:
        return True
    by_token = request.signed and strong_validator(response.headers) is not None
    if not (request.method == "HEAD" or by_token) or response.status not in (200, 206) or entry.status != 200:
        return False
    length = _part_in(response)[1] if response.status == 206 else _content_length(response.headers)
    names = ("ETag", "Last-Modified", "Content-Encoding")
    same = all(entry.headers.get(name) == response.headers.get(name) for name in names)
    return same and length in (None, entry.length)


def freshened(entry: Entry, request: Request, response: OriginHead) -> Entry | None:
    """Update an entry with the fields of a response that confirms it (4.3.4, 3.2).

    Return None if that has another ETag, or varies on more. One that varies on less is common, because
    servers add to Vary while they compress, which they skip for a 304.
    """
    ours = entry.headers.get("ETag")
    theirs = response.headers.get("ETag")
    if ours and theirs and not fields.weakly_equal(ours, theirs):
        return None
    if not {*vary_of(response.headers)} <= {*entry.vary}:
        return None
    news = fields.without(fields.pairs(_dated(response)), _DESCRIBING_THE_BYTES)
    merged = fields.without(entry.fields, frozenset(name.lower() for name, _ in news)) + news
    headers = CIMultiDict([*merged, *(("Age", age) for age in response.headers.getall("Age", ()))])
    whole = OriginHead(entry.status, headers, response.requested, response.received)
    # Bytes that came for an anonymous user hold no secret, whoever has them confirmed.
    personal = entry.personal and _is_personal(request, whole)
    return replace(
        entry,
        fields=merged,
        public="public" in cache_policy(headers)[0],
        freshness=freshness_of(entry.status, whole, request.lifetime, personal or request.signed),
        personal=personal,
    )


def invalidated(entry: Entry) -> Entry:
    """Return an entry that must be revalidated before it is served (4.4)."""
    return replace(entry, freshness=replace(entry.freshness, always_validate=True))


def validators(entry: Entry) -> Pairs:
    """Return the conditional fields with which to revalidate an entry (4.3.1).

    An error page's validators are not those of the object that may since have appeared.
    """
    if entry.status >= 300:
        return []
    names = {"ETag": "If-None-Match"} | ({} if entry.personal else {"Last-Modified": "If-Modified-Since"})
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
    specs = ranges.parse(request.headers["Range"])
    return specs if specs and len(specs) <= ranges.MAX_RANGES else None


def strong_validator(headers: Headers) -> str | None:
    """Return a validator that changes whenever a byte does, if there is one (RFC 9110, section 8.8.1).

    Last-Modified is used only if there is no ETag, because a weak ETag warns that the date is no better.
    """
    return _strong_tag(headers) if "ETag" in headers else _strong_date(headers)


def _is_personal(request: Request, response: OriginHead) -> bool:
    """Whether a response may have depended on who asked, and the origin has not said that others may have it.

    The RFC would allow a heuristic lifetime here (4.2.2), but many sites mark their users' pages with
    nothing.
    """
    control = cache_policy(response.headers)[0]
    is_for_all = "public" in control or (bool(stated_lifetime(response)) and "no-cache" not in control)
    return not is_for_all and privacy.has_credentials(request)


def _part_in(response: OriginHead) -> tuple[Part | None, int | None]:
    """Return the span that a 206 carries, unless its length belies that, and the object's length."""
    span, length = ranges.parse_content_range(response.headers.get("Content-Range")) or (None, None)
    fits = span and _content_length(response.headers) in (None, span[1] - span[0])
    return span if fits else None, length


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
    """Return the fields with a Date, which a cache must add if there is none (RFC 9110, section 6.6.1)."""
    headers = CIMultiDict(response.headers)
    headers.setdefault("Date", formatdate(response.received, usegmt=True))
    return headers
