"""Works out which cell has which bytes of one version of an object, and where the gaps are."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_

from sbs_cell.http.entry import Entry
from sbs_cell.http.ranges import Span
from sbs_cell.placement.stripes import CHUNK_BYTES
from sbs_cell.source import Heard, Holding, Source

_NOTHING = Holding("")


class Coverage:
    """What the `cells` hold of `entry`, as they said at the last look."""

    def __init__(self, entry: Entry, cells: Sequence[Source], holdings: Mapping[Source, Holding]) -> None:
        self.entry = entry
        self.cells = cells
        found = (holdings.get(cell, _NOTHING) for cell in cells)
        self._holdings = [h if h.entry and h.entry.version == entry.version else _NOTHING for h in found]
        self._chunks: list[int] | None = None

    def holder(self, position: int) -> tuple[Source, int] | None:
        """Return the cell that can send the most from a position on, and where that ends."""
        chunk = position // CHUNK_BYTES
        best, farthest = None, position
        for cell, holding in zip(self.cells, self._holdings, strict=True):
            end = self.entry.run_end(holding.stripes.get(chunk, 0), position)
            for arriving in holding.arriving:
                if arriving.start <= position <= arriving.horizon:
                    end = max(end, arriving.end)
            if end > farthest:
                best, farthest = cell, end
        return (best, farthest) if best else None

    def gap_end(self, position: int, end: int) -> int:
        """Return where the gap at a position ends, or `end` if it runs on past that."""
        ends = [end, *(a.start for h in self._holdings for a in h.arriving if a.start > position)]
        if self._chunks is None:
            self._chunks = sorted({chunk for holding in self._holdings for chunk in holding.stripes})
        at = bisect_right(self._chunks, position // CHUNK_BYTES - 1)
        for chunk in self._chunks[at : at + 2]:
            stripes = reduce(or_, (holding.stripes.get(chunk, 0) for holding in self._holdings))
            ends += [start for start, _ in self.entry.spans(chunk, stripes) if start > position]
        return min(ends)

    def first_gap(self, spans: Sequence[Span]) -> tuple[int, Span] | None:
        """Return how many bytes of these spans come before the first gap, and the gap, if there is one."""
        before = 0
        for start, end in spans:
            position = start
            while position < end and (found := self.holder(position)):
                position = found[1]
            if position < end:
                return before + position - start, (position, self.gap_end(position, end))
            before += end - start
        return None

    def heard(self, chunk: int, span: Span) -> list[tuple[Source, Heard]]:
        """Describe a request for a span of one chunk to each cell. What is on its way counts as held."""
        entry = self.entry
        cut = entry.cut(chunk)
        held = [holding.stripes.get(chunk, 0) for holding in self._holdings]
        for index, holding in enumerate(self._holdings):
            for arriving in holding.arriving:
                held[index] |= entry.whole_stripes(chunk, (arriving.start, arriving.end))
        count = (span[1] - span[0]) / cut.size
        missed = min(cut.share_in(entry.stripes(chunk, span) & ~reduce(or_, held, 0)), count)
        return [
            (cell, Heard(entry, chunk, count, missed, reduce(or_, held[:index] + held[index + 1 :], 0)))
            for index, cell in enumerate(self.cells)
        ]
