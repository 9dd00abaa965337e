"""Decides how long a stored response may be served without revalidation (RFC 9111, section 4.2).

Callers pass in the time, so nothing here reads a clock. Section numbers are those of RFC 9111.
"""

import math
import re

import msgspec

from sbs_cell.http import fields
from sbs_cell.http.fields import Directives, Headers
from sbs_cell.http.messages import OriginHead, Request

# A response that states no lifetime gets this share of the time since it last changed, up to a day (4.2.2).
HEURISTIC_SHARE = 0.1
MOST_HEURISTIC_SECONDS = 86_400
HEURISTIC_STATUSES = frozenset({200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501})
_STRUCTURED_MEMBER = re.compile(r'[a-z*][a-z0-9_.*-]*(?:=(?:"[^"]*"|[\w*?:/.+=-]+))?(?:;.*)?', re.ASCII)
_TIMED = ("max-age", "s-maxage", "stale-if-error", "stale-while-revalidate")


class Freshness(msgspec.Struct, frozen=True, array_like=True):
    """The facts that decide when a response may be reused.

    Times are in seconds, and `received` counts from 1970.
    """

    received: float
    initial_age: float
    lifetime: float
    always_validate: bool  # The response said `no-cache`, or it has been invalidated.
    never_stale: bool  # It said `must-revalidate`, or something that implies that for a shared cache.
    while_revalidate: int
    if_error: int | None

    def age(self, now: float) -> float:
        return self.initial_age + max(now - self.received, 0.0)

    def remaining(self, now: float) -> float:
        """Return the seconds of freshness that are left, which are negative once the response is stale."""
        return self.lifetime - self.age(now)


def freshness_of(status: int, response: OriginHead) -> Freshness:
    """Work out a response's lifetime and age (4.2.1 to 4.2.3). A malformed lifetime counts as zero."""
    headers = response.headers
    received = response.received
    control, expires = cache_policy(headers)
    sent = fields.date(headers.get("Date"))
    sent = int(received) if sent is None else sent
    changed = fields.date(headers.get("Last-Modified"))
    lifetime = 0.0
    if name := next((name for name in ("s-maxage", "max-age") if name in control), None):
        lifetime = fields.seconds(control[name]) or 0
    elif expires is not None:
        lifetime = max((fields.date(expires) or 0) - sent, 0)
    elif changed is not None and (status in HEURISTIC_STATUSES or "public" in control):
        lifetime = min(HEURISTIC_SHARE * max(sent - changed, 0), MOST_HEURISTIC_SECONDS)
    stated_age = fields.seconds(fields.joined(headers, "Age").partition(",")[0].strip()) or 0
    return Freshness(
        received=received,
        # Date has only whole seconds, so the time of receipt is rounded down to match.
        initial_age=max(int(received) - sent, stated_age + max(received - response.requested, 0.0)),
        lifetime=lifetime,
        always_validate="no-cache" in control,
        never_stale=any(name in control for name in ("must-revalidate", "proxy-revalidate", "s-maxage")),
        while_revalidate=fields.seconds(control.get("stale-while-revalidate")) or 0,
        if_error=fields.seconds(control.get("stale-if-error")),
    )


def reusable(freshness: Freshness, request: Request, now: float) -> bool:
    """Whether the response may be served without revalidation (4.2, 5.2.1)."""
    wishes = request.directives
    remaining = freshness.remaining(now)
    if freshness.always_validate or _wants_validation(request):
        return False
    if not wishes:
        return remaining > 0
    most_age = fields.seconds(wishes.get("max-age"))
    if most_age is not None and freshness.age(now) >= most_age:
        return False
    remaining -= fields.seconds(wishes.get("min-fresh")) or 0
    if "max-stale" in wishes and not freshness.never_stale:
        remaining += math.inf if wishes["max-stale"] is None else fields.seconds(wishes["max-stale"]) or 0
    return remaining > 0


def reusable_while_revalidating(freshness: Freshness, request: Request, now: float) -> bool:
    """Whether a stale response may be served while it is revalidated (RFC 5861, section 3)."""
    if freshness.always_validate or freshness.never_stale or request.directives or _wants_validation(request):
        return False
    return freshness.remaining(now) + freshness.while_revalidate > 0


def reusable_on_error(freshness: Freshness, request: Request, now: float, disconnected: bool) -> bool:
    """Whether the response may be served although revalidation has failed.

    It may be served within its `stale-if-error` time (RFC 5861). If no such time is given, it may be served
    only while the origin is unreachable (4.2.4).
    """
    remaining = freshness.remaining(now)
    if freshness.always_validate or (freshness.never_stale and remaining <= 0):
        return False
    given = freshness.if_error, fields.seconds(request.directives.get("stale-if-error"))
    if windows := [window for window in given if window is not None]:
        return remaining + max(windows) > 0
    return disconnected and not _wants_validation(request) and "max-age" not in request.directives


def cache_policy(headers: Headers) -> tuple[Directives, str | None]:
    """Return the cache directives and Expires. A well-formed CDN-Cache-Control replaces both (RFC 9213)."""
    targeted = fields.joined(headers, "CDN-Cache-Control")
    listed = fields.members(targeted)
    if listed and all(map(_is_targeted_directive, listed)):
        return fields.directives(", ".join(member.partition(";")[0] for member in reversed(listed))), None
    expires = fields.joined(headers, "Expires") if "Expires" in headers else None
    return fields.directives(fields.joined(headers, "Cache-Control")), expires


def _wants_validation(request: Request) -> bool:
    if "Cache-Control" in request.headers:
        return "no-cache" in request.directives
    return "no-cache" in request.headers.get("Pragma", "").lower()


def _is_targeted_directive(member: str) -> bool:
    name, _, argument = member.partition(";")[0].partition("=")
    return bool(_STRUCTURED_MEMBER.fullmatch(member)) and (name not in _TIMED or argument.isdigit())
