"""The first pass over a source of requests, which gathers what a scenario must know before a replay."""

from collections import Counter
from collections.abc import Iterable, Iterator

from sbs_agent import InputError
from sbs_agent.feeds import Request
from sbs_agent.feeds.records import Record
from sbs_agent.ids import ContentId
from sbs_emulator.workload.parts import Cuts, Positions

Source = Iterable[Request] | Iterable[Record]


def records(source: Source) -> Iterator[Record]:
    """Yield each request as a `Record`. A plain `Request` is taken to have transferred its whole size."""
    for each in source:
        yield each if isinstance(each, Record) else Record(*each, each.size, False, None, None)


class Survey:
    """The counts, sizes, times and cell names found in one pass over the requests.

    `bytes` is the total that the requests transferred. A request that does not give its bytes counts as its
    whole content, or as 1 if that size is unknown too.
    """

    def __init__(self, source: Source, cut: bool, sliced: bool) -> None:
        if iter(source) is source:
            raise InputError("the requests are read more than once: give a list or a Trace, not an iterator")
        self.cuts = Cuts(sliced)
        positions = Positions()
        self.sizes: dict[ContentId, float] = {}  # The largest that the source shows, or 0.
        self.cells: set[str] = set()
        self.requests = 0
        self.bytes = 0.0
        self.first: float | None = None
        self.last: float | None = None
        unsaid: Counter[ContentId] = Counter()
        clients: set[int | str | None] = set()
        for record in records(source):
            self.last, content, client, size, sent, _, _, cell, _, _ = record
            self.first = self.last if self.first is None else self.first
            self.requests += 1
            clients.add(client)
            if cell is not None:
                self.cells.add(cell)
            if (size or 0.0) >= self.sizes.get(content, 0.0):
                self.sizes[content] = size or 0.0
            if sent is None:
                unsaid[content] += 1
            elif sent:
                self.bytes += sent
                if cut:
                    start = positions.start_of(record, sent)
                    self.cuts.note(content, start, start + sent)
        if not self.requests:
            raise InputError("there are no requests to replay")
        self.clients = len(clients - {None})
        self.guessed_ranges = positions.guessed
        self.unsized = sum(not self.sizes[content] and content not in self.cuts.extents for content in unsaid)
        self.has_sizes = self.bytes > 0 or any(self.sizes.values())
        for content, count in unsaid.items():
            self.sizes[content] = self.sizes[content] or self.cuts.extents.get(content, 1.0)
            self.bytes += count * self.sizes[content]
            self.cuts.note(content, 0, self.sizes[content])
        self.cuts.settle()
