"""Plans the response that a user gets from an entry: the whole object, some ranges, or only the head.

It does no I/O. The handler fills the planned spans with bytes from the cells in range.
"""

from dataclasses import dataclass
from itertools import pairwise

from sbs_cell.http import fields, ranges, rules
from sbs_cell.http.entry import Entry
from sbs_cell.http.fields import Pairs
from sbs_cell.http.messages import Request
from sbs_cell.http.ranges import Span

_OF_THE_BODY = frozenset({"content-encoding", "content-language", "content-md5", "content-type"})


@dataclass(slots=True)
class Outline:
    """The plan of a response: its head, and its body as literal bytes and spans of the entry.

    `parts` is None if the length is unknown, in which case every byte that arrives is sent.
    """

    status: int
    fields: Pairs
    parts: list[bytes | Span] | None

    @property
    def spans(self) -> list[Span]:
        return [part for part in self.parts or () if not isinstance(part, bytes)]


def outline(entry: Entry, request: Request, boundary: str) -> Outline:
    """Plan the response to a request. `boundary` separates the ranges of a multipart response."""
    if rules.not_modified(entry, request):
        return Outline(304, fields.without(entry.fields, _OF_THE_BODY), [])
    length = entry.length
    head = list(entry.fields)
    if length is None:
        return Outline(entry.status, head, None if request.method == "GET" else [])
    if entry.status == 200 and "Accept-Ranges" not in entry.headers:
        head.append(("Accept-Ranges", "bytes"))
    specs = rules.wanted_ranges(entry, request)
    spans = ranges.resolve(specs, length) if specs else []
    if specs and not spans:
        return Outline(416, [("Content-Range", f"bytes */{length}"), ("Content-Length", "0")], [])
    status: int = entry.status
    parts: list[bytes | Span] = [(0, length)] if length else []
    if len(spans) == 1:
        status = 206
        parts = [spans[0]]
        head = [
            *fields.without(head, rules.OF_THE_PART),
            ("Content-Range", ranges.content_range(spans[0], length)),
        ]
    elif spans and _can_part(entry, spans):
        status = 206
        parts = ranges.multipart(spans, length, entry.headers.get("Content-Type"), boundary)
        head = fields.without(head, rules.OF_THE_PART | {"content-type"})
        head.append(("Content-Type", f"multipart/byteranges; boundary={boundary}"))
    size = sum(len(part) if isinstance(part, bytes) else part[1] - part[0] for part in parts)
    head.append(("Content-Length", str(size)))
    return Outline(status, head, parts if request.method == "GET" else [])


def wanted_spans(entry: Entry, request: Request) -> list[Span]:
    """Return the spans that a request asks for, at less cost than its whole outline."""
    if request.method != "GET" or not entry.length or rules.not_modified(entry, request):
        return []
    specs = rules.wanted_ranges(entry, request)
    return ranges.resolve(specs, entry.length) if specs else [(0, entry.length)]


def _can_part(entry: Entry, spans: list[Span]) -> bool:
    """Whether these spans can be sent as a multipart response.

    A Content-Encoding would seem to apply to the multipart's own text as well. An indivisible object is read
    only once, so its spans must be in order.
    """
    in_order = all(before < after for before, after in pairwise(spans))
    return "Content-Encoding" not in entry.headers and (entry.divisible or in_order)
