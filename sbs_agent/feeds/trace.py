"""A trace file as requests in time order."""

import os
from bisect import bisect_left
from collections.abc import Generator, Iterable, Iterator
from itertools import chain, repeat
from math import inf
from operator import itemgetter

from sbs_agent.errors import InputError
from sbs_agent.feeds.names import Names
from sbs_agent.feeds.newest_first import oldest_first
from sbs_agent.feeds.reader import Reader
from sbs_agent.feeds.records import Columns, Record, Request, Skipped
from sbs_agent.feeds.sources import open_file, read_chunks
from sbs_agent.files import PathLike

SORT_WINDOW = 20_000
_MAX_LATE_SHARE = 0.05
_time_of, _as_request = itemgetter(0), itemgetter(slice(4))


class Trace:
    """The requests in a log or trace. Each pass streams the file anew, and sets the attributes.

    Times never fall, and either every request has one or none has. `format` names the format, `reading` says
    what was taken from where, `kept` counts the requests and `skipped` what was left out.
    A pass raises `InputError` if the file cannot be read.

        for time, content, client, size in Trace("access.log.gz"): ...
    """

    def __init__(self, path: PathLike, columns: Columns = Columns()) -> None:  # noqa: B008 - it is frozen
        self.path = path
        self.columns = columns
        self.format = self.reading = ""
        self.kept = 0
        self._shows_status = True
        self.skipped = Skipped()

    def __iter__(self) -> Iterator[Request]:
        records = chain.from_iterable(self.blocks(Names()))
        return map(tuple.__new__, repeat(Request), map(_as_request, records))

    def assumptions(self) -> list[str]:
        """What the last pass had to assume, because the log does not say."""
        if self._shows_status:
            return []
        return ["the log gives no status, so every line is taken to be a request that was answered in full"]

    def blocks(self, names: Names) -> Generator[list[Record], None, None]:
        """The same requests with all that their lines show, for `Logs`."""
        yield from self._sorted(map(names.apply, oldest_first(self._timed(self._as_written()))))

    def _as_written(self) -> Iterator[list[Record]]:
        name = os.fspath(self.path)
        if os.path.exists(name) and not os.path.isfile(name):
            raise InputError(f"{name} is not a regular file, and a trace must be readable more than once")
        self.kept, self.skipped = 0, Skipped()
        reader = Reader(name, self.columns, self.skipped)
        with open_file(name) as file:
            for block in filter(None, reader.read_all(read_chunks(file.fileno(), name))):
                self.format, self.reading = reader.format, self.reading or reader.describe()
                self._shows_status = reader.shows_status
                self.kept += len(block)
                yield block

    def _timed(self, blocks: Iterator[list[Record]]) -> Iterator[list[Record]]:
        """Give a request with no time that of the one before it, if the trace has times."""
        first = next(blocks)
        last = next((request.time for request in first if request.time is not None), None)
        for block in chain([first], blocks):
            blanks = list(map(_time_of, block)).count(None)
            if last is None and blanks < len(block):
                raise InputError(f"{self.path} starts without times and has them later: give all or none")
            if last is not None and blanks:
                for index, request in enumerate(block):
                    last = last if request.time is None else request.time
                    block[index] = request._replace(time=last)
            last = block[-1].time
            yield block

    def _sorted(self, blocks: Iterable[list[Record]]) -> Iterator[list[Record]]:
        held: list[Record] = []
        floor = -inf
        count = 0
        for block in blocks:
            if block[0].time is None:
                yield block
                continue
            held += block
            count += len(block)
            if len(held) >= 2 * SORT_WINDOW:
                self._settle(held, floor, count)
                ready = held[:-SORT_WINDOW]
                held = held[-SORT_WINDOW:]
                floor = _time_of(ready[-1])
                yield ready
        self._settle(held, floor, count)
        yield held

    def _settle(self, held: list[Record], floor: float, count: int) -> None:
        """Sort `held`, and move what belongs before the time already given out up to that time."""
        held.sort(key=_time_of)
        late = bisect_left(held, floor, key=_time_of)
        held[:late] = [request._replace(time=floor) for request in held[:late]]
        self.skipped.late += late
        if self.skipped.late > _MAX_LATE_SHARE * count:
            raise InputError(
                f"{self.path} is not in time order: {self.skipped.late:,} of its first {count:,} requests "
                f"are more than {SORT_WINDOW:,} rows out of place. Sort it by time"
            )
