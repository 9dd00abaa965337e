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
# The Last-Modified of an error or a redirect is that of its page, and says nothing of the URL.
MOST_HEURISTIC_SECONDS_WITHOUT_CONTENT = 5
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


def stated_lifetime(response: OriginHead) -> float | None:
    """Return the lifetime that the origin gave, if any (4.2.1). A malformed one counts as zero (5.3)."""
    control, expires = cache_policy(response.headers)
    if name := next((name for name in ("s-maxage", "max-age") if name in control), None):
        return fields.seconds(control[name]) or 0
    return None if expires is None else max((fields.date(expires) or 0) - _sent(response), 0)


def freshness_of(status: int, response: OriginHead, default: float | None, guarded: bool) -> Freshness:
    """Work out a response's lifetime and age (4.2.1 to 4.2.3).

    `default` is the operator's lifetime. A `guarded` response is revalidated for every user.
    """
    headers = response.headers
    received = response.received
    control, _ = cache_policy(headers)
    sent = _sent(response)
    changed = fields.date(headers.get("Last-Modified"))
    lifetime = stated_lifetime(response)
    if lifetime is None and status == 200:
        lifetime = default
    if lifetime is None and changed is not None and (status in HEURISTIC_STATUSES or "public" in control):
        most = MOST_HEURISTIC_SECONDS if status < 300 else MOST_HEURISTIC_SECONDS_WITHOUT_CONTENT
        lifetime = min(HEURISTIC_SHARE * max(sent - changed, 0), most)
    stated_age = fields.seconds(fields.joined(headers, "Age").partition(",")[0].strip()) or 0
    return Freshness(
        received=received,
        # Date has only whole seconds, so the time of receipt is rounded down to match.
        initial_age=max(int(received) - sent, stated_age + max(received - response.requested, 0.0)),
        lifetime=lifetime or 0.0,
        always_validate=guarded or "no-cache" in control,  # A list of fields counts as none (5.2.2.4).
        never_stale=any(name in control for name in ("must-revalidate", "proxy-revalidate", "s-maxage")),
        while_revalidate=fields.seconds(control.get("stale-while-revalidate")) or 0,
        if_error=fields.seconds(control.get("stale-if-error")),
    )


def reusable(freshness: Freshness, request: Request, now: float) -> bool:
    """Whether the response may be served without revalidation (4.2, 5.2.1).

    One that was never fresh was not meant for reuse, so `max-stale` does not extend to it.
    """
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
    if "max-stale" in wishes and not freshness.never_stale and freshness.lifetime:
        remaining += math.inf if wishes["max-stale"] is None else fields.seconds(wishes["max-stale"]) or 0
    return remaining > 0


def reusable_while_revalidating(freshness: Freshness, request: Request, now: float) -> bool:
    """Whether a stale response may be served while it is revalidated (RFC 5861, section 3)."""
    # These are the wishes that concern age. Any other directive is ignored here (5.2.3).
    wants_fresh = "max-age" in request.directives or "min-fresh" in request.directives
    if freshness.always_validate or freshness.never_stale or wants_fresh or _wants_validation(request):
        return False
    return freshness.remaining(now) + freshness.while_revalidate > 0


def reusable_on_error(freshness: Freshness, request: Request, now: float, disconnected: bool) -> bool:
    """Whether the response may be served although revalidation has failed.

    It may be served within its `stale-if-error` time (RFC 5861). If no such time is given, it may be served
    only while the origin is unreachable (4.2.4), and only if it was once fresh.
    """
    remaining = freshness.remaining(now)
    if freshness.always_validate or (freshness.never_stale and remaining <= 0):
        return False
    given = freshness.if_error, fields.seconds(request.directives.get("stale-if-error"))
    if windows := [window for window in given if window is not None]:
        return remaining + max(windows) > 0
    wants_fresh = _wants_validation(request) or "max-age" in request.directives
    return disconnected and freshness.lifetime > 0 and not wants_fresh


def cache_policy(headers: Headers) -> tuple[Directives, str | None]:
    """Return the cache directives and Expires. A well-formed CDN-Cache-Control replaces both (RFC 9213)."""
    targeted = fields.joined(headers, "CDN-Cache-Control")
    listed = fields.members(targeted)
    if listed and all(map(_is_targeted_directive, listed)):
        return fields.directives(", ".join(member.partition(";")[0] for member in reversed(listed))), None
    expires = fields.joined(headers, "Expires") if "Expires" in headers else None
    return fields.directives(fields.joined(headers, "Cache-Control")), expires


def _sent(response: OriginHead) -> int:
    sent = fields.date(response.headers.get("Date"))
    return int(response.received) if sent is None else sent


def _wants_validation(request: Request) -> bool:
    """Whether the user asks for revalidation (5.2.1.4). Pragma counts only without Cache-Control."""
    if "Cache-Control" in request.headers:
        return "no-cache" in request.directives
    return "no-cache" in request.headers.get("Pragma", "").lower()


def _is_targeted_directive(member: str) -> bool:
    name, _, argument = member.partition(";")[0].partition("=")
    return bool(_STRUCTURED_MEMBER.fullmatch(member)) and (name not in _TIMED or argument.isdigit())
