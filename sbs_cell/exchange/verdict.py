"""Decides what a cell does with the origin's response: to a user's own request, or to a Range for a gap."""

from dataclasses import dataclass

from sbs_cell.http import rules
from sbs_cell.http.entry import Entry
from sbs_cell.http.messages import OriginHead, Request
from sbs_cell.http.rules import Part


@dataclass(frozen=True)
class Renewed:
    """The stored body is confirmed. The updated entry is stored if it `keeps`, and the old one `forgets`."""

    entry: Entry
    keeps: bool
    forgets: bool


@dataclass(frozen=True)
class Admitted:
    """The response is stored, and carries this part of its entry."""

    entry: Entry
    part: Part


@dataclass(frozen=True)
class Passed:
    """The response goes to its user alone.

    It `forgets` what was stored if it shows that to be out of date. It is `uncacheable` if any other user's
    would be too. If it is a range that cannot be stored, of an object that could be, `entry` describes that.
    """

    forgets: bool = False
    uncacheable: bool = False
    entry: Entry | None = None


@dataclass(frozen=True)
class Surprise:
    """A gap's response is not the part that was asked for.

    If `outdated`, the stored version must not be served again unchecked. If `untrusted`, the origin's ranges
    of this object are at fault, and if `systematic` those of other objects may be too.
    """

    reason: str
    outdated: bool = False
    untrusted: bool = False
    systematic: bool = False


def of_own_request(
    request: Request, response: OriginHead, stored: Entry | None, validated: bool, nonce: str, joins: bool
) -> Renewed | Admitted | Passed | None:
    """Judge the response to a user's request, to which we added the validators of `stored` if `validated`.

    Return None if only our validators made it useless, so that the request must be sent again without them.
    """
    # The response may owe its status or its privacy to this one request, which says nothing of the target.
    speaks_for_all = not rules.is_exclusive(request) and not request.spelt
    if stored and validated and rules.confirms(stored, request, response):
        if not (entry := rules.freshened(stored, request, response)):
            return None
        merged = OriginHead(entry.status, entry.headers, response.requested, response.received)
        keeps = rules.storable(request, entry.status, merged)
        return Renewed(entry, keeps, speaks_for_all and not rules.shareable(request, entry.headers))
    status = response.status
    entry, part = rules.describe(request, response, nonce, joins)
    if stored and status >= 500:  # An error must not replace a good response (RFC 9111, section 4.3.3).
        return Passed()
    # A copy that is checked for every user does no harm, so one user's refusal need not cost it.
    if stored and stored.selecting is None and stored.freshness.always_validate and status >= 300:
        return Passed()
    storable = rules.storable(request, entry.status, response)
    if storable and request.method == "GET":
        # A 206 to If-Range may leave fields out (RFC 9110, section 15.3.7).
        is_described = status != 206 or ("Range" in request.headers and "If-Range" not in request.headers)
        if part and is_described and (part == (0, entry.length) or entry.divisible):
            return Admitted(entry, part)
        return Passed(entry=entry)
    if not speaks_for_all or status >= 500 or status in (304, 416, 429):
        return Passed()
    return Passed(stored is not None and status in (200, 206, 404, 410), request.method == "GET")


def of_gap(request: Request, response: OriginHead, wanted: Entry, start: int) -> Admitted | Surprise:
    """Judge the response to a Range from `start` on. The part may end sooner than was asked.

    It is accepted only with the same strong validator, coding and length (RFC 9110, section 15.3.7.3).
    """
    status = response.status
    if status not in (200, 206):
        is_gone = status in (404, 410, 416) and not rules.is_exclusive(request) and not request.spelt
        refuses = status < 500 and status not in (404, 410, 416)
        return Surprise(f"the origin answered {status} to a range", is_gone, refuses, status == 429)
    entry, part = rules.describe(request, response, "", joins=True)
    if entry.length not in (None, wanted.length) and "Content-Encoding" not in response.headers:
        return Surprise("the object has changed at the origin", outdated=True)
    if status == 200 or not part or part[0] != start:
        return Surprise("the origin does not send the range as it is", untrusted=True, systematic=True)
    if (entry.version, entry.length) != (wanted.version, wanted.length):
        return Surprise("the origin's ranges have different validators", True, True, True)
    if not rules.shareable(request, response.headers):
        return Surprise("the object may no longer be shared", outdated=not rules.is_exclusive(request))
    return Admitted(entry, part)
