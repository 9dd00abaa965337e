"""Parses and writes byte ranges (RFC 9110, section 14). It does no I/O.

The rest of the package works in spans. A span runs from its start up to, and not including, its end.
"""

import re
from itertools import pairwise

MAX_RANGES = 256  # A request for more gets the whole object, as section 14.2 allows.

Span = tuple[int, int]
# A range's first and last byte, as written. `(None, n)` means the last n bytes.
Spec = tuple[int | None, int | None]

_SPEC = re.compile(r"(\d{0,30})-(\d{0,30})", re.ASCII)
_CONTENT_RANGE = re.compile(r"bytes (\d{1,18})-(\d{1,18})/(\d{1,18})", re.IGNORECASE | re.ASCII)


def parse(value: str | None) -> list[Spec] | None:
    """Return the ranges in a Range field, or None if the field is absent or must be ignored."""
    unit, _, listed = (value or "").partition("=")
    if unit.lower() != "bytes":
        return None
    specs: list[Spec] = []
    for member in filter(None, map(str.strip, listed.split(","))):
        match = _SPEC.fullmatch(member)
        if not match or member == "-":
            return None
        first, last = (int(bound) if bound else None for bound in match.groups())
        if first is not None and last is not None and last < first:
            return None
        specs.append((first, last))
    return specs or None


def resolve(specs: list[Spec], length: int) -> list[Span]:
    """Turn ranges into the spans that exist in an object of this length, in the order requested.

    If any overlap, they are sorted and merged, so that no byte is sent twice.
    """
    spans = []
    for first, last in specs:
        if first is None:
            spans.append((max(length - (last or 0), 0), length))
        else:
            spans.append((first, length if last is None else min(last + 1, length)))
    spans = [(start, end) for start, end in spans if start < end]
    ordered = sorted(spans)
    if all(before[1] <= after[0] for before, after in pairwise(ordered)):
        return spans
    merged = ordered[:1]
    for start, end in ordered[1:]:
        if start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], end)
        else:
            merged.append((start, end))
    return merged


def length_of(spans: list[Span]) -> int:
    return sum(end - start for start, end in spans)


def request_field(span: Span) -> str:
    return f"bytes={span[0]}-{span[1] - 1}"


def content_range(span: Span, length: int) -> str:
    return f"bytes {span[0]}-{span[1] - 1}/{length}"


def parse_content_range(value: str | None) -> tuple[Span, int] | None:
    """Return the span that a 206 carries and the object's length, or None unless it states both."""
    if match := _CONTENT_RANGE.fullmatch(value or ""):
        first, last, length = map(int, match.groups())
        if first <= last < length:
            return (first, last + 1), length
    return None


def multipart(spans: list[Span], length: int, content_type: str | None, boundary: str) -> list[bytes | Span]:
    """Lay out a multipart/byteranges body as literal text, with the object's spans in between."""
    typed = f"Content-Type: {content_type}\r\n" if content_type else ""
    parts: list[bytes | Span] = []
    for span in spans:
        head = f"\r\n--{boundary}\r\n{typed}Content-Range: {content_range(span, length)}\r\n\r\n"
        parts += [head.encode(), span]
    return [*parts, f"\r\n--{boundary}--\r\n".encode()]
