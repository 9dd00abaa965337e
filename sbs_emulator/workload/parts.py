"""Works out which bytes of a content each request read, and cuts contents into pieces to match.

A content that is only ever read whole is one piece. Any other is cut wherever a request starts or ends, so
that a cache holds and serves only bytes that have crossed the backhaul. The policies see each piece as a
content of its own.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

from sbs_agent.feeds.records import Record
from sbs_agent.ids import ContentId
from sbs_cell.placement.stripes import CHUNK_BYTES
from sbs_cell.recent import Recent

# A content is cut evenly instead if it would have more than FEW_PIECES pieces, and they would average under
# LEAST_PIECE bytes. A miss fetches whole pieces.
FEW_PIECES, LEAST_PIECE = 8, 2**17
MOST_READERS = 100_000  # How many pairs of client and content have their read position remembered.

# For each piece: its id, its size, and how many of its bytes were read.
Pieces = Sequence[tuple[ContentId, float, float]]


class Positions:
    """Finds the byte at which each request starts, during one pass over a log.

    If the log gives no range for a 206 response, the client is assumed to read on from the end of its last
    206 for that content.
    """

    def __init__(self) -> None:
        self._next: Recent[tuple[object, ContentId], float] = Recent(MOST_READERS)
        self._sizes: dict[ContentId, float] = {}
        self.guessed = 0

    def start_of(self, record: Record, sent: float) -> float:
        if record.size is not None and record.size > self._sizes.get(record.content, 0):
            self._sizes[record.content] = record.size
        if record.start is not None or not record.partial:
            return record.start or 0
        self.guessed += 1
        reader = record.client, record.content
        start = self._next.get(reader, 0.0)
        if start + sent > self._sizes.get(record.content, math.inf):
            start = 0.0
        self._next.put(reader, start + sent)
        return start


class Cuts:
    """Learns where contents must be cut. With `sliced`, large contents are also cut into chunks.

    Call `note` for each request of one pass, and then `settle`. After that, `pieces` can be used.
    """

    def __init__(self, sliced: bool) -> None:
        self._most_whole = CHUNK_BYTES if sliced else math.inf
        self.extents: dict[ContentId, float] = {}
        self._points: dict[ContentId, set[float] | None] = {}  # None for one that is cut evenly.
        self._edges: dict[ContentId, Sequence[float]] = {}

    def note(self, content: ContentId, start: float, end: float) -> None:
        extent = self.extents.setdefault(content, end)
        if start or end != extent:
            self.extents[content] = longest = max(extent, end)
            if (points := self._points.setdefault(content, {extent})) is not None:
                points.update((start, end))
                if len(points) > _most_pieces(longest) + 1:
                    self._points[content] = None

    def settle(self) -> None:
        for content, extent in self.extents.items():
            points = self._points.get(content, set())
            if points is None:
                step = extent / FEW_PIECES if extent < FEW_PIECES * LEAST_PIECE else LEAST_PIECE
                self._edges[content] = range(0, math.ceil(extent), math.ceil(step))
            elif points or extent > self._most_whole:
                chunks = range(0, math.ceil(extent), CHUNK_BYTES) if extent > self._most_whole else ()
                self._edges[content] = sorted({0, *points, *chunks} - {extent})
        self._points.clear()

    @property
    def any(self) -> bool:
        return bool(self._edges)

    def is_cut(self, content: ContentId) -> bool:
        return content in self._edges

    def pieces(self, content: ContentId, start: float, end: float) -> Pieces:
        extent = self.extents[content]
        edges = self._edges.get(content)
        if edges is None:
            return ((content, extent, min(end, extent) - start),)
        found = []
        for index in range(bisect_right(edges, start) - 1, bisect_left(edges, min(end, extent))):
            low, high = edges[index], edges[index + 1] if index + 1 < len(edges) else extent
            name = f"piece at {low:.15g} of {content!r:.8000}" if index else content
            found.append((name, high - low, min(high, end) - max(low, start)))
        return found


def _most_pieces(extent: float) -> float:
    return max(FEW_PIECES, extent / LEAST_PIECE)
