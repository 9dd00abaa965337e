"""Decides which stored variant of a target suits a request (RFC 9111, section 4.1). It does no I/O."""

from collections.abc import Iterable
from dataclasses import replace

from multidict import CIMultiDict

from sbs_cell.http import fields
from sbs_cell.http.entry import Entry, digest
from sbs_cell.http.fields import Headers
from sbs_cell.http.messages import Request

_CASELESS = frozenset({"accept-charset", "accept-encoding", "accept-language"})
_USUAL_CODINGS = frozenset({"br", "gzip"})  # An origin that declines both is not compressing this object.


def vary_of(headers: Headers) -> tuple[str, ...]:
    return tuple(sorted({name.lower() for name in fields.members(fields.joined(headers, "Vary"))}))


def variant_of(vary: tuple[str, ...], headers: Headers) -> str:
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


def matches(entry: Entry, request: Request) -> bool:
    """Whether the entry suits this request.

    A request with Authorization matches only a `public` entry (3.5). Some origins name Origin in Vary only
    when the request had it, so a request with Origin does not match an entry that says nothing about CORS.
    """
    headers = request.headers
    if ("Authorization" in headers and not entry.public) or (not entry.cors_checked and "Origin" in headers):
        return False
    if entry.variant == variant_of(entry.vary, headers):
        return True
    return _coding_suits(entry, headers) and entry.variant == variant_of(
        entry.vary, as_selected(entry, request).headers
    )


def select(entries: Iterable[Entry], request: Request) -> Entry | None:
    """Return the complete entry to use for a request, of some that are listed newest first."""
    found = None
    for entry in entries:
        if entry.length is not None and matches(entry, request):
            if entry.vary:
                return entry
            found = found or entry
    return found


def preference(entry: Entry) -> tuple[bool, float]:
    """Rank entries that match one request: one with Vary comes before one without, then the newer."""
    return bool(entry.vary), entry.freshness.received


def replaced(known: list[Entry], entry: Entry, request: Request | None) -> list[Entry]:
    """Return a target's variants once a new one has come, in response to `request` if that is known.

    The new one takes the place of any that would be chosen before it for the same request.
    """
    others = (other for other in known if other.variant != entry.variant)
    return [entry, *(other for other in others if not (request and other.vary and matches(other, request)))]


def as_selected(entry: Entry, request: Request) -> Request:
    """Return the request with the Accept-Encoding that brought the entry, to fetch more of the same."""
    if "accept-encoding" not in entry.vary or entry.selecting is None:
        return request
    headers = CIMultiDict(fields.without(request.headers.items(), frozenset({"accept-encoding"})))
    headers.extend(pair for pair in entry.selecting if pair[0].lower() == "accept-encoding")
    return replace(request, headers=headers)


def _coding_suits(entry: Entry, headers: Headers) -> bool:
    """Whether the origin would choose the entry's coding for this spelling of Accept-Encoding too.

    It would if the user accepts that coding, and offers none that the origin has not already passed over.
    """
    if "accept-encoding" not in entry.vary or entry.selecting is None:
        return False
    before, now = _codings(CIMultiDict(entry.selecting)), _codings(headers)
    if before is None or now is None:
        return False
    if coding := entry.headers.get("Content-Encoding", "identity").lower().removeprefix("identity"):
        return coding in now and now <= before
    return now <= before or before >= _USUAL_CODINGS


def _codings(headers: Headers) -> frozenset[str] | None:
    """Return the codings offered, or None if weights or a wildcard make the choice less plain.

    See RFC 9110, section 12.5.3. Servers choose gzip before deflate, so deflate counts only on its own.
    """
    weights = {}
    for member in fields.members(fields.joined(headers, "Accept-Encoding").lower().replace(" ", "")):
        coding, _, weight = member.partition(";q=")
        weights[coding] = weight.rstrip("0").rstrip(".") if weight else "1"
    offered = {coding for coding, weight in weights.items() if weight not in ("", "0")}
    takes_identity = "identity" in offered or not weights.keys() & {"identity", "*"}
    if "*" in offered or not takes_identity or any(weights[coding] != "1" for coding in offered):
        return None
    return frozenset(offered - {"identity"} - ({"deflate"} if "gzip" in offered else set()))
